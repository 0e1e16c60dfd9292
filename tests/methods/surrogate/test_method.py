import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn


def bowl(u):
    return (u[0] - 0.6) ** 2 + 3 * (u[1] - 0.45) ** 2 + (u[0] - 0.6) * (u[1] - 0.45)


def test_one_latin_hypercube_of_six_points_solves_a_quadratic(by_hand):
    search = by_hand(qn.Surrogate(radius=0.3), [0.5, 0.5])
    center, *sites = search.step(bowl)
    np.testing.assert_array_equal(center, 0.5)
    slices = np.sort(np.floor((np.array(sites) - 0.2) / 0.1), axis=0)
    np.testing.assert_array_equal(slices.T, [range(6)] * 2)
    np.testing.assert_allclose(search.state.trial, [0.6, 0.45])


@pytest.mark.parametrize(
    ("radius", "ratio", "moves", "factor"),
    [
        (0.04, -0.5, False, 0.25),
        (0.04, 0.2, True, 0.25),
        (0.04, 0.5, True, 1),
        (0.3, 0.9, True, 1),
        (0.04, 0.9, True, 2),
    ],
)
def test_the_papers_five_cases(by_hand, radius, ratio, moves, factor):
    search = by_hand(qn.Surrogate(radius=radius), [0.5, 0.5])
    center = search.step(bowl)[0]
    trial = search.step(lambda u: bowl(center) + ratio * (bowl(u) - bowl(center)))[0]
    assert np.abs(trial - center).max() == pytest.approx(min(radius, 0.1))
    np.testing.assert_array_equal(search.center, trial if moves else center)
    assert float(search.state.radius) == pytest.approx(factor * radius)


@pytest.mark.parametrize(
    ("fun", "margins", "x0"),
    [
        (optimize.rosen, lambda x: [1 - x @ x, 5.0], [0, 0]),
        (lambda x: sum((x - [2, 1]) ** 2), lambda x: [x[1] - x[0] ** 2, 2 - sum(x)], [-2, -2]),
        (lambda x: x @ x, lambda x: [0.01 - sum((x - 1.5) ** 2), 1e6 * (x[0] - 1.45)], [0, 0]),
        (lambda x: -sum(x), lambda x: [2 - np.exp(x[0]) - np.exp(2 * x[1]), x[1] + 1], [1, 1]),
        (lambda x: x @ x, lambda x: [x[0] * x[1] - 1, x[0]], [-1.5, -1.5]),
    ],
    ids=["disc", "vertex", "small-region", "exponential", "locally-infeasible"],
)
def test_the_best_feasible_point_agrees_with_slsqp(by_hand, fun, margins, x0):
    search = by_hand(qn.Surrogate(), (np.array(x0) + 2) / 4, constraints=2)
    points = search.run(lambda u: fun(4 * u - 2), 120, constraints=lambda u: margins(4 * u - 2))
    best = min(fun(x) for x in 4 * points - 2 if min(margins(x)) >= 0)
    expected = optimize.minimize(
        fun,
        [0.7, 0.6],
        bounds=[(-2, 2)] * 2,
        constraints={"type": "ineq", "fun": margins},
        tol=1e-10,
    )
    assert best == pytest.approx(expected.fun, abs=1e-6)


def test_a_region_that_shows_only_noise_grows(by_hand):
    rng = np.random.default_rng(0)
    search = by_hand(qn.Surrogate(radius=1e-4), [0.1, 0.9], noisy=True)
    search.run(lambda u: bowl(u) + 0.01 * rng.normal(), 50)
    assert search.state.radius > 0.01
    assert bowl(search.center) < 0.01


def test_min_radius_ends_the_search(by_hand):
    search = by_hand(qn.Surrogate(min_radius=1e-3), [0.1, 0.9])
    search.run_until(lambda _: search.status == qn.Status.MIN_RADIUS, bowl)
    assert 2.5e-4 <= search.state.radius < 1e-3


def test_sizes_that_cannot_work_are_refused(by_hand):
    with pytest.raises(ValueError, match=r"design_size must be at least .* = 9"):
        by_hand(qn.Surrogate(design_size=8), np.zeros(3))
    with pytest.raises(ValueError, match="its limit is 100 variables"):
        by_hand(qn.Surrogate(), np.zeros(101))
