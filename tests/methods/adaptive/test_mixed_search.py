"""The default method with integers and choices, against enumeration and closed forms."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import qnstop_jax as qn

KINDS = ["a", "b", "c", "d"]
MIXED = {"kind": qn.Choice(KINDS), "n": qn.Integer(0, 30), "u": (-5, 5), "v": (-5, 5)}
LATTICE = {"kind": qn.Choice(KINDS[:3]), "n": qn.Integer(1, 6, log=True), "m": qn.Integer(-2, 2)}


def recording(fun):
    points = []

    def recorded(x):
        points.append(tuple(x.values()))
        return fun(x)

    return recorded, points


@pytest.mark.parametrize("seed", range(6))
def test_the_reals_adapt_to_a_choice_and_an_integer_before_those_are_judged(seed):
    """At the reals that suit any other setting, the best one is far worse."""
    rng = np.random.default_rng(seed)
    shifts, floors, n = rng.permutation([-3, -1, 1, 3]), rng.permutation(4), rng.integers(31)

    def fun(x):
        k = KINDS.index(x["kind"])
        valley = 100 * (x["u"] - shifts[k]) ** 2 + 300 * (x["v"] - (x["n"] - 15) / 4) ** 2
        return floors[k] + valley + (x["n"] - n) ** 2 / 10

    fun, points = recording(fun)
    result = qn.minimize(fun, MIXED, max_evals=200, seed=seed)
    assert result.x["kind"] == KINDS[floors.argmin()] and result.x["n"] == n and result.fun < 1e-10
    assert len(set(points)) == len(points) == result.nfev


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"starts": 2},
        pytest.param({"batch_size": 7}, marks=pytest.mark.slow),
        pytest.param({"asynchronous": True}, marks=pytest.mark.slow),
    ],
)
def test_a_small_lattice_is_used_up_once_and_then_the_run_has_converged(options):
    every = list(itertools.product(KINDS[:3], range(1, 7), range(-2, 3)))
    values = dict(zip(every, np.random.default_rng(0).normal(size=90).tolist(), strict=True))
    fun, points = recording(lambda x: values[tuple(x.values())])
    with ThreadPoolExecutor(4) as pool:
        options = options | {"workers": pool} if "asynchronous" in options else options
        result = qn.minimize(fun, LATTICE, **options)
    assert sorted(points) == every and result.nfev == 90 and result.nfailed == 0
    assert result.status == qn.Status.CONVERGED and result.fun == min(values.values())


def test_a_resumed_run_pays_for_no_point_again(tmp_path):
    fun, points = recording(lambda x: KINDS.index(x["kind"]) + np.sin(x["n"] * x["m"]))
    for budget in (30, 200):
        result = qn.minimize(fun, LATTICE, max_evals=budget, checkpoint=tmp_path / "run.npz")
    assert len(set(points)) == len(points) == 90 and result.status == qn.Status.CONVERGED


def late_share(staff):
    """Erlang's formula for the callers who wait, at loads of 6 and 11."""
    agents, loads = np.array([staff["day"], staff["night"]]), np.array([11.0, 6.0])
    busy = loads**agents / special.factorial(agents) * agents / (agents - loads)
    return np.mean(busy / (np.exp(loads) * special.pdtr(agents - 1, loads) + busy))


def test_staff_under_a_noisy_service_level_are_enough_and_cheap():
    bounds = {"day": qn.Integer(12, 30), "night": qn.Integer(7, 20)}
    bounds["rule"] = qn.Choice(["fair", "wasteful", "lax"])

    def margin(x):
        return 0.2 - late_share(x) - 0.1 * (x["rule"] != "lax")

    def pay(x):
        return x["day"] + 1.4 * x["night"]

    def simulate(x, rng):
        return qn.Response(pay(x), inequalities=margin(x) + 0.08 * rng.normal())

    every = ({"day": a, "night": b, "rule": "lax"} for a in range(12, 31) for b in range(7, 21))
    least = min(pay(x) for x in every if margin(x) >= 0)
    for seed in range(4):
        result = qn.minimize(simulate, bounds, max_evals=500, seed=seed)
        assert result.success and margin(result.x) >= 0 and result.fun <= 1.05 * least


@pytest.mark.slow
def test_a_batch_of_compiled_problems_finds_each_choice():
    bounds = {"ohms": qn.Choice([1.0, 2.2, 4.7, 10.0]), "gain": (0.1, 10)}

    def fun(x, ohms):
        return (x["gain"] * x["ohms"] - 9) ** 2 + jnp.log(x["ohms"] / ohms) ** 2

    def solve(ohms):
        return qn.solve(fun, bounds, jax.random.key(0), args=ohms, max_evals=80)

    wanted = jnp.array([1.0, 2.2, 4.7, 10.0])
    results = jax.jit(jax.vmap(solve))(wanted)
    np.testing.assert_array_equal(results.x["ohms"], wanted)
    np.testing.assert_allclose(results.x["gain"], 9 / wanted, rtol=1e-3)
