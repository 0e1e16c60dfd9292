"""Designed steps alone, many seeds at once, with responses from NumPy.

Each kind of response has one shape, so that the cases share a few compiled programs.
"""

import jax
import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn
from qnstop_jax.driver.hardware.compiler import cpu_options
from qnstop_jax.methods.protocol import Setting, in_setting

pytestmark = pytest.mark.usefixtures("lenient")

SEEDS = 16
TIMES = np.linspace(0, 5, 12)
TRUTH = np.array([0.5, 0.26, 0.1])
SCATTER = 0.02 * np.random.default_rng(0).normal(size=len(TIMES))
FIT = {"residuals": len(TIMES), "has_value": False}
LIMITED = {"constraints": 2, "equalities": 1}


def _iterate(method, state, points, values, parts):
    state = method.tell(state, points, values, **parts)
    return *method.ask(state), method.estimate(state), method.status(state)


begin = jax.jit(jax.vmap(lambda method, *own: method.ask(method.init(*own)), (None, 0, 0)))
iterate = jax.jit(jax.vmap(_iterate, (None, 0, 0, 0, 0)), compiler_options=cpu_options())


def search(respond, iterations, dtype=np.float64, tol=0.0, **setting):
    """Return each start's answer, and after how many iterations it had converged."""
    tolerance = 1e-8 if dtype == np.float64 else 1e-5
    setting = Setting(8.0 * iterations, search="designed", tolerance=tolerance, tol=tol, **setting)
    method, ends = in_setting(qn.AdaptiveQNSTOP(), setting), np.full(SEEDS, np.inf)
    answers = np.random.default_rng(1).uniform(0.1, 0.9, (SEEDS, 3)).astype(dtype)
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        points, state = begin(method, jax.random.split(jax.random.key(0), SEEDS), answers)
        for count in range(iterations):
            assert ((np.asarray(points) >= 0) & (np.asarray(points) <= 1)).all()
            told = jax.tree.map(lambda a: a.astype(dtype), respond(np.asarray(points, float)))
            points, state, estimates, status = iterate(method, state, points, *told)
            answers = np.where(np.isinf(ends)[:, None], estimates, answers)
            ends = np.where(np.asarray(status) == qn.Status.CONVERGED, np.fmin(ends, count), ends)
    return answers, ends


def decay(x):
    size, rate, floor = np.moveaxis(5 * x, -1, 0)[..., None]
    return size * np.exp(-rate * TIMES) + floor


def misfit(x):
    return decay(x) - decay(TRUTH) - SCATTER


def fitting(residuals):
    return lambda x: (np.sum((table := residuals(x)) ** 2, axis=-1), {"residuals": table})


def scipy_fit(residuals):
    return optimize.least_squares(residuals, TRUTH, bounds=(0, 1), xtol=1e-14, ftol=1e-14).x


@pytest.mark.parametrize(
    ("dtype", "factor"), [(np.float64, 1), (np.float32, 1), (np.float32, 1e-9), (np.float32, 1e9)]
)
def test_a_fit_ends_where_scipy_does_at_any_scale(dtype, factor):
    answers, ends = search(fitting(lambda x: factor * misfit(x)), 40, dtype, **FIT)
    assert np.abs(answers - scipy_fit(misfit)).max() < (1e-7 if dtype == np.float64 else 1e-4)
    assert np.isfinite(ends).all() and np.median(ends) < 15


def test_a_fit_ends_exactly_on_a_bound():
    def lowered(x):
        return misfit(x) + 0.8

    answers, _ = search(fitting(lowered), 40, **FIT)
    assert (answers[:, 2] == 0).all() and np.abs(answers - scipy_fit(lowered)).max() < 1e-6


def test_a_looser_tol_ends_sooner_with_no_more_than_that_to_gain():
    least, counts = np.sum(misfit(scipy_fit(misfit)) ** 2), []
    for tol in (1e-1, 1e-9):
        answers, ends = search(fitting(misfit), 40, tol=tol, **FIT)
        assert np.sum(misfit(answers) ** 2, axis=1).max() - least <= tol
        counts.append(ends.mean())
    assert counts[0] < counts[1] < 20


def test_a_curved_valley_is_followed():
    def valley(x):
        z = 4 * (x - TRUTH) + 1
        parts = 30 * (z[..., 1:] - z[..., :-1] ** 2), 1 - z, np.zeros((*x.shape[:-1], 7))
        return np.concatenate(parts, axis=-1)

    # The valley has a second minimum at its far end.
    far = optimize.least_squares(
        valley, TRUTH - [0.45, 0, 0], bounds=(0, 1), xtol=1e-14, ftol=1e-14
    ).x
    answers = search(fitting(valley), 60, **FIT)[0]
    errors = np.abs(answers[:, None] - [TRUTH, far]).max(axis=2)
    assert (errors < [1e-8, 1e-4]).any(axis=1).all() and np.mean(errors[:, 0] < 1e-8) > 0.75


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, r, rng: np.where(rng.random((*r.shape[:2], 1)) < 0.1, np.nan, r),
        lambda x, r, rng: np.where(rng.random((*r.shape[:2], 1)) < 0.05, 1e10, r),
        lambda x, r, rng: np.where(x[..., 1:2] > 0.5, np.nan, r),
        lambda x, r, rng: misfit(x.round(4)),
    ],
    ids=["failures", "penalties", "failing region", "steps"],
)
def test_failures_and_steps_do_not_stop_a_fit(spoil):
    rng = np.random.default_rng(0)
    answers, _ = search(fitting(lambda x: spoil(x, misfit(x), rng)), 150, **FIT)
    assert np.abs(answers - scipy_fit(misfit)).max() < 2e-3


def test_noise_that_grows_with_the_model_does_not_bias_a_fit():
    rng = np.random.default_rng(0)

    def simulate(x):
        return misfit(x) + 0.1 * decay(x) * rng.normal(size=(*x.shape[:2], len(TIMES)))

    errors = search(fitting(simulate), 200, **FIT)[0] - scipy_fit(misfit)
    # The fit to a single simulation is off by about 0.04.
    assert np.abs(errors).mean() < 0.005 and np.abs(errors.mean(axis=0)).max() < 0.005


def cost(x):
    return np.sum(np.cosh(3 * (x - [0.9, 0.8, 0.1])), axis=-1) + x[..., 0] * x[..., 1]


def margins(x):
    ball, bowl = 0.09 - np.sum((x - 0.5) ** 2, axis=-1), x[..., 2] - x[..., 0] ** 2
    return np.stack([ball, bowl, x[..., 1] - np.exp(x[..., 0]) / 3], axis=-1)


def slsqp(fun):
    limits = [{"type": "ineq", "fun": lambda x: margins(x)[:2]}]
    limits.append({"type": "eq", "fun": lambda x: margins(x)[2]})
    return optimize.minimize(fun, [0.5] * 3, constraints=limits, tol=1e-14).x


@pytest.mark.parametrize("fun", [cost, lambda x: x @ [-1, 0.3, 0.2]], ids=["curved", "plane"])
@pytest.mark.parametrize(
    ("dtype", "units"), [(np.float64, 1), (np.float64, [1e6, 1e-6, 1e-4]), (np.float32, 1)]
)
def test_constraints_end_where_slsqp_does_in_any_units(fun, dtype, units):
    def respond(x):
        return fun(x), {"constraints": margins(x) * units}

    answers, ends = search(respond, 60, dtype, **LIMITED)
    assert np.abs(answers - slsqp(fun)).max() < (1e-5 if dtype == np.float64 else 2e-3)
    assert np.median(ends) < 20


def test_noisy_constraints_hold_in_expectation():
    rng = np.random.default_rng(0)

    def respond(x):
        noise = 0.01 * rng.normal(size=(*x.shape[:2], 4))
        return cost(x) + noise[..., 0], {"constraints": margins(x) + noise[..., 1:]}

    answers, _ = search(respond, 200, **LIMITED)
    found = margins(answers)
    assert found[:, :2].min() > -0.002 and np.abs(found[:, 2]).max() < 0.003
    assert np.abs(answers - slsqp(cost)).max() < 0.03
