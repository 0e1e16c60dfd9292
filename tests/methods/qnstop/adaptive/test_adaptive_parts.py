import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qnstop_jax as qn
from qnstop_jax.methods.protocol import Setting, in_setting
from qnstop_jax.methods.qnstop.adaptive import descent, folding, frame, responses


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def test_folding_covers_the_cube_smoothly_and_leaves_its_inside_alone():
    positions, margin = np.linspace(-3, 4, 70_001), folding.MARGIN
    points = np.asarray(jax.jit(folding.fold)(positions, margin))
    assert 0 <= points.min() < 1e-7 and 1 - 1e-7 < points.max() <= 1
    inside = (positions > margin) & (positions < 1 - margin)
    np.testing.assert_array_equal(points[inside], positions[inside])
    assert np.abs(np.diff(points, 2)).max() < 1.01 * 1e-4**2 / (2 * margin)
    again = jax.jit(lambda x: folding.fold(folding.unfold(x, margin), margin))(points)
    np.testing.assert_allclose(again, points, atol=1e-15)


@pytest.mark.parametrize("p", [1, 2, 7])
def test_rotations_are_orthogonal_and_put_the_step_on_the_first_axis(p):
    rng = np.random.default_rng(p)
    draws, step = rng.random((2, p)), rng.normal(size=p)
    for aligned in (False, True):
        turn = np.asarray(jax.jit(frame.rotation)(draws, step, aligned))
        np.testing.assert_allclose(turn @ turn.T, np.eye(p), atol=1e-14)
    assert abs((turn @ step)[0]) == pytest.approx(np.linalg.norm(step))


def test_quantiles_are_midranks():
    values = np.array([3.0, 1.0, np.inf, 3.0, -2.0, np.inf, 3.0])
    expected = (stats.rankdata(values) - 0.5) / len(values)
    np.testing.assert_allclose(jax.jit(responses.quantiles)(values), expected)


def test_a_long_steps_secant_update_is_bfgs():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5))
    hessian, step, before = np.eye(5) + root @ root.T, 1e5 * rng.normal(size=5), rng.normal(size=5)
    change = hessian @ step
    decrease = -(before @ step + change @ step / 2)
    axis, pull = jax.jit(descent.secant)(step, before, before + change, decrease)
    arms = np.eye(5) + np.outer(pull, axis)
    bfgs = np.eye(5) - np.outer(step, step) / (step @ step)
    bfgs += np.outer(change, change) / (change @ step)
    np.testing.assert_allclose(np.linalg.inv(arms.T @ arms), bfgs, atol=1e-7)


def test_the_state_shows_the_ellipsoid_and_a_quadratics_derivatives():
    method = in_setting(qn.AdaptiveQNSTOP(), Setting(noisy=False))
    hessian, best = np.array([[30.0, 9, 1], [9, 5, 0], [1, 0, 2]]), np.array([0.5, 0.4, 0.6])

    @jax.jit
    def iterate(state):
        points, asked = method.ask(state)
        values = jnp.sum((points - best) @ hessian * (points - best), axis=1) / 2
        told = method.tell(asked, points, values)
        return told, points, asked.radius, asked.shape, told.gradient, told.hessian, told.mu

    state, multipliers = method.init(jax.random.key(0), jnp.array([0.8, 0.2, 0.2])), []
    for _ in range(7):
        center = state.center
        state, points, radius, shape, gradient, model, mu = iterate(state)
        multipliers.append(mu)
        arms = np.asarray(points[1:] - center)
        np.testing.assert_array_equal(points[0], center)
        np.testing.assert_allclose(np.sum(arms @ shape * arms, axis=1), radius**2, rtol=1e-8)
        assert np.linalg.det(shape) == pytest.approx(1)
        np.testing.assert_allclose(gradient, hessian @ (state.base - best), atol=1e-9)
    np.testing.assert_allclose(model, hessian, atol=1)
    assert multipliers[0] > 0 and multipliers[-1] == 0


@pytest.mark.parametrize("radius", [0, -1, np.nan, "wide"])
def test_a_bad_radius_is_refused_by_name(radius):
    with pytest.raises(ValueError, match="radius"):
        qn.AdaptiveQNSTOP(radius=radius)


def test_only_a_large_budget_is_split_among_starts():
    method = qn.AdaptiveQNSTOP()
    assert method.default_starts(10, 10_000) == method.default_starts(10, np.inf) == 1
    noisy = in_setting(method, Setting(noisy=True))
    assert 1 < method.default_starts(10, 1e7) < noisy.default_starts(10, 1e7)
