"""A method whose run has several legs, through every entry point and across checkpoints."""

import dataclasses
import inspect
import math
import shutil
from pathlib import Path
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnstop_jax as qn
from qnstop_jax.evaluation import work
from qnstop_jax.methods import sampling
from qnstop_jax.methods.staged import Leg, StagedMethod

BOX = [(-1.0, 1.0)] * 2
X0 = [0.75, -0.5]
PLANS, TRACED = [], set()


class Wide(NamedTuple):
    key: jax.Array
    center: jax.Array
    value: jax.Array
    radius: jax.Array


class Single(NamedTuple):
    key: jax.Array
    center: jax.Array
    value: jax.Array
    arms: jax.Array
    agreements: jax.Array


@dataclasses.dataclass(frozen=True)
class TwoLegs(StagedMethod):
    """Five random points an iteration for a tenth of the evaluations, and then one."""

    takes_batch_size: ClassVar[bool] = True
    takes_any_order: ClassVar[bool] = True
    honors_constraints: ClassVar[bool] = True

    margin: float = 0.0

    def _plan(self, facts):
        PLANS.append(facts)
        if self.setting.constraints > 1:
            raise ValueError("too many constraints")
        if self.setting.any_order:
            return (Leg("model", 1),)
        first = 3 if facts.evals == math.inf else facts.evals // 10 - 1
        return Leg("wide", self.setting.batch_size, first), Leg("model", 1)

    def init(self, key, x0):
        unknown = jnp.full((), jnp.inf, x0.dtype)
        return self._take_over(key, {"point": x0, "value": unknown, "reach": x0[0] * 0 + 0.2})

    def _handover(self, state):
        reach = state.radius if isinstance(state, Wide) else state.arms[0]
        return {"point": state.center, "value": state.value, "reach": reach}

    def _take_over(self, key, handover):
        TRACED.add(self.setting.search)
        point, value, reach = (handover[name] for name in ("point", "value", "reach"))
        if self.setting.search == "wide":
            return Wide(key, point, value, reach)
        return Single(key, point, value, jnp.full_like(point, reach), jnp.int32(2))

    def ask(self, state):
        key, draw = sampling.split(state.key)
        shape = (self.setting.batch_size or 5, len(state.center))
        steps = sampling.normal(draw, shape, state.center.dtype) * self._handover(state)["reach"]
        return state.center + steps, self._shrunk(state)._replace(key=key)

    def _shrunk(self, state):
        if isinstance(state, Wide):
            return state._replace(radius=state.radius * 0.75)
        return state._replace(arms=state.arms * 0.875)

    def tell(self, state, points, values, **parts):
        best = jnp.nanargmin(values)
        center = jnp.where(values[best] < state.value, points[best], state.center)
        return state._replace(center=center, value=jnp.fmin(values[best], state.value))

    def status(self, state):
        tol = -jnp.inf if self.setting.tol is None else self.setting.tol
        return jnp.where(state.value <= tol, qn.Status.CONVERGED.value, 0)

    def default_starts(self, dimension, max_evals):
        return 4 if max_evals > 1000 else 1

    def _margin(self, state):
        return self.margin


TOY = {"x0": X0, "method": TwoLegs(), "noisy": False, "dtype": "float32"}


def bowl(x):
    return jnp.sum((x - 0.25) ** 2)


def on_host(x):
    return float(np.sum((x - np.float32(0.25)) ** 2))


def finish(optimizer):
    while not optimizer.done:
        optimizer.tell([on_host(x) for x in optimizer.ask()])
    return optimizer.result()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_evals": 40}, {"max_iters": 7, "starts": 3, "tol": 0.05}])
def test_every_entry_point_takes_the_same_points(options):
    options = TOY | options | {"log": True, "history": "full"}
    expected = qn.minimize(on_host, BOX, **options)
    assert expected.history.nfev.max(axis=1)[:5].tolist() == [5, 10, 15, 16, 17]
    assert np.isfinite(expected.history.radius[0]).all()
    assert np.isnan(expected.history.radius[3:]).all()
    lanes = jax.vmap(lambda key: qn.solve(bowl, BOX, key, **options))(jnp.arange(2))
    others = qn.minimize(bowl, BOX, **options), finish(qn.Optimizer(BOX, **options))
    for result in (*others, jax.tree.map(lambda a: a[0], lanes)):
        used, rows = np.asarray(result.evaluations.start) >= 0, len(expected.history.nfev)
        np.testing.assert_allclose(result.evaluations.x[used], expected.evaluations.x, atol=1e-6)
        np.testing.assert_array_equal(result.history.nfev[:rows], expected.history.nfev)
        np.testing.assert_array_equal(result.starts.status, expected.starts.status)
        assert (result.nfev, result.agreements) == (expected.nfev, expected.agreements)


def test_a_leg_that_is_not_reached_is_not_traced():
    TRACED.clear()
    box, options = [(-1.0, 1.0)] * 3, {"method": TwoLegs()}
    jax.jit(lambda key: qn.solve(bowl, box, key, max_iters=3, **options))(0)
    assert qn.minimize(bowl, box, max_evals=40, tol=10, **options).status == qn.Status.CONVERGED
    assert {"wide"} == TRACED


def test_tol_may_be_traced_and_keeps_a_large_budget_in_one_start():
    solve = jax.vmap(lambda tol: qn.solve(bowl, BOX, 0, max_evals=2000, tol=tol, **TOY))
    results = solve(jnp.array([10.0, 0.0]))
    assert results.nit[0] == 1 < results.nit[1] and len(results.starts) == 1
    kept = np.asarray(results.history.iteration[1])
    assert len(kept) <= 64 and kept[:3].tolist() == [0, 1, 2]
    kept = kept[kept < results.nit[1]]
    whole = qn.minimize(bowl, BOX, max_evals=2000, tol=0.0, **TOY).history
    np.testing.assert_array_equal(results.history.nfev[1, : len(kept)], whole.nfev[kept])
    np.testing.assert_allclose(
        results.history.best_value[1, : len(kept)], whole.best_value[kept], rtol=1e-5
    )


@pytest.mark.parametrize("fun", [bowl, on_host])
@pytest.mark.parametrize("stop", [2, 3, 5])
def test_a_checkpoint_goes_on_bit_for_bit(fun, stop, tmp_path, same):
    options = TOY | {"checkpoint": tmp_path / "run.npz"}
    qn.minimize(fun, BOX, max_evals=40, callback=lambda result: result.nit == stop, **options)
    resumed = qn.minimize(fun, BOX, max_evals=40, **options)
    expected = qn.minimize(fun, BOX, max_evals=40, **TOY)
    assert same(resumed.history, expected.history)
    assert qn.Result.load(options["checkpoint"]).agreements == 2


def test_another_plan_takes_over_after_the_points_that_were_out(tmp_path):
    optimizer = qn.Optimizer(BOX, max_evals=100, log=True, **TOY)
    for _ in range(4):
        optimizer.tell([on_host(x) for x in optimizer.ask()])
    out, best = optimizer.ask(), optimizer.result().x
    optimizer.save(path := tmp_path / "run.npz")
    qn.Optimizer.load(path, max_evals=40, method=TwoLegs()).save(path)
    optimizer = qn.Optimizer.load(path, method=TwoLegs())
    np.testing.assert_array_equal(optimizer.ask(), out)
    optimizer.tell([9, 9, -1, 9, 9])
    (point,) = optimizer.ask()
    assert abs(point - best).max() < 0.5
    result = finish(optimizer)
    assert result.fun == -1 and 39 <= result.nfev == len(result.evaluations) <= 40


def test_the_points_that_were_out_may_be_the_first_to_show_the_responses_form(tmp_path):
    optimizer = qn.Optimizer(BOX, max_evals=100, **TOY)
    optimizer.ask()
    optimizer.save(path := tmp_path / "run.npz")
    optimizer = qn.Optimizer.load(path, max_evals=19, method=TwoLegs())
    while not optimizer.done:
        optimizer.tell([qn.Response(on_host(x), inequalities=x[0] - 0.5) for x in optimizer.ask()])
    result = optimizer.result()
    assert result.success and result.x[0] >= 0.5 and 18 <= result.nfev <= 19


def test_a_converged_run_goes_on_only_with_another_tol(tmp_path):
    options = TOY | {"checkpoint": tmp_path / "run.npz"}
    first = qn.minimize(on_host, BOX, max_evals=40, tol=10, cheap=True, **options)
    assert qn.minimize(on_host, BOX, max_evals=15, tol=10, **options).nfev == first.nfev == 5
    assert qn.minimize(on_host, BOX, max_evals=40, **options).nfev >= 39 and PLANS[-1].cheap
    with pytest.raises(ValueError, match="cheap = True"):
        qn.minimize(on_host, BOX, cheap=False, **options)


@pytest.mark.parametrize("batches", [1, 5])
def test_single_points_in_any_order_go_on_from_either_leg(batches):
    optimizer = qn.Optimizer(BOX, max_evals=40, **TOY)
    for _ in range(batches):
        optimizer.tell([on_host(x) for x in optimizer.ask()])
    before = optimizer.result()
    while not optimizer.done:
        points = optimizer.ask(2)[::-1]
        optimizer.tell([on_host(x) for x in points], points)
    assert optimizer.result().fun < before.fun and optimizer.result().nfev == 40


@pytest.mark.parametrize(
    "name", ["1/checkpoint-adaptive", "2/checkpoint-adaptive", "2/optimizer-any-order"]
)
def test_a_file_without_legs_is_taken_over(name, tmp_path, monkeypatch):
    monkeypatch.setattr("qnstop_jax.storage.identity._describe_method", lambda _: described)
    monkeypatch.setattr(TwoLegs, "takes_open_limits", True)
    described = {"name": "adaptive", "radius": qn.AdaptiveQNSTOP().radius}
    path = shutil.copy(Path(__file__).parents[1] / "data" / "formats" / f"{name}.npz", tmp_path)
    before = qn.Result.load(path)
    optimizer = qn.Optimizer.load(path, method=TwoLegs(), max_evals=before.nfev + 30)
    assert optimizer.result().nfev == before.nfev and before.agreements == 0
    assert before.nfev + 20 < finish(optimizer).nfev <= before.nfev + 30


def test_the_first_of_equally_good_answers_is_kept():
    result = qn.minimize(bowl, BOX, max_evals=40, log=True, **TOY | {"method": TwoLegs(10.0)})
    assert result.history.best_value[-1] == result.evaluations.value[:5].min()
    assert result.evaluations.value.min() < result.history.best_value[-1]
    sentence = "2 restarts found this answer again."
    assert result.message.endswith(sentence) and sentence in repr(result)


def test_a_response_that_the_plan_refuses_costs_one_call():
    calls = []

    def fun(x):
        calls.append(x)
        return qn.Response(on_host(x), inequalities=x)

    with pytest.raises(ValueError, match="too many constraints") as error:
        qn.minimize(fun, BOX, max_evals=40, **TOY)
    assert len(calls) == error.value.partial_result.nfev == 1


def test_a_polish_has_a_plan_of_its_own(walk):
    result = qn.minimize(bowl, BOX, method=walk, polish=TwoLegs(), max_evals=200, cheap=False)
    assert PLANS[-1][:5] == (2, 40, math.inf, 1, False) and result.starts.nit[1] > 20


def test_the_work_does_not_depend_on_the_workers():
    def work_of(fun, **options):
        qn.minimize(fun, BOX, method=TwoLegs(), tol=10, **options)
        return PLANS[-1].work

    def plain(x):
        return x[0] * x[1]

    assert work_of(bowl) < 20 and work_of(on_host) == work_of(plain) == math.inf
    assert work_of(plain, max_evals=30_000) == work_of(plain, max_evals=30_000, workers=2) < 20


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda a: a @ a, 2 * 100**3),
        (lambda a: jax.lax.scan(lambda b, _: (jnp.sin(b), None), a, length=7)[0], 7 * 100**2),
        (lambda a: jax.lax.while_loop(lambda b: b[0, 0] < 1, jnp.sin, a), 100 * 100**2),
        (lambda a: jax.lax.cond(a[0, 0] < 1, jnp.sin, lambda b: b @ b, a), 2 * 100**3),
        (lambda a: jax.random.bits(jax.random.key(0), a.shape), 20 * 100**2),
        (lambda a: jax.pure_callback(np.sin, a, a), math.inf),
    ],
)
def test_the_work_of_a_program(fun, expected):
    jaxpr = jax.make_jaxpr(fun)(jnp.zeros((100, 100))).jaxpr
    assert work.operations(jaxpr) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("options", [{"tol": -1}, {"tol": [1, 2]}, {"tol": "1"}, {"cheap": "no"}])
def test_bad_values_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        qn.Optimizer(BOX, **TOY, **options)


@pytest.mark.parametrize("name", ["tol", "cheap"])
def test_other_methods_refuse_the_options(name, walk):
    with pytest.raises(ValueError, match=f"takes no {name}"):
        qn.minimize(bowl, BOX, method=walk, **{name: 1})


@pytest.mark.parametrize("entry", [qn.minimize, qn.solve, qn.least_squares, qn.Optimizer])
def test_scipys_words_are_translated(entry):
    assert "x0" in inspect.signature(entry).parameters
    for theirs, ours in {"ftol": "tol", "x_scale": "scale", "max_nfev": "max_evals"}.items():
        with pytest.raises(TypeError, match=f"{entry.__name__} takes no {theirs}; use {ours}="):
            entry(bowl, **{theirs: 1})


def test_scipys_tol_is_a_distance():
    options = {"method": TwoLegs(), "cheap": True, "noisy": False}
    found = scipy.optimize.minimize(
        on_host, X0, method=qn.scipy_method, bounds=BOX, tol=4, options=options
    )
    assert found.nit == 1 and found.status == qn.Status.CONVERGED
