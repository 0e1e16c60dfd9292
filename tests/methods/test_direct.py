import itertools

import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn
from qnstop_jax.methods.direct.partition import potentially_optimal


def rippled(dimension, seed=0):
    rng = np.random.default_rng(seed)
    matrix, center = rng.normal(size=(dimension, dimension)), rng.random(dimension)
    return lambda x: np.sum((matrix @ (x - center)) ** 2) + np.sin(9 * x @ matrix[0]) + 3


def batches(fun, bounds, x0=None, **options):
    optimizer, found = qn.Optimizer(bounds, x0, **options), []
    while not optimizer.done:
        found.append(optimizer.ask())
        optimizer.tell([fun(x) for x in found[-1]])
    return found


def as_set(points):
    return {tuple(point) for point in np.round(points, 9).tolist()}


def textbook_direct(fun, dimension, epsilon):
    """Yield each iteration's points, straight from Jones's definitions, with every box stored."""
    middle = np.full(dimension, 0.5)
    boxes = [(fun(middle), middle, np.ones(dimension))]
    while True:
        values = np.array([value for value, _, _ in boxes])
        sizes = np.array([np.linalg.norm(sides) for _, _, sides in boxes]).round(13)
        goal, kept, points = values.min() - epsilon * abs(values.min()), [], []
        for value, center, sides in boxes:
            gaps = sizes - np.linalg.norm(sides).round(13)
            slopes = (values - value) / np.where(gaps, gaps, np.nan)
            low, high = slopes[gaps < 0].max(initial=0), slopes[gaps > 0].min(initial=np.inf)
            promising = value - high * np.linalg.norm(sides) <= goal
            if not (value == values[gaps == 0].min() and low <= high and high > 0 and promising):
                kept.append((value, center, sides))
                continue
            steps = np.diag(sides / 3)[np.isclose(sides, sides.max(), atol=0)]
            for step in sorted(steps, key=lambda s: min(fun(center - s), fun(center + s))):
                sides = np.where(step > 0, step, sides)
                kept += [(fun(x), x, sides) for x in (center - step, center + step)]
                points += [center - step, center + step]
            kept.append((value, center, sides))
        boxes = kept
        yield points


@pytest.mark.parametrize(("dimension", "epsilon"), [(1, 1e-4), (2, 0.0), (3, 1e-4), (5, 1e-2)])
def test_each_batch_is_an_iteration_of_the_textbook_algorithm(dimension, epsilon):
    fun = rippled(dimension)
    found = batches(fun, [(0, 1)] * dimension, method=qn.Direct(epsilon), max_iters=14)
    assert len(found) == 15
    for ours, theirs in zip(found[1:], textbook_direct(fun, dimension, epsilon), strict=False):
        assert as_set(ours) == as_set(theirs)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_it_finds_the_minimum_that_scipy_finds(dimension):
    fun, bounds = rippled(dimension, seed=1), [(0, 1)] * dimension
    peer = optimize.direct(fun, bounds, locally_biased=False, maxfun=1500 * dimension)
    result = qn.minimize(fun, bounds, method=qn.Direct(1e-4), max_evals=peer.nfev)
    assert result.fun == pytest.approx(peer.fun, rel=1e-3)
    np.testing.assert_allclose(result.x, peer.x, atol=0.05)


def test_the_hull_leaves_out_boxes_above_it_and_those_that_promise_too_little():
    sizes, values = [1, 2, 3, 4, 5], [0.5, 0.0, 0.1, 3.0, 4.0]
    assert potentially_optimal(sizes, values, goal=0.0) == [1, 2, 4]
    assert potentially_optimal(sizes, values, goal=-0.3) == [2, 4]


def test_the_default_leaves_a_local_minimum_that_epsilon_zero_keeps_refining():
    problem = qn.problems.shubert()
    options = {"max_evals": 5000, "dtype": "float64"}
    default, local = (
        qn.minimize(problem.fun, problem.bounds, method=method, **options).fun
        for method in (qn.Direct(), qn.Direct(epsilon=0))
    )
    assert default == pytest.approx(problem.minimum, abs=1e-6)
    assert local > problem.minimum + 1


def test_the_aggressive_switch_gives_larger_batches():
    plain, aggressive = (
        batches(rippled(3), [(0, 1)] * 3, method=qn.Direct(aggressive=flag), max_iters=12)
        for flag in (False, True)
    )
    assert len(aggressive[-1]) > 1.5 * len(plain[-1])


def test_subdomains_begin_at_their_centers_and_all_keep_searching():
    found = batches(rippled(2), [(0, 1)] * 2, method=qn.Direct(subdomains=4), max_iters=6)
    assert as_set(found[0]) == {(0.5, 0.5), *itertools.product((0.25, 0.75), repeat=2)}
    assert len(as_set(found[-1].round())) == 4


@pytest.mark.parametrize("x0", [(0.45, 0.6), (0.0, 1.0)])
def test_any_start_is_evaluated_first_and_leaves_the_whole_box_in_reach(x0):
    for corner in (0, 1):
        found = batches(
            lambda x, c=corner: abs(x - c).sum(), [(0, 1)] * 2, x0, method="direct", max_evals=500
        )
        points = np.vstack(found)
        assert tuple(points[0]) == x0
        assert abs(points - corner).sum(axis=1).min() < 1e-3


def test_ties_give_the_same_points_every_time_and_none_twice():
    first, second = (
        np.vstack(batches(lambda x: 1.0, [(0, 1)] * 2, method="direct", max_evals=81, seed=seed))
        for seed in (0, 1)
    )
    np.testing.assert_array_equal(first, second)
    assert as_set(first) == as_set(list(itertools.product((np.arange(9) + 0.5) / 9, repeat=2)))


def test_the_diameter_stop_comes_when_the_best_box_is_that_small():
    def distance(x):
        return np.linalg.norm(x - [0.3, 0.8])

    result = qn.minimize(distance, [(0, 1)] * 2, method=qn.Direct(min_diameter=1e-3))
    assert result.status == qn.Status.CONVERGED
    assert 1e-5 < result.fun < 1e-3


def test_the_convergence_stop_comes_at_the_first_small_gain():
    result = qn.minimize(rippled(2), [(0, 1)] * 2, method=qn.Direct(min_improvement=1e-4))
    best = result.history.best_value[:, 0]
    gains = -np.diff(best) / best[:-1]
    assert result.status == qn.Status.CONVERGED
    assert 0 < gains[-1] < 1e-4 <= gains[:-1][gains[:-1] > 0].min()


def test_a_box_of_integers_is_searched_to_its_end():
    table = np.random.default_rng(0).random((5, 8))
    bounds = qn.Bounds([0, 0], [4, 7], integer=True)
    result = qn.minimize(lambda x: table[int(x[0]), int(x[1])], bounds, method="direct")
    assert (result.fun, result.status) == (table.min(), qn.Status.CONVERGED)


@pytest.mark.parametrize("option", [{"epsilon": -1}, {"subdomains": 0}, {"min_diameter": np.nan}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        qn.Direct(**option)
