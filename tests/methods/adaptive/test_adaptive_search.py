"""Whole searches of the unit cube, many seeds at once, with objectives in NumPy."""

import jax
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.driver.hardware.compiler import cpu_options
from qnstop_jax.methods.protocol import Setting, in_setting

SEEDS = 16
P = 4
BEST = np.array([0.3, 0.62, 0.45, 0.8])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(P, P)))[0]


def _begin(method, key, x0):
    return method.ask(method.init(key, x0))


def _iterate(method, state, points, values):
    state = method.tell(state, points, values)
    return *method.ask(state), method.estimate(state), method.status(state)


begin = jax.jit(jax.vmap(_begin, (None, 0, 0)), compiler_options=cpu_options())
iterate = jax.jit(jax.vmap(_iterate, (None, 0, 0, 0)), compiler_options=cpu_options())


def search(fun, iterations, x0=(0.85,) * P, dtype=np.float64, **setting):
    """Return each seed's answer and status. Every point and state on the way must be valid."""
    budget = float(iterations * setting.get("batch_size", 2 * len(x0) + 2))
    method = in_setting(qn.AdaptiveQNSTOP(), Setting(max_evals=budget, **setting))
    with jax.enable_x64(dtype == np.float64):
        keys = jax.random.split(jax.random.key(0), SEEDS)
        points, state = begin(method, keys, np.tile(np.array(x0, dtype), (SEEDS, 1)))
        for _ in range(iterations):
            points = np.asarray(points)
            assert ((points >= 0) & (points <= 1)).all()
            values = fun(points.astype(float)).astype(dtype)
            points, state, answers, status = iterate(method, state, points, values)
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(state._replace(key=0)))
    return np.asarray(answers, float), np.asarray(status)


def sphere(x):
    return np.sum((x - BEST[: x.shape[-1]]) ** 2, axis=-1)


def ellipsoid(x):
    return ((x - BEST) @ TURN) ** 2 @ np.logspace(0, 6, P)


def rosenbrock(x):
    z = 4 * (x - BEST) + 1
    return np.sum(100 * (z[..., 1:] - z[..., :-1] ** 2) ** 2 + (1 - z[..., :-1]) ** 2, axis=-1)


def ripples(x):
    z = (x - BEST) @ TURN
    return np.sum(z**2 + 0.01 * np.abs(z) * np.sin(300 * z) ** 2, axis=-1)


def rastrigin(x):
    z = 10 * (x - BEST)
    return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z), axis=-1)


def kinks(x):
    return np.abs((x - BEST) @ TURN) @ np.logspace(0, 1, P)


def terraces(x):
    return np.sum(np.floor(40 * np.abs((x - BEST) @ TURN)), axis=-1)


def one_matters(x):
    return (x[..., 0] + x[..., 1] - 0.7) ** 2


@pytest.mark.parametrize(
    ("fun", "iterations", "gap"),
    [
        (sphere, 15, 1e-12),
        (ellipsoid, 50, 1e-10),
        (rosenbrock, 80, 1e-10),
        (ripples, 200, 1e-10),
        (rastrigin, 800, 1.0),
        (kinks, 300, 1e-6),
        (terraces, 100, 0),
        (one_matters, 60, 1e-12),
    ],
)
def test_it_solves_smooth_and_rough_functions(fun, iterations, gap):
    assert np.quantile(fun(search(fun, iterations)[0]), 0.75) <= gap


def test_scaling_by_a_power_of_two_changes_no_bit():
    for noise in (0, 0.1):

        def run(factor, noise=noise):
            rng = np.random.default_rng(0)
            return search(lambda x: factor * (ripples(x) + noise * rng.random(x.shape[:2])), 100)

        np.testing.assert_array_equal(run(2.0**40)[0], run(2.0**-40)[0])


@pytest.mark.parametrize(
    ("dtype", "factor", "shift"),
    [(np.float64, 1, 1e6), (np.float32, 1e-12, 0), (np.float32, 1, 0), (np.float32, 1e12, 0)],
)
def test_scale_shift_and_type_do_not_matter(dtype, factor, shift):
    answers, _ = search(lambda x: factor * ellipsoid(x) + shift, 100, dtype=dtype)
    assert np.abs(answers - BEST).max() < 1e-3


def test_minima_on_faces_and_in_corners_are_reached_from_the_opposite_corner():
    answers, _ = search(lambda x: x @ [1, -2, 3, -4], 60, x0=(1, 0, 1, 0))
    assert np.abs(answers - [0, 1, 0, 1]).max() < 1e-9
    answers, _ = search(lambda x: sphere(x - [0, 0, -0.9, 0.5]), 60, x0=(0, 0, 1, 0))
    assert np.abs(answers - [0.3, 0.62, 0, 1]).max() < 1e-6


def test_it_finds_the_small_part_of_the_cube_that_gives_values():
    answers, _ = search(lambda x: np.where(sphere(x) < 0.2**2, sphere(x), np.nan), 200)
    assert sphere(answers).max() < 1e-12


def test_it_follows_the_edge_of_a_failing_region():
    answers, _ = search(lambda x: np.where(x[..., 0] > 0.5, sphere(x), np.nan), 300)
    assert np.median(sphere(answers)) < 0.2**2 + 1e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_penalty_in_one_call_of_twenty_does_no_harm(dtype, noise):
    rng = np.random.default_rng(0)

    def fun(x):
        values = sphere(x) + noise * rng.normal(size=x.shape[:2])
        return np.where(rng.random(values.shape) < 0.05, 1e20, values)

    assert sphere(search(fun, 200, dtype=dtype)[0]).max() < 1e-10 + noise / 4


def test_it_converges_only_if_restarts_keep_ending_at_one_point():
    assert (search(sphere, 1200)[1] == qn.Status.CONVERGED).all()
    assert (search(lambda x: 0 * sphere(x), 200)[1] == qn.Status.CONVERGED).all()
    assert (search(lambda x: np.nan * sphere(x), 200)[1] == qn.Status.RUNNING).all()
    assert (search(rastrigin, 1200)[1] == qn.Status.RUNNING).all()


@pytest.mark.parametrize(
    ("disturb", "gap"),
    [
        (lambda f, rng: f + 0.1 * rng.normal(size=f.shape), 0.01),
        (lambda f, rng: f + 1e-8 * rng.normal(size=f.shape), 1e-8),
        (lambda f, rng: f * rng.lognormal(0, 0.3, f.shape), 1e-10),
        (lambda f, rng: f + 0.02 * rng.standard_cauchy(f.shape), 0.01),
        (lambda f, rng: 1.0 * (rng.random(f.shape) < 0.1 + 2 * f), 0.03),
    ],
    ids=["additive", "faint", "relative", "heavy-tailed", "binary"],
)
def test_it_detects_noise_and_averages_it_away(disturb, gap):
    rng = np.random.default_rng(0)
    answers, _ = search(lambda x: disturb(sphere(x), rng), 400, x0=(0.5,) * P)
    assert np.quantile(sphere(answers), 0.75) < gap


@pytest.mark.slow
def test_an_answer_at_which_the_noise_vanishes_is_kept():
    rng = np.random.default_rng(0)
    answers, status = search(lambda x: sphere(x) * rng.lognormal(0, 0.1, x.shape[:2]), 4000)
    assert (status == qn.Status.CONVERGED).all() and sphere(answers).max() < 1e-20


def test_skewed_noise_beside_a_steep_face_leads_to_the_least_mean():
    rng = np.random.default_rng(0)

    def cost(x, draws):
        return np.sum((0.01 + 20 * x) * draws + 1 / (0.01 + 20 * x), axis=-1)

    answers, _ = search(lambda x: cost(x, rng.exponential(size=x.shape)), 400, x0=(0.4,) * P)
    assert np.median(cost(answers, 1)) < 8.2 and cost(answers, 1).max() < 9


def test_common_random_numbers_hide_no_progress():
    rng = np.random.default_rng(0)

    def fun(x):
        shift, tilt = rng.normal(size=(SEEDS, 1)), rng.normal(size=(SEEDS, 1, P))
        return sphere(x) + 10 * shift + 0.05 * np.sum(tilt * x, axis=-1)

    assert sphere(search(fun, 200, common_random_numbers=True)[0]).max() < 1e-3


def test_integer_variables_do_not_stall_on_their_steps():
    steps = np.array([1 / 5, 1 / 1000, 1 / 30, 0])

    def rounded(x):
        cells = np.minimum(np.floor(x[..., :3] / steps[:3]), 1 / steps[:3] - 1)
        return np.concatenate([(cells + 0.5) * steps[:3], x[..., 3:]], axis=-1)

    def fun(x):
        return ((rounded(x) - rounded(BEST)) @ TURN) ** 2 @ np.logspace(0, 1, P)

    assert np.quantile(fun(search(fun, 200, steps=steps)[0]), 0.75) < 1e-12


MODEL = {"batch_size": 1, "search": "model"}


@pytest.mark.parametrize(
    ("fun", "evaluations", "gap"),
    [(sphere, 40, 1e-12), (ellipsoid, 100, 1e-10), (rosenbrock, 300, 1e-10), (kinks, 400, 1e-4)],
)
def test_the_model_needs_few_evaluations(fun, evaluations, gap):
    assert np.quantile(fun(search(fun, evaluations, **MODEL)[0]), 0.75) <= gap


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.slow
def test_the_model_works_at_any_scale_in_float32(factor):
    answers, _ = search(lambda x: factor * rosenbrock(x), 400, dtype=np.float32, **MODEL)
    assert np.quantile(np.abs(answers - BEST).max(axis=1), 0.75) < 1e-4


@pytest.mark.parametrize(
    ("disturb", "gap"),
    [
        (lambda f, rng: np.where(rng.random(f.shape) < 0.2, np.nan, f), 1e-10),
        (lambda f, rng: np.where(rng.random(f.shape) < 0.1, 1e20, f), 1e-10),
        (lambda f, rng: np.where(f < 0.3, f, np.nan), 1e-10),
        (lambda f, rng: f + 0.01 * rng.normal(size=f.shape), 1e-3),
        (lambda f, rng: f * rng.lognormal(0, 0.1, f.shape), 1e-8),
    ],
    ids=["failures", "penalties", "failing region", "additive", "relative"],
)
def test_the_model_withstands_failures_and_noise(disturb, gap):
    rng = np.random.default_rng(0)
    answers, _ = search(lambda x: disturb(sphere(x), rng), 400, **MODEL)
    assert np.quantile(sphere(answers), 0.75) < gap


@pytest.mark.slow
def test_one_variable_through_minimize():
    result = qn.minimize(lambda x: np.sin(25 * x[0]) + (x[0] - 0.7) ** 2, [(0, 1)], max_evals=250)
    grid = np.linspace(0, 1, 1_000_001)
    assert result.fun == pytest.approx(np.min(np.sin(25 * grid) + (grid - 0.7) ** 2), abs=1e-9)
