"""The runs of which each format keeps a sample, and what is recorded of their results."""

import dataclasses
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import LinearConstraint

import qnstop_jax as qn

SAMPLES = Path(__file__).parents[1] / "data" / "formats"
TRACEABLE = ["adaptive", "global", "stochastic", "strong", "spsa", "annealing", "surrogate"]
TRACEABLE += ["interior-point"]
METHODS = [*TRACEABLE, "direct", "pattern", "tgp-pattern"]
BOX = [(-1, 2)] * 2
NAMED = qn.Bounds({"n": 1, "k": np.full(2, 1e-3)}, {"n": 9, "k": 10}, {"k": True}, {"n": True})
MIXED = {"size": qn.Choice([4, 6, 8]), "n": qn.Integer(1, 9), "k": (-1, 2)}
HISTORY = ["iteration", "nfev", "center_value", "best_site_value", "best_value", "center"]
HISTORY += ["best_site", "best_x", "estimate", "radius", "shape"]


class Walk(NamedTuple):
    key: jax.Array
    center: jax.Array
    memory: dict[str, jax.Array]


@dataclasses.dataclass(frozen=True)
class OwnMethod(qn.Method):
    """A user's method with a nested state. It compiles at once, so most cases use it."""

    reach: float = 0.2
    size: int = qn.static(4)

    def init(self, key, x0):
        return Walk(key, x0, {"reach": jnp.asarray(self.reach, x0.dtype), "drift": 0 * x0})

    def ask(self, state):
        key, draw = jax.random.split(state.key)
        steps = jax.random.uniform(draw, (self.size, len(state.center)), state.center.dtype, -1)
        sites = state.center + state.memory["drift"] + state.memory["reach"] * steps
        return jnp.clip(sites, 0, 1), state._replace(key=key)

    def tell(self, state, points, values):
        center = (state.center + points[jnp.nanargmin(values)]) / 2
        memory = {"reach": 0.9 * state.memory["reach"], "drift": (center - state.center) / 4}
        return Walk(state.key, center, memory)


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


def rippled_bowl(x):
    return bowl(x) + float(np.sum(np.sin(9 * (x - 0.3)) ** 2))


def named_bowl(x):
    return bowl(x["k"]) + (x["n"] - 4) ** 2


def mixed_bowl(x):
    return bowl(x["k"] - 0.1 * x["n"]) + (x["n"] - 4) ** 2 / 10 + x["size"] % 3


def jax_valley(x):
    return jnp.sum(jnp.cosh(x - 0.3)) + 0.4 * x[0] * x[1]


def jax_fit(x):
    return qn.Response(
        residuals={"b": jnp.sinh(x - 0.3), "a": x[0] * x[1]}, inequalities=x[0] - 0.6
    )


def plain_bowl(x):
    return ((x - 0.3) ** 2).sum()


def after(count):
    return lambda points: len(points) > count


def at_visit(count):
    """Only the probe, the ranking and the final measurement of `OwnMethod` repeat a point."""
    return lambda points: points.count(points[-1]) == count


def never(points):
    return False


def flat(x):
    leaves = [x[name] for name in sorted(x)] if isinstance(x, dict) else [x]
    return np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float).tolist()


def summary(result):
    """Return a result's numbers, with a sum for each array of the history that weighs its order."""
    names = ["fun", "fun_stderr", "constraint_violation", "nfev", "nit", "nfailed", "code"]
    found = {name: flat(getattr(result, name)) for name in ["x", *names]}
    for name in ("x", "fun", "nfev", "nit", "nfailed", "status"):
        found[f"starts.{name}"] = flat(getattr(result.starts, name))
    for name in ("residuals", "jacobian", "covariance", "x_stderr", "constraints"):
        if leaves := jax.tree.leaves(getattr(result, name, None)):
            found[name] = flat(np.concatenate([np.ravel(leaf) for leaf in leaves]))
    for name in HISTORY:
        if (array := getattr(result.history, name)) is not None:
            weighted = np.ravel(array) * np.linspace(1, 2, np.size(array))
            found[f"history.{name}"] = [*np.shape(array), float(np.nansum(weighted))]
    found = {name: [None if np.isnan(v) else v for v in values] for name, values in found.items()}
    facts = {name: getattr(result, name) for name in ("method", "evaluation", "noisy", "maximize")}
    return found | facts | {"names": sorted(result.x) if isinstance(result.x, dict) else None}


class Trail(NamedTuple):
    """A result, and a mark for each piece of work that the call did: an evaluation or a step."""

    result: qn.Result
    marks: list[str]


def mark(*numbers):
    return f"{zlib.crc32(np.array(numbers, np.float32).tobytes()):08x}"


class Case:
    """`make(path)` writes a sample, and `resume(path)` goes on from it. Both return a `Trail`."""

    noise = None
    counts_evaluations = True
    tolerance = 1e-6

    def with_limits(self, **limits):
        return dataclasses.replace(self, options=self.options | limits)


@dataclasses.dataclass
class OnHost(Case):
    """A run of a Python objective, which Ctrl-C breaks when `stop` holds for the points so far."""

    options: dict
    stop: Callable = never
    fun: Callable = bowl
    noise: str | None = None
    """None, "declared" by a parameter named `rng`, or "hidden" for the probe to find."""

    def make(self, path):
        return self.run(path, self.stop, np.random.default_rng(0))

    def resume(self, path):
        return self.run(path, never, np.random.default_rng(1))

    def run(self, path, stop, hidden):
        # The driver reads an objective for signs of noise, and would find some through `self`.
        points, marks, exact, declared = [], [], self.fun, self.noise == "declared"

        def evaluate(x, draw=0.0):
            points.append(flat(x))
            if stop(points):
                raise KeyboardInterrupt
            marks.append(mark(*points[-1], draw if declared else 0))
            return exact(x) + 0.1 * draw if draw else exact(x)

        fun = {
            None: lambda x: evaluate(x),
            "declared": lambda x, rng: evaluate(x, rng.normal()),
            "hidden": lambda x: evaluate(x, hidden.normal()),
        }[self.noise]
        options = dict(bounds=BOX, x0=[1.5, 1.5], method=OwnMethod(), max_evals=120) | self.options
        return Trail(qn.minimize(fun, evaluation="host", checkpoint=path, **options), marks)


@dataclasses.dataclass
class Compiled(Case):
    """A run of a traceable objective, which its callback stops after three iterations."""

    options: dict
    fun: Callable = jax_valley
    counts_evaluations = False
    tolerance = 2e-3

    def make(self, path):
        return self.run(path, 3)

    def resume(self, path):
        return self.run(path, None)

    def run(self, path, last):
        marks = []

        def callback(result):
            marks.append(mark(result.nit))
            return result.nit == last

        options = dict(max_iters=6, callback=callback, checkpoint=path) | self.options
        return Trail(qn.minimize(self.fun, BOX, [1.5, 1.2], **options), marks)


@dataclasses.dataclass
class Asked(Case):
    """An `Optimizer` that is saved after some batches, perhaps with the next one out."""

    options: dict
    batches: int
    points_out: bool
    again: dict = dataclasses.field(default_factory=dict)
    """What `load` needs, since a file holds no code."""

    def make(self, path):
        optimizer, marks = qn.Optimizer(BOX, max_evals=60, **self.options), []
        for _ in range(self.batches):
            self.step(optimizer, marks)
        if self.points_out:
            optimizer.ask()
        optimizer.save(path)
        return Trail(optimizer.result(), marks)

    def resume(self, path):
        optimizer, marks = qn.Optimizer.load(path, **self.again), []
        if self.points_out:
            # The values come to a process that has not asked for their points.
            points = qn.Optimizer.load(path, **self.again).ask()
            marks += [mark(*x) for x in points]
            optimizer.tell([bowl(x) for x in points])
        while not optimizer.done:
            self.step(optimizer, marks)
        return Trail(optimizer.result(), marks)

    @staticmethod
    def step(optimizer, marks):
        points = optimizer.ask()
        marks += [mark(*x) for x in points]
        optimizer.tell([bowl(x) for x in points])


class InAnyOrder(Case):
    """An `Optimizer` with known points and a log, saved with some of its points out."""

    points_out = True

    def make(self, path):
        known = [[0, 0], [1, 0], [0, 1]], [0.18, 0.58, 0.58]
        optimizer = qn.Optimizer(BOX, max_evals=40, noisy=False, known=known, log=True)
        points = optimizer.ask(6)[::2]
        optimizer.tell([bowl(x) for x in points], points=points)
        optimizer.save(path)
        return Trail(optimizer.result(), [mark(*x) for x in points])

    def resume(self, path):
        optimizer, marks = qn.Optimizer.load(path), []
        assert len(optimizer.pending) == len(optimizer.result().evaluations) == 3
        while not optimizer.done:
            Asked.step(optimizer, marks)
        return Trail(optimizer.result(), marks)


@dataclasses.dataclass
class Saved(Case):
    """A result, which has no run to go on with."""

    compute: Callable
    resume = None

    def make(self, path):
        result = self.compute()
        result.save(path)
        return Trail(result, [])


def noisy_named_result():
    def fun(x, rng):
        return -named_bowl(x) + rng.normal()

    return qn.minimize(fun, NAMED, maximize=True, starts=2, max_evals=600, history="full")


def solved(key):
    return qn.solve(jax_valley, BOX, key, method=OwnMethod(), starts=2, max_iters=4)


GENERATED = qn.AdaptiveStarts(3, lambda result: 0.5 - 0.5 * result.x)
SCHEDULED = qn.GlobalQNSTOP(radius=optax.exponential_decay(0.2, 1, 0.7))
LIMITS = {"type": "ineq", "fun": lambda x: np.array([x[0] - 0.6, x[0] + 2 * x[1] - 1.5])}
FIT_LIMITS = LinearConstraint([1, 1], ub=3)
CASES = {
    **{f"checkpoint-{name}": OnHost({"method": name}, after(47)) for name in METHODS},
    **{f"compiled-{name}": Compiled({"method": name}) for name in TRACEABLE},
    "compiled-starts": Compiled({"method": OwnMethod(), "starts": 3}),
    "plain-arithmetic": Compiled({"method": OwnMethod()}, plain_bowl),
    "no-bounds": OnHost({"method": "adaptive", "bounds": None, "scale": [1, 3]}, after(5)),
    "batch-size": OnHost({"method": "adaptive", "batch_size": 4, "max_evals": 600}, after(202)),
    "compiled-fit": Compiled({"constraints": FIT_LIMITS}, jax_fit),
    "subspace": OnHost(
        {"method": "adaptive", "bounds": None, "x0": np.ones(60), "batch_size": 12},
        after(30),
        noise="declared",
    ),
    "second-leg": OnHost({"method": "adaptive", "max_evals": 600}, after(280), rippled_bowl),
    "rebatched": OnHost({"method": "adaptive", "cheap": True, "batch_size": 4}, after(18)),
    "designed": OnHost({"method": "adaptive", "cheap": True, "constraints": LIMITS}, after(9)),
    "mixed": OnHost(
        {"method": "adaptive", "bounds": MIXED, "x0": None, "noisy": False}, after(25), mixed_bowl
    ),
    "own-method": OnHost({}, after(46)),
    "starts": OnHost({"starts": 3}, after(41)),
    "starts-host-state": OnHost({"method": "pattern", "starts": 3}, after(41)),
    "adaptive-starts": OnHost({"starts": GENERATED}, after(54)),
    "polish": OnHost({"polish": "pattern", "noisy": False}, after(105)),
    "constraints": OnHost({"method": "surrogate", "constraints": LIMITS}, after(15)),
    "named": OnHost({"bounds": NAMED, "x0": {"n": 7, "k": np.ones(2)}}, after(46), named_bowl),
    "extras": OnHost(
        {"log": True}, after(46), lambda x: qn.Response(bowl(x), extras={"z": x, "a": x[0]})
    ),
    "named-pairs": OnHost(
        {"bounds": {"n": (1, 9), "k": (-1, 2)}, "x0": None}, after(46), named_bowl
    ),
    "maximize": OnHost({"maximize": True, "target": -1e-3}, after(14), lambda x: -bowl(x)),
    "failures": OnHost({}, after(46), lambda x: np.nan if int(1e3 * x[0]) % 7 == 0 else bowl(x)),
    "full-history": OnHost({"method": "global", "history": "full", "max_evals": 60}, after(27)),
    "schedule": OnHost({"method": SCHEDULED, "max_evals": 60}, after(27)),
    "finished": OnHost({}),
    "noisy-finished": OnHost({"starts": 3}, noise="declared"),
    "noisy-search": OnHost({"starts": 3}, after(41), noise="declared"),
    "noisy-probe": OnHost({}, at_visit(3), noise="hidden"),
    "noisy-ranking": OnHost({"starts": 3}, at_visit(2), noise="declared"),
    "noisy-final": OnHost({"starts": 3}, at_visit(9), noise="declared"),
    "optimizer": Asked({"method": qn.GlobalQNSTOP(gain=3)}, 1, points_out=True),
    "optimizer-host-state": Asked({"method": "direct"}, 3, points_out=False),
    "optimizer-host-state-points-out": Asked({"method": "pattern"}, 3, points_out=True),
    "optimizer-points-out": Asked(
        {"method": OwnMethod(), "starts": 3}, 2, points_out=True, again={"method": OwnMethod()}
    ),
    "optimizer-any-order": InAnyOrder(),
    "result": Saved(noisy_named_result),
    "result-fit": Saved(lambda: qn.minimize(jax_fit, BOX, constraints=FIT_LIMITS, max_iters=9)),
    "result-solve": Saved(lambda: jax.jit(solved)(jax.random.key(0))),
    "result-solve-vmap": Saved(lambda: jax.vmap(solved)(jax.random.split(jax.random.key(0), 3))),
}
ENDING = ["x", "fun", "constraint_violation", "nfev", "nit", "nfailed", "code", "starts.x"]
ENDING += ["starts.nfev", "starts.status", "evaluation"]


def current_folder(scratch):
    """Return the folder for the format that the package writes."""
    qn.Optimizer(BOX, method="pattern").save(scratch / "version.npz")
    with np.load(scratch / "version.npz") as file:
        return SAMPLES / str(int(file["format_version"]))


def assert_close(result, expected, tolerance):
    found = summary(result)
    for name, values in expected.items():
        is_count = name.removeprefix("starts.") in ("nfev", "nit", "nfailed", "code", "status")
        if is_count or name in ("method", "evaluation", "noisy", "maximize", "names"):
            assert found[name] == values, name
        else:
            pair = np.array(found[name], float), np.array(values, float)
            np.testing.assert_allclose(*pair, tolerance, tolerance, err_msg=name, strict=True)


def repeats(done, marks):
    """Count the work that was done twice, which some methods and the probe do on purpose."""
    return sum(map(set(done).__contains__, marks))
