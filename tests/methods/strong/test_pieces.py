import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from qnstop_jax.methods.quadratic import Quadratic, coefficient_count
from qnstop_jax.methods.strong import designs, step
from qnstop_jax.methods.strong.samples import Sample, welch_p_value

pytestmark = pytest.mark.usefixtures("lenient")

DIMENSIONS = [1, 2, 3, 6, 7, 8, 14, 17]


def interactions(design):
    pairs = list(itertools.combinations(design.T, 2))
    return np.reshape([a * b for a, b in pairs], (len(pairs), len(design))).T


def assert_orthogonal(columns):
    gram = columns.T @ columns
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-12)
    np.testing.assert_allclose(columns.sum(axis=0), 0, atol=1e-12)


@pytest.mark.parametrize("p", DIMENSIONS)
def test_screening_design_is_small_orthogonal_and_on_the_sphere(p):
    design = designs.screening(p)
    assert p < len(design) <= max(4, 2 * p)
    assert_orthogonal(design)
    np.testing.assert_allclose(np.linalg.norm(design, axis=1), 1)


@pytest.mark.parametrize("p", DIMENSIONS)
def test_folded_design_keeps_interactions_out_of_the_slopes(p):
    design = designs.folded(p)
    assert np.linalg.matrix_rank(design) == p
    np.testing.assert_allclose(design.T @ interactions(design), 0, atol=1e-12)


@pytest.mark.parametrize("p", DIMENSIONS)
def test_central_composite_design_determines_a_quadratic(p):
    design = designs.central_composite(p)
    effects = np.hstack([design, interactions(design)])
    assert_orthogonal(effects)
    terms = np.hstack([np.ones((len(design), 1)), effects, design**2])
    assert np.linalg.matrix_rank(terms) == coefficient_count(p)


def test_welch_test_agrees_with_scipy_on_samples_that_came_in_batches():
    @jax.jit
    def p_value(old, new, margin):
        def gather(batches):
            sample = Sample.empty(batches[0])
            for batch in batches:
                sample = sample.add(np.ones(len(batch), bool), batch, None)
            return sample

        return welch_p_value(gather(old), gather(new), margin)

    rng = np.random.default_rng(0)
    for shift, margin in [(1.0, 0.0), (1.0, 0.7), (-0.5, 0.1), (5.0, 0.0)]:
        old, new = rng.normal(1e4 + shift, 2, (3, 4)), rng.normal(1e4, 0.5, (2, 3))
        old[1, 2] = np.nan
        expected = stats.ttest_ind(
            old[np.isfinite(old)] - margin, new.ravel(), equal_var=False, alternative="greater"
        )
        with jax.enable_x64():
            assert float(p_value(old, new, margin)) == pytest.approx(expected.pvalue, rel=1e-6)


def test_cauchy_point_is_lowest_on_its_ray_and_the_exact_point_is_no_higher():
    @jax.jit
    def solve(model):
        points = (f(model, 1.0, lambda s: s) for f in (step.cauchy_point, step.exact_point))
        return *map(model.change, points), step.sufficient_reduction(model, 1.0, True)

    rng = np.random.default_rng(1)
    for shift in np.linspace(-3, 12, 12):
        gradient, root = rng.normal(size=3), rng.normal(size=(3, 3))
        hessian = root + root.T + shift * np.eye(3)
        with jax.enable_x64():
            cauchy, exact, zeta = map(float, solve(Quadratic(gradient, hessian)))
        slope = np.linalg.norm(gradient)
        bend = gradient @ hessian @ gradient / slope**2
        on_ray = optimize.minimize_scalar(
            np.polynomial.Polynomial([0, -slope, bend / 2]), bounds=(0, 1), options={"xatol": 1e-9}
        )
        assert cauchy == pytest.approx(on_ray.fun, abs=1e-6)
        assert exact - 1e-12 <= cauchy <= -zeta < 0
