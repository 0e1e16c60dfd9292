"""The user's names and further outputs, wherever numbers are shown or kept."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import qnstop_jax as qn

pytestmark = pytest.mark.usefixtures("lenient")
BOX = {"a": (-2, 2), "b": (-2, 2)}


def design(x):
    """The least value is 1.25, at a = 1 and b = 0.5."""
    a, b = x["a"], x["b"]
    limits = {"gain": a - 1, "bw": 2 * b - 1}
    return qn.Response(a * a + b * b, inequalities=limits, extras={"sum": a + b, "b": 3 * b})


def bowl(x):
    return qn.Response(((x - 0.3) ** 2).sum(), extras={"twice": 2 * x, "first": x[0]})


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    path = tmp_path_factory.mktemp("sized") / "runs.csv"
    return qn.minimize(design, BOX, max_evals=50, log=path, evaluation="host"), path


def test_names_and_order_in_the_result_and_the_log(sized, tmp_path):
    result, path = sized
    result.save(tmp_path / "result.npz")
    for own in (result, qn.Result.load(tmp_path / "result.npz")):
        assert own.constraints.name == ("gain", "bw") and list(own.extras) == ["sum", "b"]
        assert own.extras == design(own.x).extras == pytest.approx({"sum": 1.5, "b": 1.5})
        assert "limits: gain " in repr(own) and "extras: {'sum': 1.5, 'b': 1.5}" in repr(own)
        for log in (own.evaluations.to_frame(), pd.read_csv(path).drop(columns="run")):
            assert [*log][4:8] == ["inequalities.gain", "inequalities.bw", "sum", "extras.b"]
            meant = np.transpose([log.a - 1, 2 * log.b - 1, log.a + log.b, 3 * log.b])
            np.testing.assert_allclose(log.iloc[:, 4:8], meant, atol=1e-14)
    assert "gain" in result.plot(kind="progress").get_supxlabel()


@pytest.mark.parametrize("source", ["file", "frame", "result", "all"])
def test_known_rows_are_matched_by_name(sized, source):
    result, path = sized
    frame = result.evaluations.to_frame().iloc[:, ::-1]
    known = {"file": path, "frame": frame, "result": result, "all": [frame, path, result]}[source]
    later = qn.minimize(design, BOX, max_evals=10, known=known, evaluation="host")
    meant = design(later.x)
    assert later.fun == pytest.approx(1.25, abs=1e-6) and later.extras == meant.extras
    assert later.constraints.value.tolist() == [*meant.inequalities.values()]


def test_known_rows_of_other_constraints_are_not_taken_for_these(sized, tmp_path):
    def other(x):
        return qn.Response(design(x).value, inequalities={"gain": x["a"] - 1, "area": x["b"] - 1})

    options = {"known": (path := shutil.copy(sized[1], tmp_path)), "evaluation": "host"}
    with pytest.warns(UserWarning, match="under other names"):
        result = qn.minimize(other, BOX, max_evals=50, log=path, **options)
    assert result.fun == pytest.approx(2, abs=1e-6)
    # The log now has rows of both problems, and each finds its own.
    for fun, earlier in ((design, sized[0]), (other, result)):
        assert qn.minimize(fun, BOX, max_evals=10, **options).fun == pytest.approx(earlier.fun)


def test_a_log_with_numbered_columns_is_continued_in_them(tmp_path):
    (path := tmp_path / "old.csv").write_text(
        "run,start,a,b,value,inequalities[0],inequalities[1],seconds,failed,error\n"
        "1,0,2,2,8,3,1,0.1,False,\n"
    )
    qn.minimize(design, BOX, max_evals=50, log=path, evaluation="host")
    log = pd.read_csv(path)
    assert [*log][5:] == ["inequalities[0]", "inequalities[1]", "sum", "extras.b", *[*log][-3:]]
    np.testing.assert_allclose(log["inequalities[1]"], log.a - 1, atol=1e-14)


def test_an_extra_of_any_name_is_told_from_the_other_columns(walk, tmp_path):
    names = ["x2", "x", "value", "state", "cost", "=1", "a,b", "größe (mm)", "residuals", "id"]

    def fun(x):
        return qn.Response(x[0], extras={name: i + x[1] for i, name in enumerate(names)})

    path = tmp_path / "runs.csv"
    first = qn.minimize(fun, [(0, 1)] * 2, method=walk, max_evals=60, log=path, evaluation="host")
    options = {"method": walk, "max_evals": 7, "known": path, "log": path, "evaluation": "host"}
    later = qn.minimize(fun, [(0, 1)] * 2, [1, 1], **options)
    assert later.extras == first.extras and len(pd.read_csv(path).columns) == 8 + len(names)


def test_a_message_names_the_violated_constraint():
    def impossible(x):
        return qn.Response(x["a"], inequalities={"gain": x["a"] - 5, "bw": x["b"] + 3})

    result = qn.minimize(impossible, BOX, max_evals=50, evaluation="host")
    assert "most violated is gain, by 3" in result.message


@pytest.mark.parametrize("method", ["walk", "pattern"])
def test_extras_change_no_search_and_survive_a_checkpoint(method, walk, tmp_path):
    options = {"method": walk if method == "walk" else method, "evaluation": "host", "log": True}
    plain = qn.minimize(lambda x: bowl(x).value, [(0, 1)] * 2, max_evals=40, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    for _ in range(2):
        result = qn.minimize(bowl, [(0, 1)] * 2, max_evals=40, **options)
        np.testing.assert_array_equal(result.evaluations.x, plain.evaluations.x)
        np.testing.assert_array_equal(result.extras["twice"], 2 * result.x)
        np.testing.assert_array_equal(result.evaluations.extras["twice"], 2 * plain.evaluations.x)


def test_extras_of_a_compiled_objective(walk):
    def solve(key):
        return qn.solve(jax.jit(bowl), [(0, 1)] * 2, key, method=walk, max_iters=5, log=True)

    batch = jax.vmap(solve)(jax.random.split(jax.random.key(0), 3))
    one = qn.minimize(jax.jit(bowl), [(0, 1)] * 2, method=walk, max_iters=5, log=True)
    for result in (batch, batch[1], one):
        assert list(result.extras) == ["twice", "first"]
        np.testing.assert_array_equal(result.extras["twice"], 2 * result.x)
        used = np.asarray(result.evaluations.start) >= 0
        np.testing.assert_array_equal(
            result.evaluations.extras["twice"][used], 2 * result.evaluations.x[used]
        )


def test_the_derivative_of_an_extra():
    def extra(a):
        def fun(x):
            return qn.Response(jnp.sum((x - a) ** 2), extras={"product": a * x[0]})

        return qn.solve(fun, [(0, 2)], jax.random.key(0), max_iters=10).extras["product"]

    assert jax.grad(extra)(0.7) == pytest.approx(1.4, rel=1e-3)


def test_extras_under_noise_are_means(walk):
    def fun(x, rng):
        return qn.Response(x[0] ** 2 + (draw := 0.1 * rng.normal()), extras={"draw": draw})

    result = qn.minimize(fun, [(-1, 1)], method=walk, max_evals=200)
    assert result.fun == pytest.approx(result.x[0] ** 2 + result.extras["draw"])


def test_extras_that_are_told_and_those_of_a_failure(walk):
    optimizer = qn.Optimizer([(0, 1)] * 2, method=walk, max_evals=30, log=True)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(
            [qn.Response(np.nan if x[0] > 0.6 else x[1], extras={"a": x[0]}) for x in points]
        )
    result = optimizer.result()
    assert result.nfailed and result.extras == {"a": result.x[0]}
    np.testing.assert_array_equal(result.evaluations.extras["a"], result.evaluations.x[:, 0])


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: qn.Response(1.0, extras=[1, 2]), "extras need names"),
        (lambda x: qn.Response(1.0, extras={"note": "ok"}), "extras must be real numbers"),
        (lambda x: qn.Response(1.0, extras={f"{x[0]}": 1.0}), "same shapes.*named"),
        (lambda x: qn.Response(1.0, residuals={f"{x[0]}": 1.0}), "the same names"),
    ],
)
def test_mistakes(fun, message, walk):
    with pytest.raises(ValueError, match=message):
        qn.minimize(fun, [(0, 1)], method=walk, max_evals=20, evaluation="host")


def test_residuals_by_name(walk):
    def residuals(x):
        return {"z": x[0] - 1, "m": x[0] - 2, "a": x[0] - 4}

    fit = qn.least_squares(
        residuals, bounds=[(0, 9)], method=walk, max_evals=30, log=True, evaluation="host"
    )
    assert [*fit.evaluations.to_frame()][3:6] == ["residuals.z", "residuals.m", "residuals.a"]
    axes = fit.plot().axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["z", "m", "a"]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), [*residuals(fit.x).values()])


def test_a_printed_result_flags_bounds_and_rounds(walk):
    bounds, x0 = {"n": (0, 1), "k": (0, 1), "c": (2, 2)}, {"n": 1, "k": 1 / 3, "c": 2}
    text = repr(qn.minimize(lambda x: float(1 / 3 - x["n"]), bounds, x0, method=walk, max_evals=7))
    assert "x: {'n': 1, 'k': 0.333333, 'c': 2}\non bounds: n (upper)\n" in text


def test_known_rows_that_are_left_out_are_counted_and_rounding_is_forgiven():
    points = [[0.33, 0.33, 0.33], [0.2, 0.3, 0.4], [1.5, -0.5, 0], [0.5, 0.25, 0.25]]
    with pytest.warns(UserWarning, match="2 of the 4 known points are left out"):
        known, whole = (points, [1, 0, 0, 2]), LinearConstraint(np.ones(3), 1, 1)
        optimizer = qn.Optimizer([(0, 1)] * 3, constraints=whole, known=known, max_evals=30)
    result = optimizer.result()
    assert result.fun == 1 and result.x.sum() == pytest.approx(1, abs=1e-14)
