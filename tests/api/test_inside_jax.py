"""What JAX programs do around the entry points, and inside the objective."""

import enum
import os
import re

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.driver.run import Run

BOX = [(-2, 2)] * 2
TABLE = np.array([5.0, 3, 1, 4], np.float32)


def distance(x, a=0.5):
    return jnp.sum((x - a) ** 2)


@pytest.mark.filterwarnings("error")
def test_an_integer_that_is_an_index_stays_compiled(walk):
    def fun(x):
        return jnp.asarray(TABLE)[x["k"]] + x["y"] ** 2

    bounds = {"k": qn.Integer(0, 3), "y": (-1, 1)}
    result = jax.jit(lambda key: qn.solve(fun, bounds, key, method=walk, max_iters=30))(0)
    assert result.evaluation == "jax" and result.x["k"] == 2


def test_arithmetic_on_an_integer_is_in_floats(walk):
    # In int32, the square would overflow.
    bounds = {"k": qn.Integer(100_000, 100_002)}
    result = qn.solve(lambda x: jnp.square(x["k"]), bounds, 0, method=walk, max_iters=30)
    assert result.fun == pytest.approx(1e10)


def test_a_fallback_to_the_host_names_its_cause(walk):
    with pytest.warns(UserWarning, match="not compiled.*TracerBoolConversionError"):
        qn.minimize(lambda x: jnp.sum(x) if x[0] > 0 else 0.0, BOX, method=walk, max_iters=1)


def test_what_keeps_its_state_in_python_points_to_search(walk):
    optimizer, method = qn.Optimizer(BOX, method=walk), qn.AdaptiveQNSTOP()
    points, state = method.ask(method.init(jax.random.key(0), jnp.full(2, 0.5)))
    for mistake in (
        jax.jit(lambda: qn.Optimizer(BOX).ask()),
        jax.jit(optimizer.ask),
        lambda: method.tell(state, points, points[:, 0], constraints=points),
    ):
        with pytest.raises(TypeError, match=r"qn\.Search"):
            mistake()


def test_an_exception_in_a_compiled_objective_cannot_be_skipped(walk):
    def fun(x):
        return distance(eqx.error_if(x, x[0] > 0, "The solver has failed."))

    words = 'throw=False.*evaluation="host"'
    with (
        pytest.warns(UserWarning, match=words),
        pytest.raises((RuntimeError, ValueError), match=words),
    ):
        qn.minimize(fun, BOX, method=walk, max_iters=9, on_error="skip")


def test_a_key_inside_the_model_draws_a_warning(walk):
    def loss(model):
        return jnp.sum(model["w"] ** 2, where=jax.random.bernoulli(model["dropout"], shape=(1, 2)))

    model = {"w": jnp.ones((1, 2)), "dropout": jax.random.key(0)}
    with pytest.warns(UserWarning, match="key inside the model"):
        qn.minimize(loss, qn.Bounds(-2, 2), model, method=walk, max_iters=1)


def test_a_callback_without_a_vmap_method_runs(walk):
    def fun(x):
        one = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: np.sum((np.asarray(x) - 1) ** 2), one, x)

    result = qn.minimize(fun, BOX, method=walk, starts=2, max_iters=30)
    assert result.evaluation == "jax" and result.fun == pytest.approx(distance(result.x, 1))
    assert result.fun < 0.01


def test_a_callback_that_only_reports_errors_leaves_the_points_in_one_batch(walk):
    def fun(x):
        flag = eqxi.unvmap_any(x[0] > 9)
        jax.lax.cond(flag, lambda: jax.pure_callback(print, None, flag), lambda: None)
        return jnp.sum(jnp.cbrt(x))

    text = jax.jit(lambda: qn.solve(fun, BOX, 0, method=walk, max_iters=2).x).lower().as_text()
    assert re.search(r"cbrt.*5x2xf32", text)


@pytest.mark.parametrize("evaluation", ["host", "jax"])
def test_args_with_keys_that_have_no_order_are_passed_on(walk, evaluation):
    side = enum.Enum("side", "left right")
    given = {side.left: 1.0, side.right: 2.0}

    def fun(x, table):
        assert table is given
        return ((x - table[side.left]) ** 2).sum()

    options = dict(args=(given,), method=walk, max_iters=30, evaluation=evaluation)
    assert qn.minimize(fun, BOX, **options).fun < 0.01
    assert jax.jit(lambda key: qn.solve(fun, BOX, key, **options).fun)(0) < 0.01


def test_products_in_the_objective_have_full_precision_unless_the_user_has_chosen(walk):
    def precisions():
        def solve(a):
            return qn.solve(lambda x: (a @ x)[0], BOX, 0, method=walk, max_iters=2).x

        lines = jax.jit(solve).lower(np.ones((7, 2))).as_text().splitlines()
        return "".join(line for line in lines if "dot_general" in line and "7x2" in line)

    assert "HIGHEST" in precisions() and "DEFAULT" not in precisions()
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in precisions()


def test_a_batch_prints_a_summary_and_has_rows(walk):
    def solve(a):
        return qn.solve(distance, BOX, 0, args=(a,), method=walk, max_iters=40, log=True)

    data = jnp.array([[0.5, 1, jnp.nan], [-1, 0, 1.5]])
    results = jax.vmap(jax.vmap(solve))(data)
    lines = [line.strip() for line in str(results).splitlines()]
    assert lines[:2] == [
        "results: 2 × 3, of which 5 succeeded",
        "status: 5 MAX_ITERS, 1 NO_FINITE_VALUE",
    ]
    assert lines[3].startswith("x: x[0]  median") and "nan" not in str(results)
    row, alone = results[1, 2], solve(data[1, 2])
    assert str(row) == str(results[1][-1]) and row.status is qn.Status.MAX_ITERS
    np.testing.assert_allclose(row.evaluations.value, alone.evaluations.value, atol=1e-5)
    assert results[results.success].x.shape == (5, 2) and len(list(results)) == 2
    assert "results: 0," in str(results[:0][:, 0])
    with pytest.raises(IndexError):
        results[2]
    with pytest.raises(TypeError, match="only a batch"):
        row[0]


@pytest.mark.slow
def test_vmaps_outside_a_jit_call_our_rules_under_strict_promotion():
    def solve(a):
        return qn.solve(lambda x: qn.Response(residuals=x - a), BOX, 0, max_evals=400).x

    data = jnp.linspace(-1, 1, 8).reshape(2, 2, 2)
    assert jax.config.jax_numpy_rank_promotion == "raise"
    np.testing.assert_allclose(jax.vmap(jax.vmap(jax.jit(solve)))(data), data, atol=1e-5)


def test_a_host_objective_is_searched_on_the_cpu_beside_an_accelerator(monkeypatch, walk):
    meshes = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        Run, "proceed", lambda run, go=Run.proceed: meshes.append(run.request.mesh) or go(run)
    )
    for fun, is_placed in ((lambda x: np.sum(np.abs(x)), True), (distance, False)):
        assert qn.minimize(fun, BOX, method=walk, max_iters=30).fun < 0.1
        assert (meshes[-1] is not None) == is_placed
    assert meshes[0].devices.tolist() == jax.devices("cpu")[:1]


@pytest.mark.slow
def test_workers_reserve_no_memory_on_an_accelerator(monkeypatch, walk):
    def fun(x):
        return float(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false")

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert qn.minimize(fun, BOX, method=walk, max_iters=1, workers=2).fun == 1


def test_a_compiled_run_imports_neither_workers_nor_logs(run_script):
    source = """
        import sys
        sys.modules["loky"] = sys.modules["orjson"] = None
        import jax.numpy as jnp, qnstop_jax as qn

        problem, options = (jnp.sum, [(0, 1)] * 2), dict(method="annealing", max_iters=2)
        print(qn.minimize(*problem, **options).nit, qn.solve(*problem, 0, **options).nit)
        """
    assert run_script(source).split() == ["2", "2"]


@pytest.mark.slow
def test_sharded_data_and_an_ambient_mesh(run_script):
    output = run_script(
        """
        import contextlib
        import jax, jax.numpy as jnp, numpy as np
        from jax.sharding import AxisType, NamedSharding, PartitionSpec
        import qnstop_jax as qn

        def fun(x, y):
            return jnp.sum((x[0] - y) ** 2) + (x[1] - 1) ** 2

        def solve(y, **options):
            return qn.solve(fun, [(-2, 2)] * 2, 0, args=(y,), max_iters=25, **options).x

        def minimize(y, **options):
            return qn.minimize(fun, [(-2, 2)] * 2, args=(y,), max_iters=25, **options).x

        def closed(y):
            return qn.least_squares(lambda x: x[0] + x[1] * 0 - y, [1.0, 1.0], max_evals=200).x

        for kind in (AxisType.Explicit, AxisType.Auto):
            mesh = jax.make_mesh((2,), ("data",), axis_types=(kind,))
            rows = NamedSharding(mesh, PartitionSpec("data"))
            y = jax.device_put(np.array([0.1, 0.2, 0.3, 0.6], np.float32), rows)
            cases = {
                "batch": lambda: np.asarray(jax.jit(jax.vmap(solve))(y))[2],
                "eager batch": lambda: np.asarray(jax.vmap(solve)(y))[2],
                "solve": lambda: solve(y),
                "jit": lambda: jax.jit(solve)(y),
                "minimize": lambda: minimize(y),
                "closed": lambda: closed(y),
                "devices": lambda: minimize(y, devices=mesh, starts=4),
                "solve on devices": lambda: solve(y, devices=mesh, starts=4),
                "one start": lambda: solve(y, devices="all"),
                "fit of a batch": lambda: np.asarray(jax.jit(jax.vmap(closed))(y))[2],
                "derivative": lambda: 1.2 * jax.jit(jax.grad(lambda y: solve(y)[0]))(y),
            }
            for ambient in (False, True):
                for name, case in cases.items():
                    with jax.set_mesh(mesh) if ambient else contextlib.nullcontext():
                        found = case()
                    print(kind, ambient, name, abs(np.asarray(found)[0] - 0.3) < 1e-3)
        """,
        cpu_devices=2,
    )
    assert [line.split()[-1] for line in output.splitlines()] == ["True"] * 44, output
