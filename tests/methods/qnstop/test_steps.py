"""Seeded properties of each step of an iteration."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from qnstop_jax.methods import penalties
from qnstop_jax.methods.qnstop import design, regression, secant, shape, thinning, trust_region

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def each(function, *stacks):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*stacks))


def symmetric(rng, eigenvalues):
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * eigenvalues @ basis.T, basis


@pytest.mark.parametrize("p", [1, 2, 9])
def test_points_are_uniform_in_the_ball_before_thinning(p):
    points = np.asarray(
        jax.jit(design.uniform_in_ball, static_argnums=(1, 2))(jax.random.key(p), 20_000, p)
    )
    assert stats.kstest(np.linalg.norm(points, axis=1) ** p, "uniform").pvalue > 0.001
    # Along any direction, a uniform ball has a beta distribution.
    along = (points @ np.ones(p) / np.sqrt(p) + 1) / 2
    assert stats.kstest(along, stats.beta((p + 1) / 2, (p + 1) / 2).cdf).pvalue > 0.001


@pytest.mark.parametrize(("count", "p"), [(7, 1), (30, 2), (30, 9), (30, 20), (300, 20)])
def test_thinning_keeps_the_points_farthest_from_earlier_ones(count, p):
    stack = np.random.default_rng(p).normal(size=(3, count, p))
    for points, kept in zip(stack, each(lambda x: thinning.thin(x, 6), stack), strict=True):
        gaps = [np.linalg.norm(points[:i] - points[i], axis=1).min() for i in range(1, count)]
        np.testing.assert_array_equal(kept, points[np.argsort([np.inf, *gaps])[::-1][:6]])
    assert pdist(kept).min() > pdist(points).min()


@pytest.mark.parametrize("p", [2, 20])
def test_the_gradient_of_a_plane_is_exact_despite_failed_sites(p):
    rng = np.random.default_rng(p)
    sites, slopes = rng.random((20, 2 * p + 4, p)), rng.normal(size=(20, p))
    values = 5 + np.einsum("snp,sp->sn", sites, slopes)
    values[:, :3] = np.nan, -np.inf, 1e20
    fit = each(lambda s, v: regression.least_squares(s, v, penalties.usable(v)), sites, values)
    np.testing.assert_allclose(fit.gradient, slopes, atol=1e-10)
    assert not fit.inexact.any()


@pytest.mark.parametrize("p", [2, 5, 11, 20])
def test_the_step_meets_the_optimality_conditions(p):
    rng, problems = np.random.default_rng(p), []
    for kind in ["definite", "indefinite", "hard", "nearly hard", "flat", "no gradient"] * 10:
        eigenvalues = np.sort(rng.normal(size=p)) * 10.0 ** rng.integers(-2, 3)
        eigenvalues = np.abs(eigenvalues) if kind == "definite" else eigenvalues * (kind != "flat")
        slopes = rng.normal(size=p) * (kind != "no gradient")
        if "hard" in kind:
            eigenvalues[0] = -2 * np.abs(eigenvalues).max()
            slopes *= 1e-3 * abs(eigenvalues[0])
            slopes[0] *= 1e-7 * (kind == "nearly hard")
        ball_hessian, basis = symmetric(rng, eigenvalues)
        metric = symmetric(rng, rng.uniform(0.3, 6, p))[0]
        root = np.linalg.cholesky(metric)
        whitener = np.linalg.inv(root).astype(shape.working_type(p, float))
        sizes = 10 ** rng.uniform(-1, 1.5), rng.exponential()
        problems.append(
            (root @ basis @ slopes, root @ ball_hessian @ root.T, metric, whitener, *sizes)
        )
    steps, mus = each(trust_region.step_in_ellipsoid, *map(np.array, zip(*problems, strict=True)))
    assert (mus == 0).any() and (mus > 0).any()
    for (g, h, w, _, radius, _), step, mu in zip(problems, steps, mus, strict=True):
        scale, length = np.abs(h).max() + mu + 1e-20, np.sqrt(step @ w @ step)
        assert mu >= 0 and length <= radius * (1 + 1e-8)
        assert np.abs((h + mu * w) @ step + g).max() <= 1e-8 * scale * radius
        assert mu * (radius - length) <= 1e-8 * scale * radius
        assert np.linalg.eigvalsh(h + mu * w)[0] >= -1e-8 * scale


def test_bfgs_meets_the_secant_equation_and_skips_a_null_step():
    rng = np.random.default_rng(0)
    hessians = np.array([symmetric(rng, rng.normal(size=4))[0] for _ in range(30)])
    steps, changes = rng.normal(size=(2, 30, 4))
    steps[0] = 0
    updated = each(secant.bfgs, hessians, steps, changes)
    np.testing.assert_array_equal(updated[0], hessians[0])
    np.testing.assert_allclose(np.einsum("sij,sj->si", updated, steps)[1:], changes[1:], atol=1e-9)


def test_the_sr1_change_is_at_most_eta_and_the_best_of_that_size():
    rng = np.random.default_rng(0)
    steps, changes = rng.normal(size=(2, 60, 2))
    etas = np.append(0, 10 ** rng.uniform(-2, 1.5, 59))
    updates = each(secant.bounded_sr1, np.zeros((60, 2, 2)), steps, changes, etas)
    for update, s, z, eta in zip(updates, steps, changes, etas, strict=True):
        assert np.linalg.norm(update, 2) <= eta * (1 + 1e-12)
        units = np.array([f(np.linspace(0, np.pi, 2000)) for f in (np.cos, np.sin)]).T
        tried = eta * units * (units @ s)[:, None]
        best = min(np.linalg.norm(z - sign * tried, axis=1).min() for sign in (1, -1))
        assert np.linalg.norm(z - update @ s) <= best + 1e-9


def published_shape(curvature, information, gamma_v, gamma_w):
    def raised(matrix, gamma):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, values[-1] / gamma) @ vectors.T

    w = raised(
        curvature @ np.linalg.inv(raised(np.linalg.inv(information), gamma_v)) @ curvature, gamma_w
    )
    return w / np.exp(np.linalg.slogdet(w)[1] / len(w))


@pytest.mark.parametrize(("p", "rule"), [(2, "clip"), (11, "clip"), (20, "clip"), (40, "shift")])
def test_the_shape_has_determinant_one_and_bounded_eigenvalues(p, rule):
    rng = np.random.default_rng(p)
    curvatures = np.array(
        [symmetric(rng, 10 ** rng.uniform(k, k + 3, p))[0] for k in range(-18, 18, 3)]
    )
    curvatures[0] = symmetric(rng, np.arange(p) % 2)[0]
    sites = rng.normal(size=(12, 2 * p, p))
    information, gammas = sites.swapaxes(1, 2) @ sites, np.tile([20.0, 1, 4], 4)
    shapes, whiteners = each(
        lambda m, f, gamma: shape.next_shape(m, f, 20.0, gamma, rule),
        *(curvatures, np.linalg.cholesky(information), gammas),
    )
    for m, info, gamma, w, t in zip(
        curvatures, information, gammas, shapes, whiteners, strict=True
    ):
        eigenvalues = np.linalg.eigvalsh(w)
        assert np.prod(eigenvalues) == pytest.approx(1, rel=1e-4)
        assert 0 < eigenvalues[-1] <= eigenvalues[0] * gamma * (1 + 1e-4)
        np.testing.assert_allclose(t @ w @ t.T, np.eye(p), atol=2e-5)
        expected = published_shape(m, info, 20, gamma)
        assert np.linalg.norm(w - expected) <= (1e-4 if rule == "clip" else 0.3) * np.linalg.norm(w)


def test_projections_land_in_the_cube_where_they_should():
    points = np.array([[1.25, -0.5], [0.25, 0.75], [2.5, 0.5], [1.5, 1.0]])
    np.testing.assert_allclose(
        design.reflect(points), [[0.75, 0.5], [0.25, 0.75], [0.5, 0.5], [0.5, 1]]
    )
    np.testing.assert_allclose(
        design.pull_radially(points), [[0.875, 0], [0.25, 0.75], [1, 0.5], [1, 0.75]]
    )
