import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

CUBE = [(-np.pi, np.pi)] * 3
# Ishigami's analytic indices for a = 7 and b = 0.1.
FIRST, TOTAL = [0.3139, 0.4424, 0.0], [0.5576, 0.4424, 0.2437]


def ishigami(x):
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def plane(x):
    return x[0] + 2 * x[1]


def test_the_emulator_finds_ishigamis_indices_from_200_evaluations():
    result = qn.sensitivity(ishigami, CUBE, max_evals=200, confidence=0.98)
    assert result.nfev == len(result.points) == 200
    np.testing.assert_allclose([result.first_order, result.total], [FIRST, TOTAL], atol=0.05)
    for (low, high), truth in (
        (result.first_order_interval, FIRST),
        (result.total_interval, TOTAL),
    ):
        assert ((low <= truth) & (truth <= high) & (high - low < 0.3)).all()


def test_a_cheap_objective_needs_no_emulator():
    result = qn.sensitivity(lambda x: ishigami(x.T), CUBE, emulate=False, vectorized=True)
    np.testing.assert_allclose([result.first_order, result.total], [FIRST, TOTAL], atol=0.01)


def test_points_evaluated_earlier_are_enough_and_failures_are_left_out():
    points = np.random.default_rng(0).random((30, 2))
    values = plane(points.T)
    values[:3] = np.nan, np.inf, -np.inf
    result = qn.sensitivity(bounds=[(0, 1)] * 2, points=points, values=values)
    assert result.nfev == 0
    np.testing.assert_allclose([result.first_order, result.total], [[0.2, 0.8]] * 2, atol=0.02)


def test_noise_is_no_variables_share():
    result = qn.sensitivity(
        lambda x, rng: plane(x) + 0.3 * rng.normal(), [(0, 1)] * 3, max_evals=90
    )
    np.testing.assert_allclose(result.total, [0.2, 0.8, 0], atol=0.1)


def test_named_pinned_log_scaled_and_integer_variables(tmp_path):
    lower, upper = {"a": 1e-3, "b": 5, "n": 0}, {"a": 1e3, "b": 5, "n": 1}
    bounds = qn.Bounds(lower, upper, log={"a": True}, integer={"n": True})
    result = qn.sensitivity(lambda x: jnp.log10(x["a"]) + 2 * x["n"], bounds, emulate=False)
    np.testing.assert_allclose(result.total, [0.75, 0, 0.25], atol=0.01)
    assert [line.split()[0] for line in repr(result).splitlines()[1:4]] == list(result.names)
    bars = result.plot(tmp_path / "indices.png").axes[0].patches
    assert [bar.get_width() for bar in bars] == [*result.first_order, *result.total]
    assert (tmp_path / "indices.png").exists()


@pytest.mark.parametrize("emulate", [False, True])
def test_one_variable_explains_all_and_a_constant_has_nothing_to_explain(emulate):
    options = {"emulate": emulate, "max_evals": 24}
    assert qn.sensitivity(lambda x: x[0] ** 2, [(0, 1)], **options).total == pytest.approx([1])
    assert qn.sensitivity(lambda x: 3.0, [(0, 1)], **options).total == pytest.approx([0])


def test_an_exception_carries_the_evaluations_and_they_can_be_handed_back():
    seen = []

    def fragile(x):
        seen.append(x)
        if len(seen) == 8:
            raise OSError
        return plane(x)

    with pytest.raises(OSError) as caught:
        qn.sensitivity(fragile, [(0, 1)] * 2, evaluation="host")
    kept = {"points": caught.value.points, "values": caught.value.values}
    result = qn.sensitivity(plane, [(0, 1)] * 2, max_evals=13, **kept)
    np.testing.assert_array_equal(result.points[:7], seen[:7])
    assert (result.nfev, len(np.unique(result.points, axis=0))) == (13, 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": None}, "either fun or points"),
        ({"max_evals": 3}, "at least 5"),
        ({"max_evals": 20, "emulate": False}, "at least 40"),
        ({"confidence": 90}, "confidence"),
        ({"points": np.zeros((4, 3))}, "together"),
        ({"points": np.zeros((4, 3)), "values": np.zeros(5)}, "4 rows"),
        ({"points": np.full((4, 3), 9), "values": np.zeros(4)}, r"points\[0\]"),
        ({"fun": lambda x: float("nan"), "emulate": False, "max_evals": 40}, "40 of 40"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.sensitivity(**{"fun": ishigami, "bounds": CUBE, **options})
