import numpy as np
import pytest

import qnstop_jax as qn

WEIGHTS = np.array([1.0, 400.0])


def bowl(u):
    return WEIGHTS @ (u - 0.5) ** 2


@pytest.fixture
def annealing(by_hand):
    def begin(neighborhood, **options):
        options = {"temperature": 0.002, "rounds": 1e6, **options}
        method = qn.Annealing(chains=64, sweeps=10, neighborhood=neighborhood, **options)
        return by_hand(method, [0.6, 0.6], noisy=False)

    return begin


def test_independent_chains_sample_boltzmanns_distribution_at_half_acceptance(annealing):
    search = annealing("independent")
    search.run(bowl, 300)
    visited = []
    for _ in range(600):
        search.step(bowl)
        visited.append(np.asarray(search.state.points))
    np.testing.assert_allclose(np.var(visited, axis=(0, 1)), 0.002 / (2 * WEIGHTS), rtol=0.1)
    # Each variable has its turn at every second move.
    accepted = 2 * np.mean(np.diff(visited, axis=0) != 0, axis=(0, 1))
    np.testing.assert_allclose(accepted, 0.5, atol=0.08)
    assert len(np.unique(visited[-1], axis=0)) == 64


def test_span_gathers_its_chains_at_the_lowest_and_shares_one_neighborhood(annealing):
    search = annealing("shared")
    search.run(bowl, 20)
    before = np.asarray(search.state.points)
    assert len(np.unique(before, axis=0)) > 32
    search.step(lambda u: np.nan)
    assert (np.asarray(search.state.points) == min(before, key=bowl)).all()
    search.run(bowl, 300)
    wide, narrow = np.unique(search.state.neighborhoods, axis=0).squeeze()
    assert 10 < wide / narrow < 40


def test_the_temperature_falls_by_the_cooling_factor_after_its_rounds(annealing):
    search = annealing("shared", temperature=5000.0, rounds=2.0)
    search.run_until(lambda state: state.round == 7, bowl)
    assert float(search.state.temperature) == pytest.approx(5000 * 0.85**3)


def test_a_small_neighborhood_ends_the_search(annealing):
    search = annealing("shared", rounds=0.1, min_radius=1e-4)
    search.run_until(lambda _: search.status == qn.Status.MIN_RADIUS, bowl)
    np.testing.assert_allclose(search.center, 0.5, atol=1e-4)


def test_the_default_schedule_ignores_the_objectives_scale_and_leaves_local_minima(by_hand):
    def rastrigin(u):
        return np.sum((10 * u - 3) ** 2 - 10 * np.cos(2 * np.pi * (10 * u - 3)))

    ends = []
    for scale in (2.0**-40, 2.0**40):
        search = by_hand(qn.Annealing(), [0.8, 0.8], noisy=False, max_evals=4000.0)
        search.run(lambda u, scale=scale: scale * rastrigin(u), 1000)
        ends.append(search.center)
    np.testing.assert_array_equal(*ends)
    # The start's own basin is 50 above the global minimum of -20, and the second best is 1 above.
    assert rastrigin(ends[0]) < -18


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cooling": 1.0}, "cooling must be less than 1"),
        ({"chains": 0}, "chains must be an integer of at least 1"),
        ({"neighborhood": "span"}, "neighborhood must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qn.Annealing(**options)
