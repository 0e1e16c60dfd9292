import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import qnstop_jax as qn
from qnstop_jax.linalg import pivoting
from qnstop_jax.methods.adaptive import ellipsoid, region, slopes
from qnstop_jax.methods.adaptive.designed import step
from qnstop_jax.methods.adaptive.mirrored import descent, design
from qnstop_jax.methods.adaptive.model import bounded_step, edge, memory
from qnstop_jax.methods.protocol import Setting, in_setting
from qnstop_jax.space.walls import Walls

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def test_folding_covers_the_cube_smoothly_and_leaves_its_inside_alone():
    cube, margin = region.Region.of(Setting(), jnp.zeros(1)), region.MARGIN
    positions = np.linspace(-1, 2, 30_001)
    points = np.asarray(jax.jit(cube.fold)(positions))
    assert 0 <= points.min() < 1e-7 and 1 - 1e-7 < points.max() <= 1
    inside = (positions > margin) & (positions < 1 - margin)
    np.testing.assert_array_equal(points[inside], positions[inside])
    assert np.abs(np.diff(points, 2)).max() < 1.01 * 1e-4**2 / (2 * margin)
    again = jax.jit(lambda x: cube.fold(cube.unfold(x)))(points)
    np.testing.assert_allclose(again, points, atol=1e-15)


@pytest.mark.parametrize("p", [1, 2, 7])
def test_rotations_are_orthogonal_and_put_the_step_on_the_first_axis(p):
    rng = np.random.default_rng(p)
    draws, lead = rng.random((2, p)), rng.normal(size=p)
    for aligned in (False, True):
        turn = np.asarray(jax.jit(ellipsoid.Rotation.random)(draws, lead, aligned).of(jnp.eye(p)))
        np.testing.assert_allclose(turn @ turn.T, np.eye(p), atol=1e-14)
    assert abs((turn @ lead)[0]) == pytest.approx(np.linalg.norm(lead))


@pytest.mark.parametrize("p", [1, 3, 6])
def test_the_fit_recovers_a_quadratic_and_skips_empty_places(p):
    rng = np.random.default_rng(p)
    root, tilt, z = rng.normal(size=(p, p)), rng.normal(size=p), rng.normal(size=(60, p)) / p
    hessian = root + root.T
    values = np.where(np.arange(60) % 9, 7 + z @ tilt + np.sum(z @ hessian * z, 1) / 2, np.inf)
    model = memory.Quadratic(jnp.array(7.0), jnp.zeros(p), jnp.zeros((p, p)))
    for _ in range(8):
        model = jax.jit(memory.fit)(values, z, model, jnp.array(0.0))[0]
    np.testing.assert_allclose(model.slopes, tilt, atol=1e-6)
    np.testing.assert_allclose(model.hessian, hessian, atol=1e-5)


def test_the_fit_is_least_certain_across_its_points():
    z = np.random.default_rng(0).normal(size=(20, 3)) * [1, 1e-4, 1]
    old = memory.Quadratic(jnp.array(0.0), jnp.ones(3), jnp.eye(3))
    covariance = jax.jit(memory.fit)(z.sum(axis=1), z, old, jnp.array(0.0))[1]
    assert covariance.worst > 10 and abs(covariance.directions[0, 1]) > 0.999


def test_a_bounded_step_keeps_its_limits_and_gains_most_of_what_scipy_finds():
    rng, shares = np.random.default_rng(0), []
    for _ in range(30):
        arms, root, tilt = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), rng.normal(size=4)
        lower, upper = rng.random((2, 4)) * (rng.random((2, 4)) < 0.8) * [[-1], [1]] + [[0], [0.01]]
        hessian = root @ root.T / 4

        def rise(z, tilt=tilt, hessian=hessian):
            return z @ (tilt + hessian @ z / 2)

        model, gradient = memory.Quadratic(0.0, tilt, hessian), np.linalg.solve(arms, tilt)
        z = np.asarray(jax.jit(bounded_step.walk)(model, arms, gradient, lower, upper).step)
        assert z @ z <= 1 + 1e-12 and (lower - 1e-12 <= z @ arms).all()
        assert (z @ arms <= upper + 1e-12).all()
        limits = optimize.LinearConstraint(arms.T, lower, upper)
        ball = optimize.NonlinearConstraint(lambda z: z @ z, -np.inf, 1)
        shares.append(rise(z) / optimize.minimize(rise, 0 * z, constraints=[limits, ball]).fun)
    assert min(shares) > 0 and np.median(shares) > 0.99


def test_the_edge_lies_between_failures_and_successes_unless_they_are_mixed():
    rng, normal, every = np.random.default_rng(0), np.array([0.6, 0, -0.8]), np.ones(40, bool)
    z = rng.normal(size=(400, 3))
    worked, failed = (z[sign * (z @ normal + 0.2) > 0][:40] for sign in (1, -1))
    found = jax.jit(edge.find)(worked, every, failed, every)
    assert found.normal @ normal > 0.98 and (found.level + failed @ found.normal < 0).all()
    assert jax.jit(edge.find)(z[:40], every, z[40:80], every).level > 1


@pytest.mark.parametrize("walled", [False, True])
@pytest.mark.parametrize("center", [[0.3, 0.4, 0.2], [0, 1, 0], [0.5, 0.25, 0.25]])
def test_a_design_keeps_its_limits_and_gives_the_exact_slopes_of_a_quadratic(center, walled):
    walls = Walls(-np.ones((1, 3)), -np.ones(1), np.full(3, 0.2)) if walled else None
    center, rng = jnp.array(center, float), np.random.default_rng(0)
    room, hessian = region.Region.of(Setting(walls=walls), center), rng.normal(size=(3, 3))
    points = np.asarray(slopes.design(center, jnp.full(3, 0.05), room))
    assert (points >= 0).all() and (points <= 1).all()
    assert not walled or points.sum(axis=1).max() <= 1 + 1e-15
    table = np.sum(points @ hessian * points, axis=1, keepdims=True)
    found = slopes.measure(points, np.ones(7, bool), table, walls)
    np.testing.assert_allclose(found.slopes[:, 0], (hessian + hessian.T) @ center, atol=1e-11)


@pytest.mark.parametrize("p", [3, 9])
def test_a_designed_step_solves_its_quadratic_program_as_slsqp_does(p):
    rng, equal = np.random.default_rng(p), np.array([False, False, False, True])
    solve = jax.jit(lambda *problem: step.solve(*problem, equal, jnp.zeros(4)))
    for _ in range(20):
        root, gradient, normals = (
            rng.normal(size=(p, p)),
            rng.normal(size=p),
            rng.normal(size=(4, p)),
        )
        hessian, (lower, upper) = root @ root.T + np.eye(p) / 10, rng.random((2, p)) * [[-1], [1]]
        normals[1] = 2 * normals[0]  # A redundant row.
        levels = rng.random(4) * ~equal / 3 - normals @ rng.uniform(lower, upper)
        expected = optimize.minimize(
            lambda s, g=gradient, h=hessian: s @ (g + h @ s / 2),
            np.zeros(p),
            bounds=optimize.Bounds(lower, upper),
            constraints=[
                optimize.LinearConstraint(normals[:3], -levels[:3]),
                optimize.LinearConstraint(normals[3], -levels[3], -levels[3]),
            ],
            tol=1e-14,
        )
        found = solve(gradient, hessian, lower, upper, normals, levels)
        np.testing.assert_allclose(found.step, expected.x, atol=1e-4)


@pytest.mark.parametrize("p", [4, 10])
def test_each_program_of_a_nested_vmap_has_the_solution_of_bounded_least_squares(p):
    rng = np.random.default_rng(p)
    # The sizes of the sides make some programs take no pivot, and others many.
    roots, sides = rng.normal(size=(3, 2 * p, p)), rng.normal(size=(p, 2 * p))
    sides, limit = sides * np.geomspace(0.01, 10, p)[:, None], np.full(p, 0.3)

    def solve(root, side):
        return pivoting.solve_boxed(root.T @ root, -root.T @ side, -limit, limit, p)

    found = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(roots, sides)
    expected = [[optimize.lsq_linear(a, b, (-0.3, 0.3), "bvls").x for b in sides] for a in roots]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_quantiles_are_midranks():
    values = np.array([3.0, 1.0, np.inf, 3.0, -2.0, np.inf, 3.0])
    expected = (stats.rankdata(values) - 0.5) / len(values)
    np.testing.assert_allclose(jax.jit(design.quantiles)(values), expected)


def test_a_long_steps_secant_update_is_bfgs():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5))
    hessian, move, before = np.eye(5) + root @ root.T, 1e5 * rng.normal(size=5), rng.normal(size=5)
    change = hessian @ move
    decrease = -(before @ move + change @ move / 2)
    axis, pull = jax.jit(descent.secant)(move, before, before + change, decrease)
    arms = np.eye(5) + np.outer(pull, axis)
    bfgs = np.eye(5) - np.outer(move, move) / (move @ move)
    bfgs += np.outer(change, change) / (change @ move)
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
        np.testing.assert_allclose(gradient, hessian @ (state.search.base - best), atol=1e-9)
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
