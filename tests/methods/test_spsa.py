import numpy as np
import optax
import pytest

import qnstop_jax as qn

WEIGHTS, MINIMIZER, START = np.array([1.0, 2.0, 3.0]), np.array([0.4, 0.5, 0.6]), [0.6, 0.3, 0.5]


def bowl(u):
    return WEIGHTS @ (u - MINIMIZER) ** 2


def test_given_gains_follow_spalls_recursion(by_hand):
    search = by_hand(qn.SPSA(a=0.1, c=0.05, stability=3.0), START)
    x, signs = np.array(START), []
    for k in range(200):
        forward, backward = search.step(bowl)
        signs.append(np.sign(forward - x))
        offset = 0.05 / (k + 1) ** 0.101 * signs[-1]
        np.testing.assert_allclose([forward, backward], [x + offset, x - offset])
        x = x - 0.1 / (k + 4) ** 0.602 * (bowl(x + offset) - bowl(x - offset)) / (2 * offset)
    np.testing.assert_allclose(search.center, x)
    np.testing.assert_allclose(np.transpose(signs) @ signs / 200, np.eye(3), atol=0.25)


def test_finite_differences_feed_an_optax_optimizer_the_gradient(lenient, by_hand):
    adam = optax.adam(0.02)
    search = by_hand(qn.SPSA(perturbation="coordinate", optimizer=adam), START)
    x = np.array(START)
    state = adam.init(x)
    for _ in range(5):
        assert len(search.step(bowl)) == 6
        step, state = adam.update(2 * WEIGHTS * (x - MINIMIZER), state)
        x = x + np.asarray(step)
    np.testing.assert_allclose(search.center, x)


def test_blocking_undoes_the_steps_of_a_gain_that_is_too_large(by_hand):
    search = by_hand(qn.SPSA(a=3.0, c=0.01, stability=0.0, blocking=True), START)
    tried, kept = [], []
    for _ in range(400):
        tried.append(bowl(search.step(bowl)[0]))
        kept.append(bowl(np.asarray(search.state.fallback)))
    assert max(tried) > 2 * bowl(START)
    assert (np.diff(kept) <= 0).all() and kept[-1] < 1e-6


def test_injected_noise_fades_at_maryak_and_chins_rate(by_hand):
    search = by_hand(qn.SPSA(a=0.1, injected_noise=0.01), np.full(400, 0.5))
    for k in range(1, 11):
        before = search.center
        search.step(lambda u: 1.0)
        expected = 0.01 / np.sqrt(k * np.log(np.log(k + np.e**np.e - 1)))
        assert np.std(search.center - before) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_calibrated_gains_follow_the_scale_of_each_variable(by_hand, scale):
    search = by_hand(qn.SPSA(), START, noisy=False)
    search.run(lambda u: scale * np.dot([1, 1e3, 1e6], (u - MINIMIZER) ** 2), 200)
    np.testing.assert_allclose(search.center, MINIMIZER, atol=1e-3)


def test_the_perturbation_widens_to_see_across_a_plateau(by_hand):
    search = by_hand(qn.SPSA(), [0.9, 0.1, 0.9], noisy=False)
    points = search.run(lambda u: np.floor(30 * bowl(u)), 200)
    assert min(map(bowl, points)) < 0.1 * bowl(points[0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"a": -1}, ValueError, "a must be greater than 0"),
        ({"perturbation": "random"}, ValueError, "perturbation must be one of"),
        ({"blocking": "yes"}, ValueError, "blocking must be True, False or None"),
        ({"optimizer": optax.adam}, TypeError, "must be an Optax optimizer"),
        ({"a": 1, "optimizer": optax.sgd(1)}, ValueError, "not both"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        qn.SPSA(**options)
