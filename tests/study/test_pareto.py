"""`pareto` on fronts that are known in closed form."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn

BOX = [(-2, 2)] * 2


def bowls(x):
    """Its front is √f₀ + √f₁ = 1, which dominates 5/6 of the unit square."""
    return float(x @ x), float((x - [1, 0]) @ (x - [1, 0]))


def assert_is_true_front(front, fun):
    values = np.array([fun(x) for x in front.x])
    np.testing.assert_array_equal(front.fun, values)
    beaten = (values[:, None] >= values).all(axis=2) & (values[:, None] > values).any(axis=2)
    assert not beaten.any()


@pytest.fixture(scope="module")
def front():
    return qn.pareto(bowls, BOX, max_evals=200)


def test_a_convex_front(front, tmp_path):
    assert_is_true_front(front, bowls)
    assert 0.82 < front.hypervolume([1, 1]) < 5 / 6
    assert front.success and front.nfev == len(front.evaluations) <= 200
    (ax,) = front.plot(tmp_path / "front.png").axes
    assert [len(line.get_xdata()) for line in ax.lines] == [front.nfev, len(front)]


def test_a_concave_front_in_any_units():
    def arc(x):
        radius = 1 + (x[1] - 0.3) ** 2
        return {"cost": 1e6 * radius * np.cos(x[0]) + 5e7, "area": 1e-6 * radius * np.sin(x[0])}

    front = qn.pareto(arc, [(0, np.pi / 2), (-1, 1)], max_evals=200)
    assert list(front.fun) == ["cost", "area"]
    assert 0.2 < front.hypervolume({"area": 1e-6, "cost": 5.1e7}) < 1 - np.pi / 4


def test_a_broken_front_has_all_its_pieces():
    def zdt3(x):
        g = 1 + 9 * x[1]
        return x[0], g - np.sqrt(x[0] * g) - x[0] * np.sin(10 * np.pi * x[0])

    front = qn.pareto(zdt3, [(0, 1)] * 2, max_evals=1000)
    # Where Zitzler, Deb and Thiele's five pieces end.
    ends = np.array([0.083, 0.2578, 0.4539, 0.6525, 0.8518])
    assert abs(front.fun[:, :1] - ends).min(axis=0).max() < 0.01


@pytest.mark.parametrize("count", [3, 4])
def test_more_objectives_fill_the_polygon_between_their_minima(count, tmp_path):
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:count]
    front = qn.pareto(lambda x: np.sum((x - corners) ** 2, axis=1), BOX, max_evals=500)
    inside = np.random.default_rng(0).dirichlet(np.ones(count), 100) @ corners
    assert np.linalg.norm(inside[:, None] - front.x, axis=2).min(axis=1).max() < 0.2
    assert len(front.plot(tmp_path / "front.png").axes) == count * (count - 1) // 2


def test_earlier_evaluations_cost_nothing_and_the_log_keeps_all(front, tmp_path):
    path, calls = tmp_path / "log.csv", []

    def counted(x):
        calls.append(x)
        return bowls(x)

    first = qn.pareto(bowls, BOX, max_evals=200, log=path)
    np.testing.assert_array_equal(first.fun, front.fun)
    for known in ([front, first], (front.x, front.fun), path):
        calls.clear()
        more = qn.pareto(counted, BOX, max_evals=30, known=known, log=path, seed=1)
        assert len(calls) == more.nfev == 30
        assert more.hypervolume([1, 1]) >= front.hypervolume([1, 1])
        assert_is_true_front(more, bowls)
    assert len(path.read_text().splitlines()) == 1 + 200 + 3 * 30


def test_failures_are_left_out_and_an_error_keeps_the_front_so_far():
    def fragile(x):
        calls.append(x)
        if len(calls) == 90:
            raise ZeroDivisionError
        return np.nan if x[0] < 0.2 else (bowls(x)[0], np.nan) if x[0] > 0.8 else bowls(x)

    calls = []
    with pytest.raises(ZeroDivisionError) as caught:
        qn.pareto(fragile, BOX, [0.5, 1], max_evals=200)
    partial = caught.value.partial_result
    assert (partial.nfev, partial.success) == (89, False) and len(partial) > 1
    assert_is_true_front(partial, bowls)
    assert 0.2 <= partial.x[:, 0].min() < partial.x[:, 0].max() <= 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda x: float(x[0])}, "two to four objectives"),
        ({"fun": lambda x: np.ones(5)}, "two to four objectives"),
        ({"fun": lambda x: np.nan}, "have failed"),
        ({"max_evals": 5}, "at least 20"),
        ({"known": ([[0, 0]], {"a": [1], "b": [2]})}, "objective.0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        qn.pareto(**{"fun": bowls, "bounds": BOX, "max_evals": 50, **options})


@pytest.mark.slow
def test_workers_change_nothing(front):
    np.testing.assert_array_equal(qn.pareto(bowls, BOX, max_evals=200, workers=2).x, front.x)


@pytest.mark.slow
def test_constraints_of_both_kinds_hold_on_the_front():
    def outside_disk(x):
        assert x[0] - x[1] <= 0.5 + 1e-9
        return qn.Response(x, inequalities={"disk": 1e-9 * (x @ x - 1)})

    wall = optimize.LinearConstraint([[1, -1]], ub=0.5)
    front = qn.pareto(outside_disk, [(0, 2)] * 2, [1.5, 1.5], constraints=wall, max_evals=400)
    radii = np.hypot(*front.x.T)
    assert radii.min() > 1 - 1e-6 and np.median(radii) < 1.01
    assert front.hypervolume([0.9, 1]) > 0.9 * (0.9 - (0.9 * 0.19**0.5 + np.arcsin(0.9)) / 2)
    empty = qn.pareto(lambda x: qn.Response(x, inequalities=-1 - x @ x), BOX, max_evals=40)
    assert (len(empty), empty.success, empty.hypervolume([9, 9])) == (0, False, 0)


@pytest.mark.slow
def test_a_lattice_of_choices_and_integers_gives_its_exact_front():
    prices = {"steel": (3, 2), "wood": (1, 5), "gold": (9, 6)}

    def fun(x):
        price, sag = prices[x["material"]]
        return price * x["beams"], sag / x["beams"]

    bounds = {"material": qn.Choice(list(prices)), "beams": qn.Integer(1, 6)}
    every = np.array([fun({"material": m, "beams": n}) for m in prices for n in range(1, 7)])
    best = [a for a in every if not ((every <= a).all(axis=1) & (every < a).any(axis=1)).any()]
    front = qn.pareto(fun, bounds, max_evals=200, noisy=False)
    np.testing.assert_array_equal(front.fun, np.unique(best, axis=0))
    assert front.nfev <= 18 and set(front.x["material"]) == {"steel", "wood"}


@pytest.mark.slow
def test_a_noisy_jax_objective_is_measured_afresh():
    def noisy(x, key):
        exact = jnp.array([x @ x, jnp.sum((x - jnp.array([1.0, 0])) ** 2)])
        return exact + 0.03 * jax.random.normal(key, (2,))

    front = qn.pareto(noisy, x0=[1.0, 1.0], max_evals=2000)
    truth = np.array([bowls(x) for x in front.x])
    scores = (front.fun - truth) / front.fun_stderr
    assert front.noisy and len(front) >= 6 and abs(scores.mean()) < 1 and scores.std() < 1.8
    assert np.median(np.sqrt(truth).sum(axis=1)) < 1.05


@pytest.mark.slow
def test_noise_is_found_even_if_the_first_repeat_agrees():
    shifts = itertools.cycle([0, 0, 0, 0.01])
    front = qn.pareto(lambda x: np.add(bowls(x), next(shifts)), BOX, max_evals=100)
    assert front.noisy and front.fun_stderr.max() > 0


@pytest.mark.slow
def test_a_program_gives_its_outputs_as_objectives():
    code = "import sys; x = float(sys.argv[1]); print('a =', x * x); print('b =', (x - 1) ** 2)"
    outputs = {name: rf"{name} = (\S+)" for name in "ab"}
    command = qn.Command([sys.executable, "-S", "-c", code, "{x}"], outputs=outputs, response=dict)
    front = qn.pareto(command, {"x": (-2, 2)}, max_evals=40)
    np.testing.assert_allclose(front.fun["b"], (front.x["x"] - 1) ** 2)
    assert front.hypervolume([1, 1]) > 0.75
