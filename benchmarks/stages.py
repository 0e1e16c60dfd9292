"""The time of each stage of a GlobalQNSTOP iteration, beside its bare factorizations and draws.

Each stage is compiled alone and replayed on the inputs of a real run, for one group of starts.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
import timing
from arguments import new_parser, sized
from timing import Size

import qnstop_jax as qn
from qnstop_jax import linalg, loops
from qnstop_jax.arrays import nbytes
from qnstop_jax.driver.hardware import devices, groups
from qnstop_jax.methods import penalties, sampling
from qnstop_jax.methods.qnstop import published, regression, secant, trust_region

RECORDED = sized(40, 2)
Stage = Callable[[dict[str, Any]], Any]


def objective(points: jax.Array) -> jax.Array:
    return jax.vmap(timing.rosenbrock)(10 * points - 5)


def fit(points: jax.Array, values: jax.Array) -> regression.Fit:
    return regression.least_squares(points[1:], values[1:], penalties.usable(values)[1:])


def record(method: qn.GlobalQNSTOP, size: Size) -> dict[str, Any]:
    """Return the inputs of every stage, for each iteration and each start of one group."""

    def iteration(state: Any, _: None) -> tuple[Any, dict[str, Any]]:
        points, asked = method.ask(state)
        values = objective(points)
        after = method.tell(asked, points, values)
        model = asked._replace(gradient=after.gradient, hessian=after.hessian)
        inputs = {"state": asked, "points": points, "values": values, "fit": fit(points, values)}
        return after, inputs | {"model": model, "stepped": model._replace(mu=after.mu)}

    def run(key: jax.Array) -> dict[str, Any]:
        state = method.init(key, jax.random.uniform(key, (size.p,)))
        return jax.lax.scan(iteration, state, length=RECORDED)[1]

    one = jax.eval_shape(run, jax.random.key(0))
    start_bytes = nbytes((one["state"], one["points"], one["points"])) // RECORDED
    count = groups.group_size(size.starts, start_bytes, jax.devices()[0], loops.cores())
    return jax.jit(jax.vmap(run, out_axes=1))(jax.random.split(jax.random.key(0), count))


def stages(method: qn.GlobalQNSTOP, size: Size) -> dict[str, tuple[Stage, Stage | None, int]]:
    """Return each stage, its floor, and how many times the floor counts."""
    draws = (size.sites * (2 if size.p <= published.THINNED_UP_TO else 1), size.p + 2)

    def cholesky(d: dict[str, Any]) -> jax.Array:
        return linalg.cholesky(d["state"].shape)

    def shape_floor(d: dict[str, Any]) -> Any:
        factor = d["fit"].factor.astype(d["state"].whitener.dtype)
        if size.p <= published.CLIPPED_UP_TO:
            return linalg.gram_eigh(factor)
        return linalg.solve_lower(linalg.cholesky(d["state"].whitener), factor)

    def step(d: dict[str, Any]) -> Any:
        m = d["model"]
        given = m.gradient, m.hessian, m.shape, m.whitener, m.radius, m.mu
        return trust_region.step_in_ellipsoid(*given)

    def reshape(d: dict[str, Any]) -> Any:
        new = method._reshape(d["stepped"], d["fit"])
        return new.shape, new.whitener

    by_eigenvectors = size.p <= linalg.JACOBI
    return {
        "design": (
            lambda d: method.ask(d["state"])[0],
            lambda d: sampling.normal(d["state"].key, draws, jnp.float32),
            1,
        ),
        "objective": (lambda d: objective(d["points"]), None, 0),
        "regression": (lambda d: fit(d["points"], d["values"]), cholesky, 1),
        "secant": (
            lambda d: secant.bfgs(d["state"].hessian, d["state"].step, d["fit"].gradient),
            None,
            0,
        ),
        "step": (
            step,
            (lambda d: linalg.eigh(d["model"].hessian)) if by_eigenvectors else cholesky,
            1 if by_eigenvectors else 3,
        ),
        "shape": (reshape, shape_floor, 2),
    }


def replay(stage: Stage, _: None, inputs: dict[str, Any]) -> Any:
    return jax.lax.map(jax.vmap(stage), inputs)


def microseconds(stage: Stage, inputs: dict[str, Any]) -> float:
    """Return the least time for one start, of several replays."""
    program, times = devices.compiled(None, functools.partial(replay, stage)), []
    for _ in range(12):
        with threadpoolctl.threadpool_limits(1):
            began = time.perf_counter()
            jax.block_until_ready(program(None, inputs))
            times.append(time.perf_counter() - began)
    return 1e6 * min(times) / np.prod(inputs["values"].shape[:2])


def main() -> None:
    new_parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(timing.describe_machine())
    print("Share of the stages' sum, with the share of the stage's floor in brackets.")
    for size in timing.SIZES:
        method = qn.GlobalQNSTOP(design_size=size.sites, gain=5.0)
        inputs, table = record(method, size), stages(method, size)
        if size is timing.SIZES[0]:
            timing.print_header("p", "µs a start", *table)
        times = [microseconds(stage, inputs) for stage, _, _ in table.values()]
        floors = [
            floor and count * microseconds(floor, inputs) for _, floor, count in table.values()
        ]
        total = sum(times)
        cells = (
            f"{spent / total:.0%}" + (f" ({floor / total:.0%})" if floor else "")
            for spent, floor in zip(times, floors, strict=True)
        )
        timing.print_row(size.p, f"{total:.4g}", *cells)


if __name__ == "__main__":
    main()
