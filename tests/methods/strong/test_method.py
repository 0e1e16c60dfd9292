import numpy as np
import pytest

import qnstop_jax as qn

WIDTHS = np.array([20.0, 400.0])
HESSIAN = np.array([[3.0, 1.0], [1.0, 2.0]])


def user(u):
    return (u - 0.5) * WIDTHS


def bowl(u):
    return (user(u) - [4, 3]) @ HESSIAN @ (user(u) - [4, 3]) / 2


@pytest.fixture
def strong(by_hand):
    def begin(radius=2.0, **options):
        method = qn.STRONG(radius=radius, threshold=1.2, **options)
        return by_hand(method, [0.5, 0.5], widths=WIDTHS, noisy=True)

    return begin


def test_stage_one_steps_one_radius_downhill_in_the_users_units(strong):
    search = strong()
    points = search.run_until(lambda state: state.iteration == 1, lambda u: user(u) @ [3, -4])
    assert set(np.linalg.norm(user(points), axis=1).round(9)) == {0, 2}
    np.testing.assert_allclose(user(search.center), [-1.2, 1.6])
    assert float(search.state.trust_radius) == pytest.approx(2 * 1.11)


def test_a_trial_that_fails_the_ratio_test_shrinks_the_region(strong):
    search = strong()
    search.run_until(lambda state: state.iteration == 1, lambda u: sum((user(u) - 0.1) ** 2))
    np.testing.assert_array_equal(search.center, 0.5)
    assert float(search.state.trust_radius) == pytest.approx(2 * 0.9)


@pytest.mark.parametrize(("scatter", "moves"), [(0.0, True), (50.0, False)])
def test_a_reduction_within_the_noise_fails_the_welch_test(strong, scatter, moves):
    def slope(u):
        return -user(u)[0]

    search, calls = strong(alpha=0.1), {}
    search.run_until(lambda state: state.phase.testing, slope)

    def scattered(u):
        calls[tuple(u)] = calls.get(tuple(u), 0) + 1
        return slope(u) + scatter * {1: 1, 2: -1}.get(calls[tuple(u)], 0)

    search.run_until(lambda state: state.iteration == 1, scattered)
    assert (search.center[0] > 0.5) == moves


def test_stage_two_recovers_a_quadratic(strong):
    search = strong(radius=1.0)
    search.run_until(lambda state: state.phase.testing, bowl)
    gradient, hessian = map(np.asarray, search.state.model)
    np.testing.assert_allclose(gradient / WIDTHS, HESSIAN @ [-4, -3])
    np.testing.assert_allclose(hessian / np.outer(WIDTHS, WIDTHS), HESSIAN)


def test_the_inner_loop_grows_its_samples_and_then_resumes_the_radius(strong):
    def cone(u):
        return np.linalg.norm(user(u))

    search, sizes = strong(radius=1.0), []
    for inner in (1, 2, 3):
        points = search.run_until(lambda state: state.phase.testing, cone)
        assert np.linalg.norm(user(points), axis=1).max() == pytest.approx(0.9 ** (inner - 1))
        least = int(search.state.totals[1][search.state.totals[1] > 0].min())
        search.run_until(lambda state, inner=inner: state.inner == inner, lambda u: 5 * cone(u))
        sizes.append((least, int(search.state.at_trial.size)))
    # Both grow by ⌈1/γ₁⁴⌉ + 1 = ⌈1/γ₁²⌉ + 1 = 3, and fill up their last batch of four.
    excess = np.array(sizes) - [(2, 3), (6, 9), (18, 27)]
    assert ((excess >= 0) & (excess < 4)).all()

    search.run_until(lambda state: state.inner == 0, lambda u: -100 * user(u)[0])
    assert search.center[0] > 0.5
    assert float(search.state.trust_radius) == 1


def test_supplied_gradients_and_bfgs_solve_a_noisy_quadratic_with_the_cauchy_step(strong):
    rng = np.random.default_rng(0)
    search = strong(radius=0.5, gradient="autodiff", step="cauchy")
    search.run(
        lambda u: bowl(u) + 0.001 * rng.normal(),
        150,
        gradients=lambda u: (HESSIAN @ (user(u) - [4, 3]) + 0.001 * rng.normal(size=2)) * WIDTHS,
    )
    np.testing.assert_allclose(user(search.center), [4, 3], atol=0.02)
    curvatures = np.linalg.eigvalsh(search.state.model.hessian / np.outer(WIDTHS, WIDTHS))
    assert 0.5 < curvatures[0] <= curvatures[1] < 8


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_undeclared_noise_is_found_and_only_then_replicated(by_hand, sigma):
    rng = np.random.default_rng(0)
    search = by_hand(qn.STRONG(hessian="bfgs"), [0.5, 0.5], widths=WIDTHS)
    search.run_until(lambda state: state.iteration == 1, lambda u: bowl(u) + sigma * rng.normal())
    assert bool(search.state.varied) == (search.state.at_trial.size >= 3) == (sigma > 0)


def test_bfgs_on_regression_gradients_solves_a_quadratic(by_hand):
    search = by_hand(qn.STRONG(hessian="bfgs"), [0.5, 0.5], widths=WIDTHS)
    search.run(bowl, 100)
    np.testing.assert_allclose(user(search.center), [4, 3], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 0}, "radius must be greater than 0"),
        ({"replications": 1}, "replications must be an integer of at least 2"),
        ({"eta0": 0.5, "eta1": 0.3}, "eta1 must be at least 0.5"),
        ({"gamma1": 1.0}, "gamma1 must be less than 1"),
        ({"step": "dogleg"}, "step must be one of"),
        ({"gradient": "autodiff", "hessian": "regression"}, "needs a design"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qn.STRONG(**options)
