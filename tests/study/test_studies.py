"""Studies of many problems: in lockstep, saved, resumed and extended."""

import dataclasses
import errno
import os
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn
from qnstop_jax.problems import Problem
from qnstop_jax.study import saving

BOWL = Problem("bowl", lambda x: float(np.sum((x - 0.3) ** 2)), [(-1, 1)] * 2, [0.9, 0.9], 0)
SAMPLE = Path(__file__).parents[1] / "data" / "comparisons" / "format-3.npz"


def assert_same(first, second):
    assert (first.problems, first.methods) == (second.problems, second.methods)
    for a, b in zip(first, second, strict=True):
        for name in ("seeds", "x", "nfev", "evals", "curves", "baselines"):
            np.testing.assert_array_equal(getattr(a, name), getattr(b, name))
        np.testing.assert_array_equal(np.vstack(a.steps), np.vstack(b.steps))


def test_a_saved_study_opens_whole(tmp_path):
    unknown = dataclasses.replace(BOWL, name="other", bounds=None, minimum=None)
    comparison = qn.compare([BOWL, unknown], ["Powell", "Nelder-Mead"], [4, 2], 40, random_x0=True)
    comparison.save(tmp_path / "study")
    loaded = qn.Comparison.load(tmp_path / "study")
    assert_same(loaded, comparison)
    assert (str(loaded), loaded.complete) == (str(comparison), True)
    with pytest.raises(ValueError, match=r"qn\.Comparison\.load"):
        qn.Result.load(tmp_path / "study")


def test_the_sample_of_format_3_opens():
    """Its peer counted down from 9 on the line f(x) = x, and its seeds were 0 and 1."""
    loaded = qn.Comparison.load(SAMPLE)
    assert loaded.runtimes("line", "countdown", [4, 0]).tolist() == [[6, 10]] * 2
    assert loaded["line", "countdown"].x.tolist() == [[0], [0]]


@pytest.mark.parametrize("released", [True, False])
def test_a_checkpoint_that_is_open_elsewhere_loses_no_run(released, tmp_path, monkeypatch):
    made, path, replace = [], tmp_path / "study.npz", os.replace

    def unless_held(old, new):
        if made and new == path and not (released and len(made) == 3):
            raise PermissionError(errno.EACCES, "It is being used by another process")
        replace(old, new)

    monkeypatch.setattr(os, "replace", unless_held)
    monkeypatch.setattr(saving, "TIME_SHARE", np.inf)  # It is written after every run.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = qn.compare(BOWL, [lambda fun, x0: made.append(fun(x0))], 3, 5, checkpoint=path)
    assert study.complete and len(caught) == (not released)
    (kept,) = [path] if released else tmp_path.glob("study-*.npz")
    assert_same(qn.Comparison.load(kept), study)


def test_a_study_resumes_and_takes_more_methods_and_seeds(tmp_path):
    made, path = [], tmp_path / "study.npz"

    def evolution(fun, bounds, seed):
        made.append(seed)
        if made == [0, 1, 2]:
            raise KeyboardInterrupt
        optimize.differential_evolution(fun, bounds, rng=seed)

    assert not qn.compare(BOWL, [evolution], 4, 50, checkpoint=path).complete
    assert qn.Comparison.load(path).trials[0].seeds.tolist() == [0, 1]
    resumed = qn.compare(BOWL, [evolution, "Powell"], 5, 50, checkpoint=path)
    assert made == [0, 1, 2, 2, 3, 4]
    assert_same(resumed, qn.compare(BOWL, [evolution, "Powell"], 5, 50))
    assert qn.compare(BOWL, "COBYLA", 5, 50, checkpoint=path).methods == ["COBYLA"]
    assert qn.Comparison.load(path).methods == ["evolution", "Powell", "COBYLA"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"max_evals": 31}, "budget was 30"),
        ({"random_x0": True}, "start"),
        ({"methods": {"peer": "COBYLA"}}, "method was Powell"),
        ({"problems": dataclasses.replace(BOWL, bounds=[(0, 1)] * 2)}, "box"),
        ({"problems": dataclasses.replace(BOWL, fun=np.sum)}, "value at the first answer"),
    ],
)
def test_a_checkpoint_of_other_runs_is_refused_and_kept(tmp_path, change, cause):
    call = {"problems": BOWL, "methods": {"peer": "Powell"}, "seeds": 1, "max_evals": 30}
    first = qn.compare(**call, checkpoint=tmp_path / "study.npz")
    with pytest.raises(ValueError, match=cause):
        qn.compare(**call | change, checkpoint=tmp_path / "study.npz")
    assert_same(kept := qn.Comparison.load(tmp_path / "study.npz"), first)
    assert kept.complete


def test_a_killed_study_keeps_its_finished_runs(run_script, tmp_path):
    run_script(
        f"""
        import os, qnstop_jax as qn
        from qnstop_jax.study import saving
        saving.TIME_SHARE = float("inf")
        def peer(fun, seed):
            os._exit(0) if seed == 2 else fun([seed])
        problem = qn.problems.Problem("line", lambda x: float(x[0]), [(0, 9)])
        qn.compare(problem, peer, 5, 10, checkpoint={str(tmp_path / "study.npz")!r})
        """
    )
    assert qn.Comparison.load(tmp_path / "study.npz").trials[0].value.tolist() == [0, 1]


def test_our_runtimes_are_exact_and_the_default_saves_evaluations(monkeypatch):
    from qnstop_jax.study import runs

    calls, results = [], []

    def recorded(*arguments, **options):
        calls.append(options)
        results.append(qn.minimize(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(runs, "minimize", recorded)
    methods = ["adaptive", {"cheap": True, "batch_size": 5, "scale": 5}]
    comparison = qn.compare(BOWL, methods, 1, 60)
    assert [(call["cheap"], call.get("batch_size")) for call in calls] == [(False, None), (True, 5)]
    for method, result in zip(comparison.methods, results, strict=True):
        first = np.argmax(result.evaluations.value <= 0.05) + 1
        assert comparison.runtimes("bowl", method, 0.05) == first > 1


def shifted(center, x):
    return jnp.sum((x - center) ** 2)


@pytest.mark.slow
def test_a_family_in_lockstep_gives_what_each_member_gives_alone(run_script):
    run_script(
        """
        import jax, numpy as np, qnstop_jax as qn
        jax.config.update("jax_num_cpu_devices", 2)
        options = dict(method="spsa", max_evals=100, dtype=float)
        family = [qn.problems.bbob(f, 2, i) for f in (1, 8) for i in (1, 2, 3)]
        for devices in (None, "all"):
            together = qn.compare(family, "spsa", 1, 100, devices=devices)
            for trials in together.trials[3:]:
                p = trials.problem
                alone = qn.minimize(p.fun, p.bounds, p.x0, **options)
                np.testing.assert_allclose(trials.x[0], alone.x, rtol=1e-6)
                np.testing.assert_allclose(trials.value[0], alone.fun, rtol=1e-6)
        """
    )


@pytest.mark.slow
def test_a_family_of_ones_own_is_traced_a_few_times_whatever_its_size():
    traces = []

    def counted(center, x):
        traces.append(1)
        return shifted(center, x)

    centers = np.linspace(-0.5, 0.5, 40).reshape(20, 2)
    funs = (jax.tree_util.Partial(counted, center) for center in centers)
    family = [Problem(str(i), fun, BOWL.bounds, minimum=0) for i, fun in enumerate(funs)]
    noisy = [qn.problems.with_noise(problem, 1e-3) for problem in family]
    traces.clear()
    comparison = qn.compare(noisy, "stochastic", 2, 600)
    np.testing.assert_allclose([trials.x[1] for trials in comparison], centers, atol=0.05)
    assert len(traces) < len(family)


@pytest.mark.slow
def test_integers_and_choices_run_in_lockstep_from_random_starts():
    def fun(x):
        return (x["ohms"] - 2.2) ** 2 + jnp.array([1.0, 0, 2])[x["rule"]] + (x["n"] - 3) ** 2

    bounds = {"ohms": qn.Choice([1, 2.2, 4.7], ordered=True), "rule": qn.Choice(["u", "v", "w"])}
    problem = Problem("mixed", fun, bounds | {"n": qn.Integer(0, 9)})
    (trials,) = qn.compare(problem, "adaptive", 2, 60, random_x0=True)
    assert trials.x.tolist() == [[3, 1, 1]] * 2
