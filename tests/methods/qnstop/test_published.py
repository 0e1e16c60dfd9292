"""The two published modes as a whole."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qnstop_jax as qn

SQUARE = [(0, 1)] * 2


def bowl(x):
    return 30 * (x[0] - 0.4) ** 2 + 60 * (x[1] - 0.55) ** 2 + 10 * (x[0] - 0.4) ** 4


def griewank(x):
    return 1 + jnp.sum(x**2) / 40 - jnp.cos(x[0]) * jnp.cos(x[1] / np.sqrt(2))


@pytest.mark.parametrize(("p", "projection"), [(3, "radial"), (36, "nearest")])
def test_sites_lie_in_the_ellipsoid_and_the_box(lenient, p, projection):
    method = qn.GlobalQNSTOP(radius=0.05, gain=5, projection=projection)
    weights, target = np.linspace(1, 30, p), np.where(np.arange(p) == 0, 1.2, 0.5)

    @jax.jit
    def iteration(state):
        points, state = method.ask(state)
        return points, method.tell(state, points, (points - target) ** 2 @ weights)

    state, checked = jax.jit(method.init)(jax.random.key(0), np.full(p, 0.5, "float32")), 0
    for _ in range(25):
        points, after = iteration(state)
        assert points.min() >= 0 and points.max() <= 1
        np.testing.assert_array_equal(points[0], state.center)
        offsets, shape = np.asarray(points - state.center, float), np.asarray(state.shape, float)
        reach = float(state.radius) * np.sqrt(np.diag(np.linalg.inv(shape)))
        if (reach < np.minimum(points[0], 1 - points[0])).all():
            checked += 1
            assert np.einsum("ni,ij,nj->n", offsets, shape, offsets).max() <= state.radius**2
        state = after
    assert checked >= 1 and state.center[0] > 0.8


def test_the_kiefer_wolfowitz_settings_give_kiefer_wolfowitz():
    method = qn.StochasticQNSTOP(design="axes", eta=0, gamma_w=1, radius=0.05, b=0.25, c=3, d=50)
    history = qn.minimize(
        bowl, SQUARE, [0.7, 0.3], method=method, max_iters=12, dtype="float64", history="full"
    ).history
    x = np.array([0.7, 0.3])
    for k, center in enumerate(history.center[:, 0]):
        np.testing.assert_allclose(center, x, atol=1e-12)
        width = 0.05 * np.sqrt(2) * (2 / (k + 2)) ** 0.25
        slope = np.array([bowl(x + e) - bowl(x - e) for e in width * np.eye(2)]) / (2 * width)
        x = x - slope / (1 + 50 * (3 + k))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["global", "stochastic"])
@pytest.mark.slow
def test_no_nan_in_4096_starts_of_griewank(method, dtype):
    options = dict(method=method, starts=4096, max_iters=60, dtype=dtype, history="full")
    result = qn.minimize(griewank, [(-20, 30)] * 2, **options)
    assert result.nfailed == 0 and result.fun < 1e-2
    assert all(np.isfinite(array).all() for array in result.history.arrays().values())


def test_a_path_does_not_depend_on_the_other_starts():
    def holed(x):
        return jnp.where(x[0] > 0.9, jnp.nan, jnp.sum(jnp.sin(5 * x) + x**2))

    def path(others):
        starts = np.vstack([np.full(4, 0.3), others])
        options = dict(method="global", starts=starts, max_iters=30, history="full")
        return qn.minimize(holed, [(0, 1)] * 4, **options).history.center[:, 0]

    others = np.random.default_rng(0).random((7, 4))
    np.testing.assert_array_equal(path(others), path(np.ones((7, 4))))


def test_a_radius_schedule_and_the_minimum_radius():
    schedule = optax.exponential_decay(0.2, transition_steps=1, decay_rate=0.5)
    method = qn.GlobalQNSTOP(radius=schedule, min_radius=0.004, gradient="autodiff")
    result = qn.minimize(bowl, SQUARE, [0.7, 0.3], method=method, history="full")
    assert result.status == qn.Status.MIN_RADIUS and result.nit == 6
    np.testing.assert_allclose(
        result.history.radius[:, 0], 0.2 * 2**0.5 / 2 ** np.arange(6), rtol=1e-6
    )
    # Exact gradients bring the center far closer than any design of these radii could.
    assert result.fun < 1e-5


def test_independent_gradients_take_the_step_from_one_response_and_the_secant_from_the_other():
    method = qn.StochasticQNSTOP(independent_gradients=True)
    points, state = jax.jit(lambda: method.ask(method.init(jax.random.key(0), jnp.full(2, 0.5))))()
    np.testing.assert_array_equal(points[1:6], points[6:])
    values = np.append(points[:6] @ np.array([1.0, 2.0]), points[6:] @ np.array([-3.0, 4.0]))
    state = jax.jit(method.tell)(state, points, values)
    np.testing.assert_allclose(
        [state.gradient, state.secant_gradient], [[1, 2], [-3, 4]], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(radius=0), "radius must be greater than 0"),
        (dict(gain=np.nan), "gain must be a finite number"),
        (dict(gamma_w=0.5), "gamma_w must be at least 1"),
        (dict(projection="far"), "projection must be one of 'nearest', 'radial'"),
        (dict(design_size=3), r"at least p \+ 2 = 4"),
        (dict(gradient="autodiff"), "runs on the host"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        qn.minimize(bowl, SQUARE, method=qn.GlobalQNSTOP(**options), evaluation="host")
