"""Iterations recorded from the authors' Fortran (github.com/vtopt/qnstop) on the unit cube."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import qnstop_jax as qn

RECORDS = sorted((Path(__file__).parents[2] / "data" / "reference_steps").glob("*.json"))


def method_of(record):
    options = dict(
        design_size=record["design_size"],
        radius=record["tau"] / np.sqrt(record["dimension"]),
        gamma_v=record["gamma_v"],
        gamma_w=record["gamma_w"],
        projection="radial",
    )
    if record["mode"] == "global":
        return qn.GlobalQNSTOP(gain=record["gain"] or None, **options)
    return qn.StochasticQNSTOP(eta=record["eta"], **options)


def assert_close(actual, expected, tolerance):
    scale = max(np.max(np.abs(expected)), 1e-3)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_reproduces_every_iteration(path):
    record = json.loads(path.read_text())
    method = method_of(record)
    ask, tell = jax.jit(method.ask), jax.jit(method.tell)
    with jax.enable_x64():
        state = method.init(jax.random.key(0), np.array(record["steps"][0]["center"]))
        for step in record["steps"]:
            points, state = ask(state)
            assert points.shape == (record["design_size"] + 1, record["dimension"])
            assert_close(state.radius, step["radius"], 1e-8)
            # The value at the center was not recorded, and takes no part in the fit.
            values = np.array([np.mean(step["values"]), *step["values"]])
            state = tell(state, np.array([step["center"], *step["sites"]]), values)
            for name in ("gradient", "hessian", "mu", "step"):
                assert_close(getattr(state, name), step[name], 1e-8)
            assert_close(state.center, step["next_center"], 1e-8)
            assert_close(state.shape, step["next_shape"], 1e-8)
