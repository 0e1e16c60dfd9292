"""The search as a pure function, under jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax import loops

BOX = [(-1, 2)] * 2
KEYS = jax.random.split(jax.random.key(0), 3)
DATA = np.float32([[0, 0], [0.5, 1], [1.5, -0.5]])


def distance(x, data):
    return jnp.sum((x - data) ** 2)


def noisy_distance(x, data, key):
    return distance(x, data) + 0.1 * jax.random.normal(key)


@pytest.mark.parametrize(
    ("fun", "target"), [(distance, None), (distance, 1e-4), (noisy_distance, None)]
)
def test_each_solve_of_a_batch_is_the_run_of_minimize(fun, target, walk):
    options = dict(method=walk, starts=3, max_evals=400, target=target, history="full")
    batch = jax.jit(jax.vmap(lambda k, d: qn.solve(fun, BOX, k, args=(d,), **options)))(KEYS, DATA)
    for i, (key, data) in enumerate(zip(KEYS, DATA, strict=True)):
        one = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        expected = qn.minimize(fun, BOX, seed=key, args=(data,), **options)
        assert one.status is expected.status and batch.message[i] == expected.message
        np.testing.assert_array_equal(one.starts.nfev, expected.starts.nfev)
        for name in ("x", "fun", "fun_stderr"):
            np.testing.assert_allclose(getattr(one, name), getattr(expected, name), atol=1e-5)
        np.testing.assert_allclose(
            one.history.center[: expected.nit], expected.history.center, atol=1e-5
        )


def test_a_vmap_around_a_vmap_is_worked_through_in_parts_too(monkeypatch):
    monkeypatch.setattr(loops, "CHUNK", 8)
    monkeypatch.setattr(loops, "cores", lambda: 1)

    def wasteful(x):
        return jnp.sort(x * jnp.arange(10_000, dtype=x.dtype))[-1]

    nested = jax.jit(jax.vmap(jax.vmap(loops.in_chunks(wasteful))))
    table = np.arange(101 * 3, dtype=np.float32).reshape(101, 3)
    np.testing.assert_array_equal(nested(table), 9999 * table)
    all_at_once = table.nbytes * 10_000
    assert nested.lower(table).compile().memory_analysis().temp_size_in_bytes < all_at_once / 10


def test_a_vmap_in_parts_keeps_each_solve_in_its_place(walk, monkeypatch):
    monkeypatch.setattr(loops, "CHUNK", 4)
    count = 8 * loops.cores() + 5  # Three parts or more, of which the last is not full.
    data = np.random.default_rng(0).uniform(0, 1, (count, 2))
    batch = jax.vmap(lambda d: qn.solve(distance, BOX, 0, args=(d,), method=walk, max_iters=80))
    np.testing.assert_allclose(batch(data).x, data, atol=0.01)


def test_the_start_the_bounds_and_the_radius_can_be_mapped():
    def first_step(radius, x0, upper):
        options = dict(method=qn.GlobalQNSTOP(radius=radius), max_iters=2, history="full")
        return qn.solve(lambda x: 100 * x[0], qn.Bounds(0, upper * np.ones(2)), 0, x0, **options)

    radii, uppers = np.array([0.05, 0.1]), np.array([4.0, 8.0])
    centers = jax.vmap(first_step)(radii, np.array([[2.0, 1], [3, 3]]), uppers).history.center
    np.testing.assert_allclose(centers[:, 1, 0, 0], [2, 3] - radii * uppers * 2**0.5, rtol=1e-4)


def test_one_failing_solve_fails_alone(walk):
    data = np.where([[False], [True], [False]], np.nan, DATA)
    batch = jax.vmap(lambda k, d: qn.solve(distance, BOX, k, args=(d,), method=walk, max_iters=60))(
        KEYS, data
    )
    assert batch.status.tolist() == [
        qn.Status.MAX_ITERS,
        qn.Status.NO_FINITE_VALUE,
        qn.Status.MAX_ITERS,
    ]
    assert batch.success.tolist() == [True, False, True]
    np.testing.assert_allclose(batch.x[::2], DATA[::2], atol=1e-2)


@pytest.mark.parametrize("x64", [False, True])
def test_a_python_objective_is_reached_through_a_callback(x64, walk):
    calls = []

    def simulator(x, data, label):
        calls.append((x.dtype.name, label))
        if data[0] > 1:
            raise KeyError("no license")
        return float(np.sum((x - data) ** 2))

    def solve(key, data):
        return qn.solve(simulator, BOX, key, args=(data, "a"), method=walk, starts=2, max_iters=60)

    with jax.enable_x64(x64), pytest.warns(RuntimeWarning, match="no license"):
        batch = jax.device_get(jax.jit(jax.vmap(solve))(KEYS, DATA.astype(float)))
    assert batch.status.tolist() == [qn.Status.MAX_ITERS, qn.Status.MAX_ITERS, qn.Status.ERROR]
    assert set(calls) == {("float64", "a")} and len(calls) == batch.nfev[:2].sum() + 1
    np.testing.assert_allclose(batch.x[:2], DATA[:2], atol=1e-2)
    with pytest.raises(KeyError, match="no license"):
        solve(0, DATA[2])


def test_a_second_call_compiles_nothing(walk, compilations):
    def call(i):
        return qn.solve(
            distance, BOX, KEYS[i], DATA[i], args=(DATA[2 - i],), method=walk, max_iters=3000
        )

    with compilations() as first:
        call(0)
    with compilations() as second:
        result = call(1)
    assert first and not second
    assert result.history.iteration.tolist() == list(range(0, 3000, 3))


def test_what_cannot_be_traced_is_refused_by_name():
    with pytest.raises(TypeError, match="'direct' keeps its state on the host"):
        qn.solve(jnp.sum, BOX, 0, method="direct")
    with pytest.raises(TypeError, match="max_iters"):
        jax.jit(lambda n: qn.solve(jnp.sum, BOX, 0, max_iters=n))(5)
    with pytest.raises(ValueError, match="enable_x64"):
        jax.jit(lambda key: qn.solve(jnp.sum, BOX, key, dtype="float64"))(KEYS[0])
    with pytest.raises(TypeError, match=r"use qn\.solve"):
        jax.jit(lambda key: qn.minimize(jnp.sum, BOX, seed=key))(KEYS[0])


@pytest.mark.slow
def test_batches_of_large_factorizations_do_not_deadlock(run_script):
    output = run_script(
        """
        import jax, jax.numpy as jnp
        import qnstop_jax as qn

        jax.config.update("jax_enable_x64", True)
        options = dict(method=qn.GlobalQNSTOP(eigenvalues="clip"), max_iters=4)
        problem = lambda x: jnp.sum(jnp.abs(x - 0.2)), [(-1, 1)] * 57
        print(qn.minimize(*problem, starts=32, **options).success)
        keys = jax.random.split(jax.random.key(0), 16)
        batch = jax.vmap(lambda key: qn.solve(*problem, key, starts=2, **options))(keys)
        print(batch.success.all())
        """
    )
    assert output.split() == ["True", "True"]
