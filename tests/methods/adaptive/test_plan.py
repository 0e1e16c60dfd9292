"""Which searches run. Nothing here compiles."""

import math

import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.methods.adaptive.plan import plan
from qnstop_jax.methods.protocol import Setting
from qnstop_jax.methods.staged import Facts
from qnstop_jax.space.box import Box

FIT = {"residuals": 40, "has_value": False, "noisy": False}
INTEGER, CHOICE, LATTICE, LARGE = (
    {"lattice": Box.of(bounds).lattice}
    for bounds in (
        [qn.Integer(0, 9), (0, 1)],
        [qn.Choice(["a", "b"]), (0, 1)],
        [qn.Integer(0, 9)] * 2,
        [qn.Integer(0, 99)] * 2,
    )
)


def searches(p, setting=(), **facts):
    return [leg.search for leg in plan(Setting(**dict(setting)), Facts(p, **facts))]


@pytest.mark.parametrize(
    ("p", "setting", "facts", "expected"),
    [
        (5, {}, {"evals": 1250}, ["model"]),
        (5, {}, {"evals": 5000}, ["model", "mirrored"]),
        (5, {"noisy": True}, {"evals": 1250}, ["model"]),
        (5, {"noisy": True}, {"evals": 5000}, ["mirrored"]),
        (5, {}, {"evals": 5000, "cheap": True}, ["mirrored"]),
        (5, {}, {"evals": 5000, "work": 100}, ["mirrored"]),
        (5, {}, {"evals": 5000, "work": 1e8}, ["model", "mirrored"]),
        (5, {}, {"evals": 5000, "work": 100, "cheap": False}, ["model", "mirrored"]),
        (15, {}, {"evals": 256, "work": 100}, ["model"]),
        (15, {}, {"evals": 256, "work": 100, "cheap": True}, ["mirrored"]),
        (15, {}, {"evals": 40, "cheap": True}, ["model"]),
        (5, {}, {"iters": 10}, ["mirrored"]),
        (4, FIT, {"evals": 4000}, ["model"]),
        (4, FIT, {"evals": 30, "work": 500}, ["model"]),
        (4, FIT, {"evals": 4000, "work": 500}, ["designed", "mirrored"]),
        (4, FIT | {"tol": 1e-4}, {"evals": 4000, "work": 500}, ["designed"]),
        (100, FIT, {"evals": 130}, ["model"]),
        (5, {"constraints": 1}, {"evals": 250, "work": 100}, ["designed"]),
        (5, {"constraints": 1}, {"evals": 5000}, ["model", "mirrored", "model"]),
        (5, {"constraints": 1, "noisy": True}, {"evals": 5000}, ["model"]),
        (5, {"constraints": 1, "tol": 1e-6}, {"evals": 5000, "work": 100}, ["designed"]),
        (2, {"constraints": 1} | INTEGER, {"evals": 1000, "work": 9}, ["mixed"]),
        (2, INTEGER, {"evals": 2000}, ["mixed", "mirrored"]),
        (2, INTEGER, {"evals": 2000, "work": 9}, ["mirrored"]),
        (2, CHOICE, {"evals": 2000, "work": 9}, ["mixed", "mirrored"]),
        (2, CHOICE | {"noisy": True}, {"evals": 2000}, ["mixed"]),
        (2, LATTICE, {"evals": 2000, "work": 9}, ["mixed"]),
        (2, LARGE, {"evals": 2000}, ["mixed"]),
        (2, LARGE, {"evals": 2000, "work": 9}, ["mirrored"]),
        (5, {"any_order": True}, {"evals": 1e6}, ["model"]),
        (80, {"noisy": True}, {"evals": 20_000}, ["subspace"]),
        (3000, {}, {"evals": 1e7}, ["subspace"]),
    ],
)
def test_the_plan_is_that_of_the_manual(p, setting, facts, expected):
    assert searches(p, setting, **facts) == expected


@pytest.mark.parametrize("setting", [{}, FIT, {"constraints": 2}, INTEGER])
def test_a_costly_run_begins_alike_whatever_its_budget_and_a_limit_that_hardly_binds(setting):
    rng = np.random.default_rng(0)
    for p, share in zip(rng.integers(1, 120, 200), 10 ** rng.uniform(0.2, 4, 200), strict=True):
        evals = round(share * (p + 2))
        for iters in (math.inf, evals, evals - 1):
            first = plan(Setting(**setting), Facts(int(p), evals, iters))[0]
            assert first[:2] == ("mixed" if setting is INTEGER else "model", 1)
            assert first.iterations >= min(evals, 2 * p + 2)
