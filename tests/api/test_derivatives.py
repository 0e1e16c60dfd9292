"""Derivatives of an answer, against closed forms and Optimistix."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import qnstop_jax as qn

BOX = [(-2, 2)] * 2
A = np.array([0.6, -0.3])
BENDS = np.array([[3.0, 1.0], [1.0, 2.0]])
T = np.linspace(0, 4, 12)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def solve(fun, a, bounds=BOX, **options):
    return qn.solve(fun, bounds, 0, args=(a,), **{"max_evals": 400, "cheap": True} | options)


def slopes(answer, at):
    """Return the derivatives of x and of fun."""
    return jax.jacfwd(lambda a: (lambda found: (found.x, found.fun))(answer(a)))(jnp.asarray(at))


def bowl(x, a):
    return x @ BENDS @ x / 2 - a @ x


def distance(x, a):
    return jnp.sum((x - a) ** 2)


def test_both_modes_and_the_second_derivative_in_a_bowl():
    inverse, a = np.linalg.inv(BENDS), jnp.asarray(A)
    dx, dfun = slopes(lambda a: solve(bowl, a), a)
    np.testing.assert_allclose(dx, inverse, atol=1e-10)
    np.testing.assert_allclose(dfun, -inverse @ A, atol=1e-10)
    np.testing.assert_allclose(jax.jacrev(lambda a: solve(bowl, a).x)(a), inverse, atol=1e-10)
    np.testing.assert_allclose(jax.hessian(lambda a: solve(bowl, a).fun)(a), -inverse, atol=1e-10)


def test_a_bound_holds_its_variable_and_moves_it():
    # The free minimum is at (4, -2). On the bound, x[1] = (a[1] - x[0]) / 2.
    dx, dfun = slopes(lambda a: solve(bowl, a), [10.0, 0.0])
    np.testing.assert_allclose(dx, [[0, 0], [0, 0.5]], atol=1e-10)
    np.testing.assert_allclose(dfun, [-2, 1], atol=1e-10)
    dx, dfun = slopes(lambda top: solve(bowl, np.array([10.0, 0]), [(-2, top), (-2, 2)]), 2.0)
    np.testing.assert_allclose([*dx, dfun], [1, -0.5, 3 * 2 - 1 - 10], atol=1e-10)


@pytest.mark.slow
def test_in_float32_a_bound_that_is_barely_missed_does_not_hold():
    with jax.enable_x64(False):
        dx = slopes(lambda a: solve(lambda x, a: 9 + distance(x, a), a), [2.001, 1.999])[0]
    np.testing.assert_allclose(dx, np.diag([0, 1]), atol=1e-5)


@pytest.mark.slow
def test_closed_over_arrays_under_jit_and_vmap_with_a_maximum():
    def best(a):
        found = qn.solve(lambda x: -bowl(x, a), BOX, 0, max_evals=400, maximize=True)
        return found.fun + found.x[0]

    data, inverse = np.array([A, 2 * A, [10, 0]]), np.linalg.inv(BENDS)
    right = [inverse @ A + inverse[0], inverse @ (2 * A) + inverse[0], [2, -1]]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(best)))(data), right, atol=1e-9)
    total = jax.grad(lambda data: jax.jit(jax.vmap(best))(data).sum())
    np.testing.assert_allclose(total(data), right, atol=1e-9)


def in_disk(x, a):
    return qn.Response(a @ x, inequalities=1 - x @ x)


def on_circle(x, a):
    return qn.Response(a @ x, equalities=jnp.array([1.0, 2]) * (x @ x - 1))


@pytest.mark.parametrize(
    "fun, options",
    [
        (in_disk, {}),
        pytest.param(in_disk, {"tol": 1e-4}, marks=pytest.mark.slow),
        pytest.param(on_circle, {}, marks=pytest.mark.slow),
        pytest.param(
            lambda x, a: a @ x,
            {"constraints": NonlinearConstraint(lambda x: x @ x, 0.1, 1)},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_plane_is_least_where_a_curved_constraint_faces_it(fun, options):
    dx, dfun = slopes(lambda a: solve(fun, a, x0=[0.1, 0.5], **options), A)
    length = np.linalg.norm(A)
    np.testing.assert_allclose(dfun, -A / length, atol=1e-6)
    np.testing.assert_allclose(dx, (np.outer(A, A) / length**2 - np.eye(2)) / length, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lower, holds", [(1, True), (-1, False)])
def test_a_linear_constraint_projects_the_change_if_it_is_active(lower, holds):
    limit = LinearConstraint([[1, 1]], lower, 1)
    dx = slopes(lambda a: solve(distance, a, constraints=limit), A)[0]
    np.testing.assert_allclose(dx, np.eye(2) - holds / 2, atol=1e-9)


@pytest.mark.slow
def test_integers_and_pinned_variables_stay_and_logarithms_do_not_matter():
    def fun(x, a):
        return (x["n"] - 3.2 * a) ** 2 + jnp.log(x["rate"] / (a * x["n"] * x["pin"])) ** 2

    bounds = {"rate": qn.Real(1e-6, 1, log=True), "n": qn.Integer(1, 9), "pin": (1e-3, 1e-3)}
    dx, dfun = slopes(lambda a: solve(fun, a, bounds, max_evals=1000), 1.0)
    assert (dx["n"], dx["pin"]) == (0, 0)
    np.testing.assert_allclose([dx["rate"], dfun], [3e-3, 2 * 0.2 * 3.2], rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_fit_agrees_with_optimistix(dtype, lenient):
    def misses(b, y):
        return b[0] * jnp.exp(-b[1] * T) + b[2] * T**0.5 - y

    def theirs(y):
        solver = optx.LevenbergMarquardt(1e-13, 1e-13)
        x = optx.least_squares(misses, solver, jnp.array([200.0, 1, 1]), y).value
        return x, jnp.sum(misses(x, y) ** 2), misses(x, y)

    def ours(y):
        fit = qn.least_squares(misses, [200.0, 1, 1], args=(y,), max_evals=300, dtype=dtype)
        return fit.x, fit.fun, fit.residuals, fit.x_stderr

    y = 300 * np.exp(-1.3 * T) + np.random.default_rng(0).normal(0, 5, len(T))
    right = jax.jacrev(theirs)(y)
    with jax.enable_x64(dtype == "float64"):
        *found, stderr = jax.jacfwd(ours)(jnp.asarray(y))
    for one, other in zip(found, right, strict=True):
        error = (1e-7 if dtype == "float64" else 1e-3) * np.abs(other).max()
        np.testing.assert_allclose(one, other, atol=error)
    assert np.isnan(stderr).all()  # A zero would pass for its derivative.


@pytest.mark.slow
def test_under_noise_it_is_the_derivative_of_the_mean():
    def fun(x, a, key):
        return distance(x, a * (1 + 0.1 * jax.random.normal(key)))

    dx, dfun = slopes(lambda a: solve(fun, a, max_evals=4000), A)
    np.testing.assert_allclose(dx, np.eye(2), atol=0.03)
    np.testing.assert_allclose(dfun, 0.02 * A, rtol=0.3)


@pytest.mark.slow
def test_forward_mode_passes_a_while_loop_and_an_infinite_slope_in_other_data():
    def fun(x, a):
        twice = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]
        return distance(twice, a) + jnp.sum(jnp.sqrt(times)) * x[0]

    times = jnp.zeros(3)
    np.testing.assert_allclose(slopes(lambda a: solve(fun, a), A)[0], np.eye(2) / 2, atol=1e-9)


def kinked(x, a):
    return jnp.sum(jnp.abs(x - a[:2])) * a[2] + x @ x * a[3]


@pytest.mark.parametrize("weights", [(1, 0), (1, 0.1), (0.02, 0.01)])
def test_a_kink_has_no_derivative(weights):
    with pytest.raises(ValueError, match="not near a smooth minimum"):
        slopes(lambda a: solve(kinked, a), [*A, *weights])


@pytest.mark.slow
def test_in_a_compiled_batch_only_the_member_on_a_kink_is_nan():
    data = np.array([[*A, 1, 0], [*A, 0.1, 1]])
    with pytest.warns(RuntimeWarning, match="not near a smooth minimum"):
        found = np.array(jax.jit(jax.vmap(jax.grad(lambda a: solve(kinked, a).fun)))(data))
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1, :2], [0.1, -0.1], atol=1e-9)


@pytest.mark.slow
def test_a_valley_of_minima_has_the_derivative_of_its_value_alone():
    def fun(x, a):
        return (x[0] * x[1] - a) ** 2 + a**2

    with pytest.warns(RuntimeWarning, match="derivatives of x are NaN"):
        dx, dfun = slopes(lambda a: solve(fun, a, x0=[1.0, 1.5]), 0.7)
        reverse = jax.grad(lambda a: solve(fun, a, x0=[1.0, 1.5]).fun)(0.7)
    assert np.isnan(dx).all()
    np.testing.assert_allclose([dfun, reverse], 1.4, atol=1e-8)


def test_what_cannot_be_differentiated_says_why(walk):
    with pytest.raises(TypeError, match="runs on the host"):
        slopes(lambda a: solve(distance, a, method=walk, cheap=None, evaluation="host"), A)
    backward = jax.custom_vjp(jnp.sin)
    backward.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (change * jnp.cos(x),))
    with pytest.raises(TypeError, match="twice in forward mode"):
        slopes(lambda a: solve(lambda x, a: backward(x @ a), a, method=walk, cheap=None), A)


@pytest.mark.parametrize("transform", [jax.grad, jax.vmap, jax.jit])
@pytest.mark.parametrize(
    "options",
    [
        lambda a: {"fun": distance, "args": (a,)},
        lambda a: {"fun": lambda x: distance(x, a)},
        lambda a: {"fun": jnp.sum, "constraints": {"type": "ineq", "fun": lambda x: x - a}},
        lambda a: {"fun": jnp.sum, "target": a.sum()},
    ],
    ids=["args", "closed over", "in a constraint", "target"],
)
def test_a_transformed_minimize_points_to_solve(transform, options):
    with pytest.raises(TypeError, match=r"use qn\.solve"):
        transform(lambda a: qn.minimize(bounds=BOX, **options(a)).fun)(jnp.asarray(A))
