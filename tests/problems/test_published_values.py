"""The closed-form problems against their papers' figures and against literal formulas."""

import itertools

import numpy as np
import pytest
from scipy import optimize

from qnstop_jax import problems
from qnstop_jax.problems import dual


def random_points(problem, count):
    return np.random.default_rng(0).uniform(*problem.box, (count, problem.dimension))


def test_griewank():
    x = np.array([3.0, -7.0, 11.0])
    expected = 1 + x @ x / 500 - np.prod(np.cos(x / np.sqrt([1, 2, 3])))
    assert problems.griewank(3).true_value(x) == pytest.approx(expected)


def test_rosenbrock_is_scipys():
    problem = problems.rosenbrock(5)
    points = random_points(problem, 10)
    np.testing.assert_allclose(problem.true_value(points), optimize.rosen(points.T))


def test_shubert_has_18_global_minima():
    problem = problems.shubert()
    assert problem.minimum == pytest.approx(-186.7309, abs=5e-5)
    # One factor is at its least and the other at its greatest, and each has period 2π.
    shifted = [x + 2 * np.pi * np.arange(-3, 4) for x in problem.minimizer]
    pairs = [p for p in itertools.product(*shifted) if np.abs(p).max() <= 10]
    minimizers = np.vstack([pairs, np.fliplr(pairs)])
    assert len(minimizers) == 18
    np.testing.assert_allclose(problem.true_value(minimizers), problem.minimum)


def test_quasi_sinusoid():
    problem = problems.quasi_sinusoid()
    values = problem.true_value([[0.177, 0.177], [-0.3, -0.3], [0.177, 0.036]])
    np.testing.assert_allclose(values, [0.060, 0.346, 0.074], atol=5e-4)
    line = problems.quasi_sinusoid(1)
    assert line.true_value(np.linspace(-1, 1, 2001)[:, None]).min() >= line.minimum


def test_quadratic_dual_is_the_kronecker_formula():
    problem = problems.quadratic_dual()
    b, f = np.kron(np.eye(19), dual._B), np.tile(dual._F, 19)
    points = random_points(problem, 5)
    expected = (points**2).sum(axis=1) / 2 - np.abs(f + points @ b).sum(axis=1)
    np.testing.assert_allclose(problem.true_value(points), expected)
    assert problem.dimension == 57
    assert problem.minimum == pytest.approx(-1866.01, abs=5e-3)


def test_no_piece_of_the_quadratic_dual_goes_below_its_minimum():
    # For fixed signs s of the kinks, the quadratic is least at Bs.
    block = problems.quadratic_dual(1)
    signs = np.array(list(itertools.product([-1, 1], repeat=10)))
    assert block.true_value(signs @ dual._B.T).min() == pytest.approx(block.minimum)


def printed_reflection(x):
    gamma, kappa = x.reshape(2, -1)
    n, total = len(gamma), 0
    for omega in np.linspace(0.09091, 0.9091, n):
        row = np.array([28.14776, gamma[0]])
        for this, following, stiffness in zip(gamma, [*gamma[1:], 1], kappa, strict=True):
            plus, minus = np.exp(2j * this * omega / n / stiffness) + np.array([1, -1])
            row = row @ [[this * plus, following * minus], [this * minus, following * plus]]
        total += abs(row @ [-1, 1] / (row @ [1, 1])) ** 2
    return total


def test_wave_annihilation_is_the_printed_matrix_product():
    problem = problems.wave_annihilation()
    points = random_points(problem, 5)
    expected = [printed_reflection(x) for x in points]
    np.testing.assert_allclose(problem.true_value(points), expected, rtol=1e-9)


def test_a_coating_of_water_reflects_like_bare_steel():
    fresnel = (28.14776 - 1) / (28.14776 + 1)
    assert problems.wave_annihilation().true_value(np.ones(56)) == pytest.approx(28 * fresnel**2)


@pytest.mark.parametrize(
    ("number", "x", "value"),
    [
        (1, [2, 3], 100 * (2 - 9) ** 2 + 1),
        # Moré, Garbow and Hillstrom (1981): the standard starts, and a local minimum.
        (7, [0.5, -2], 400.5),
        (9, [11.4128, -0.8968] * 3, 3 * 48.9842),
        (13, [1, 1], 14.203125),
        (17, [1, 1] * 7, 7 * 14.203125),
        (22, [20] * 6, 2400),
    ],
)
def test_strong_functions(number, x, value):
    assert problems.strong_scenario(number).true_value(x) == pytest.approx(value, rel=1e-5)


def test_strong_dimensions_follow_table_1():
    sizes = [problems.strong_scenario(n).dimension for n in range(1, 25)]
    assert sizes == [2, 2, 6, 6, 14, 14] * 4
