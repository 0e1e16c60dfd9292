"""Files of every released format open whole, and their runs go on as they did in their release."""

import json
import shutil

import numpy as np
import pytest
from format_cases import (
    CASES,
    HISTORY,
    SAMPLES,
    assert_close,
    bowl,
    current_folder,
    repeats,
)

import qnstop_jax as qn


def recorded(path):
    return json.loads(path.with_name("cases.json").read_text())[path.stem]


def samples(wanted=lambda name: True):
    paths = [path for path in sorted(SAMPLES.glob("*/*.npz")) if wanted(path.stem)]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def test_the_current_format_has_every_case(tmp_path):
    assert {path.stem for path in current_folder(tmp_path).glob("*.npz")} == set(CASES)


def test_no_recorded_sample_is_missing():
    indexes = list(SAMPLES.glob("*/cases.json"))
    listed = {i.with_name(f"{name}.npz") for i in indexes for name in json.loads(i.read_text())}
    assert SAMPLES / "1" / "cases.json" in indexes and listed == set(SAMPLES.glob("*/*.npz"))


@samples()
def test_a_sample_opens_as_the_result_that_was_saved(path):
    assert_close(qn.Result.load(path), recorded(path)["opened"], 1e-12)


def test_the_first_samples_open_with_the_sums_that_their_runs_had():
    for name, expected in json.loads((SAMPLES / "1" / "results.json").read_text()).items():
        result = qn.Result.load(SAMPLES / "1" / f"{name}.npz")
        found = {field: getattr(result.history, field, None) for field in HISTORY}
        found = {"fun": result.fun, "status": result.code, "starts.fun": result.starts.fun} | found
        sums = {field: float(np.nansum(found[field])) for field in expected}
        assert sums == pytest.approx(expected, rel=1e-12), name


@samples(lambda name: name == "result")
def test_a_saved_result_keeps_its_named_variables(path):
    result = qn.Result.load(path)
    assert result.x["n"] == 4 and result.starts.x["k"].shape == (2, 2)
    assert result.noisy and result.maximize and result.fun_stderr > 0


@samples(lambda name: name == "extras")
def test_a_checkpoint_keeps_its_extras(path):
    result = qn.Result.load(path)
    assert list(result.extras) == ["z", "a"] and (result.extras["z"] == result.x).all()
    np.testing.assert_array_equal(result.evaluations.extras["z"], result.evaluations.x)


@samples(lambda name: CASES[name].resume)
def test_a_sample_goes_on_from_where_it_was(path, tmp_path):
    case, record, before = CASES[path.stem], recorded(path), qn.Result.load(path)
    copy = shutil.copy(path, tmp_path)
    result, marks = case.resume(copy)
    # These reach the bowl's minimum to the last bits, where rounding decides whether a point
    # comes again, and whether the default method takes a change of value for noise.
    rounded = before.method == "adaptive" or path.stem == "checkpoint-interior-point"
    assert result.success
    assert result.noisy == bool(case.noise) or before.method == "adaptive"
    assert bool(marks) == (record["next"] is not None)

    if case.counts_evaluations:
        assert result.nfev == before.nfev + len(marks)
    else:
        assert result.nit == before.nit + len(set(marks)) and result.nfev > before.nfev

    for name in HISTORY:
        if (old := getattr(before.history, name)) is not None and name != "iteration":
            new = getattr(result.history, name)[tuple(map(slice, old.shape))]
            # A start that had not come as far as the others fills its rows in later.
            reached = before.history.iteration[:, None] < before.starts.nit
            np.testing.assert_array_equal(new[reached], old[reached], err_msg=name)

    if not case.noise and marks:
        assert marks[0] == record["next"] or not record["next is stored"]
    if before.method == "surrogate":
        # It evaluates its center again after each rejected step, and rounding decides how often.
        assert len(set(record["done"].split()) & set(marks)) <= min(record["repeats"], 1)
    elif not rounded:
        assert repeats(record["done"].split(), marks) <= record["repeats"]
    # The closing under noise is free to improve, and so is the default's path, tested below.
    if not marks:
        assert_close(result, record["opened"], 1e-12)
    elif not case.noise and before.method != "adaptive":
        # SPSA's gains decay over the search's share of the budget, which the closing's size moves.
        tolerance = 2e-3 if before.method == "spsa" else case.tolerance
        assert_close(result, record["ending"], tolerance)
    elif case.noise:
        assert result.nfev <= 120 and 0 < result.fun_stderr < 0.1
        assert abs(result.fun - bowl(result.x)) < 5 * result.fun_stderr


# Each minimum is a closed form, or else SLSQP's, and is within reach of these limits.
MINIMA = {
    "checkpoint-adaptive": (0, {}),
    "no-bounds": (0, {}),
    "batch-size": (0, {}),
    "second-leg": (0, {"max_evals": 1500}),
    "rebatched": (0, {}),
    "mixed": (0, {}),
    "designed": (0.1125, {}),
    "optimizer-any-order": (0, None),
    "compiled-adaptive": (2.0257188, {"max_iters": 30}),
    "compiled-fit": (0.1165693, {"max_iters": 30}),
}


def test_every_run_of_the_default_has_a_minimum_to_reach():
    paths = [path for path in SAMPLES.glob("*/*.npz") if CASES[path.stem].resume]
    runs = {path.stem for path in paths if qn.Result.load(path).method == "adaptive"}
    assert runs == {*MINIMA, "subspace"}


@samples(MINIMA.__contains__)
def test_a_run_of_the_default_goes_on_to_the_minimum(path, tmp_path):
    least, limits = MINIMA[path.stem]
    case = CASES[path.stem].with_limits(**limits) if limits else CASES[path.stem]
    result = case.resume(shutil.copy(path, tmp_path)).result
    assert result.success and result.fun == pytest.approx(least, rel=1e-5, abs=1e-9)


@pytest.mark.slow
@samples(lambda name: name == "subspace")
def test_a_noisy_run_in_a_subspace_goes_on_to_the_minimum(path, tmp_path):
    case = CASES[path.stem].with_limits(max_evals=12_000)
    # The start's value is 29, and the noise 0.1.
    assert bowl(case.resume(shutil.copy(path, tmp_path)).result.x) < 0.3
