"""qn.Choice in every entry point and file. Ordered choices let a cheap method serve most cases."""

import json
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qnstop_jax as qn
from qnstop_jax.cli import main

RULES = ["fifo", "mean", "last, first"]
OHMS = [1e3, 2.2e3, 4.7e3]
BOUNDS = {"rule": qn.Choice(RULES, True), "ohms": qn.Choice(OHMS, True), "gain": (0, 1)}
PATTERN = {"method": "pattern", "max_evals": 150}


def cost(x):
    return 2 - RULES.index(x["rule"]) + abs(x["ohms"] - 2.2e3) / 1e3 + (x["gain"] - 0.3) ** 2


def is_best(x):
    return (x["rule"], x["ohms"]) == ("last, first", 2.2e3) and abs(x["gain"] - 0.3) < 1e-3


@pytest.mark.parametrize(
    "values",
    [
        ["a", "b", "c"],
        [None, "auto", 5],
        [(8,), (8, 8), (16, 4)],
        [np.sin, np.cos, lambda x: x],
        [{"depth": 1}, {"depth": 2}, {}],
        [np.zeros(2), np.ones(2), np.arange(2.0)],
        [False, True],
        [16, 32, 64],
    ],
)
def test_a_host_objective_and_the_result_get_the_value_itself(values, tmp_path):
    seen = []

    def fun(x):
        seen.append(x["kind"])
        return x["t"] ** 2 - [value is x["kind"] for value in values].index(True)

    bounds, log = {"kind": qn.Choice(values, ordered=True), "t": (-1, 1)}, tmp_path / "log.csv"
    result = qn.minimize(fun, bounds, {"kind": values[0], "t": 0.5}, log=log, **PATTERN)
    assert seen[0] is values[0] and result.x["kind"] is values[-1]
    assert len(result.evaluations.x["kind"]) == len(seen) and "kind" in repr(result)
    result.save(tmp_path / "result.npz")
    loaded = qn.Result.load(tmp_path / "result.npz")
    assert repr(loaded) == repr(result)
    if not callable(values[-1]):
        assert np.all(loaded.x["kind"] == values[-1])
    for known in (log, result, loaded, pd.read_csv(log), result.evaluations.to_frame()):
        again = qn.minimize(fun, bounds, known=known, method="pattern", max_evals=1)
        assert again.x["kind"] is values[-1] and again.fun <= result.fun


def test_the_log_has_labels_which_another_list_of_choices_can_read(tmp_path):
    result = qn.minimize(cost, BOUNDS, log=tmp_path / "log.csv", **PATTERN)
    table = pd.read_csv(tmp_path / "log.csv")
    assert set(table["rule"]) <= set(RULES) and set(table["ohms"]) <= set(OHMS)
    assert [cost(row) for _, row in table.iterrows()] == pytest.approx(list(table["value"]))
    other = BOUNDS | {"rule": qn.Choice(["last, first", "fifo"], True)}
    for known in (tmp_path / "log.csv", table, result):
        with pytest.warns(UserWarning, match=r"x\['rule'\] is not one of its choices"):
            again = qn.minimize(cost, other, known=known, method="pattern", max_evals=1)
        assert is_best(again.x)


def test_a_typed_table_may_spell_labels_its_own_way(tmp_path):
    text = "rule;ohms;gain;value\nFIFO;1e3;0,5;9\n mean ;2200,0;0,3;-7\n"
    (tmp_path / "typed.csv").write_text(text)
    result = qn.minimize(cost, BOUNDS, known=tmp_path / "typed.csv", method="pattern", max_evals=1)
    assert result.x == {"rule": "mean", "ohms": 2200, "gain": 0.3} and result.fun == -7


def test_a_checkpoint_resumes_and_refuses_other_choices(tmp_path):
    path = tmp_path / "run.npz"
    qn.minimize(cost, BOUNDS, method="pattern", max_evals=20, checkpoint=path)
    with pytest.raises(ValueError, match="belongs to another run: it has choices"):
        qn.minimize(
            cost, BOUNDS | {"rule": qn.Choice(RULES[::-1], True)}, checkpoint=path, **PATTERN
        )
    assert is_best(qn.minimize(cost, BOUNDS, checkpoint=path, **PATTERN).x)


def test_ask_and_tell_speak_in_values_also_after_loading(tmp_path):
    optimizer = qn.Optimizer(BOUNDS, **PATTERN)
    optimizer.save(tmp_path / "run.npz")
    optimizer = pickle.loads(pickle.dumps(qn.Optimizer.load(tmp_path / "run.npz")))
    with pytest.raises(ValueError, match="'lifo', which is not one of its choices"):
        optimizer.tell([1.0], {"rule": ["lifo"], "ohms": [1e3], "gain": [0.5]})
    while not optimizer.done:
        points = pd.DataFrame(optimizer.ask())
        optimizer.tell([cost(row) for _, row in points.iterrows()], points)
    assert is_best(optimizer.result().x)


@pytest.mark.parametrize("values", [OHMS, ["low", "middle", "high"]])
def test_in_a_list_and_through_scipy(values):
    def fun(x):
        return values.index(x[1]) + (x[0] - 0.3) ** 2

    bounds, options = [(0, 1), qn.Choice(values, True)], {"method": "pattern"}
    start = [0.9, values[2]]
    if values is OHMS:
        found = optimize.minimize(
            fun, start, method=qn.scipy_method, bounds=bounds, options=options
        )
    else:
        found = qn.minimize(fun, bounds, start, **options)
    assert found.x[1] == values[0] and found.x[0] == pytest.approx(0.3, abs=1e-4)


def test_jax_gets_numbers_and_arrays_and_else_the_index(walk):
    rows = [np.array([1.0, 0]), np.array([0.0, 1]), np.array([3.0, 3])]
    bounds = BOUNDS | {"row": qn.Choice(rows, True)}

    def fun(x, wanted):
        misses = jnp.array([2.0, 0, 1])[x["rule"]] + jnp.abs(x["ohms"] - wanted) / 1e3
        return misses + jnp.sum((x["row"] - rows[1].astype("float32")) ** 2) + x["gain"] ** 2

    def solve(wanted):
        return qn.solve(
            fun, bounds, jax.random.key(0), args=wanted, method=walk, starts=40, max_iters=20
        )

    results = jax.jit(jax.vmap(solve))(jnp.array(OHMS))
    assert results.x["ohms"].tolist() == OHMS and results.x["rule"].tolist() == [1] * 3
    assert results.x["row"].tolist() == [[0, 1]] * 3 and "mean in 3" in repr(results)
    assert "mean" in repr(results[0])


def test_a_jax_objective_that_compares_with_a_label_is_not_compiled(walk):
    def fun(x):
        return jnp.abs(x["gain"]) + (0.0 if x["rule"] == "fifo" else 5.0)

    options = {"method": walk, "starts": 6, "max_iters": 3}
    with pytest.warns(UserWarning, match="does not use the index of a Choice"):
        result = qn.minimize(fun, BOUNDS, **options)
    assert result.evaluation == "host" and result.x["rule"] == "fifo"
    with pytest.raises(ValueError, match="does not use the index"):
        qn.minimize(fun, BOUNDS, evaluation="jax", **options)


def test_a_program_gets_labels_from_the_command_line(tmp_path, capsys):
    program = tmp_path / "simulate.py"
    program.write_text("import sys; print(len(sys.argv[1]) + abs(int(sys.argv[2]) - 2200))")
    command = f"{sys.executable} -S {program} {{rule}} {{ohms}}"
    bounds = "rule=shortest|ab|fifo:ordered,ohms=1e3|2.2e3|4.7e3:ordered"
    words = ["--bounds", bounds, "--x0", "rule=fifo,ohms=4700", "--method", "pattern", "--json"]
    assert main(["run", "--command", command, *words, "--plot", str(tmp_path / "a.png")]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == {"rule": "ab", "ohms": 2200}


def test_the_progress_plot_names_the_choice(walk):
    result = qn.minimize(cost, BOUNDS, method=walk, starts=9, max_iters=9)
    titles = [ax.get_title("left") for ax in result.plot(kind="progress").axes]
    assert "rule = last, first" in titles and "ohms = 2200" in titles


@pytest.mark.parametrize("method", ["global", "pattern", "direct"])
def test_other_methods_refuse_an_unordered_choice_by_name(method):
    with pytest.raises(ValueError, match=rf"'{method}' cannot take x\['rule'\], a Choice"):
        qn.minimize(cost, BOUNDS | {"rule": qn.Choice(RULES)}, method=method)


@pytest.mark.parametrize("bounds", [{"model": ["nch", "nlvt"]}, {"r": [1, 2, 3]}, [("a", "b")]])
def test_a_list_of_values_is_pointed_to_choice(bounds):
    with pytest.raises(ValueError, match=r"qn\.Choice"):
        qn.minimize(cost, bounds)


def test_two_numbers_stay_a_range():
    result = qn.minimize(lambda x: abs(x["r"] - 1500), {"r": [1000, 2200]}, **PATTERN)
    assert result.x["r"] == pytest.approx(1500, abs=0.1)


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([], "at least one"),
        ("ab", "a list of values"),
        ({1, 2}, "a list"),
        ([1, 2, 1.0], "1 twice"),
    ],
)
def test_bad_values_are_refused(values, text):
    with pytest.raises((TypeError, ValueError), match=text):
        qn.Choice(values)


def test_a_start_and_a_linear_constraint_are_checked():
    with pytest.raises(ValueError, match=r"x0\['ohms'\] has 1500, which is not one"):
        qn.minimize(cost, BOUNDS, {"rule": "fifo", "ohms": 1500, "gain": 0})
    with pytest.raises(ValueError, match=r"linear in x\['ohms'\], which is a Choice"):
        qn.minimize(cost, BOUNDS, constraints=optimize.LinearConstraint([[1, 1, 0]], 0, 1))
