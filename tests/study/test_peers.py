"""Other libraries' optimizers in a comparison, on problems whose answers are known."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnstop_jax as qn
from qnstop_jax.problems import Problem

BOX = [(-2, 2)] * 2


def in_disk(x):
    return qn.Response(float(x[0] + x[1]), inequalities=1 - x @ x)


DISK = Problem("disk", in_disk, BOX, x0=[0.1, 0.2], minimum=-(2**0.5))


def test_an_infeasible_answer_is_not_solved():
    def ignoring(fun):
        fun([-2, -2])

    comparison = qn.compare(DISK, [ignoring, "SLSQP", "COBYQA"], 1, 200)
    assert comparison["disk", "ignoring"].value[0] == np.inf
    shares = comparison.data_profile(1e-4)[1]
    assert [shares[name][-1] for name in comparison.methods] == [0, 1, 1]


def test_a_point_counts_once_for_its_value_and_its_constraints():
    seen = []
    limits = [
        optimize.LinearConstraint([[1, 0]], lb=-0.6),
        optimize.NonlinearConstraint(lambda x: x @ x, 1, 1),
    ]
    problem = Problem("rim", lambda x: seen.append(x) or x.sum(), BOX, [0, -1], constraints=limits)

    def peer(fun, constraints):
        seen.clear()
        linear, rim = constraints
        assert (linear.A.tolist(), rim.lb, rim.ub) == ([[1, 0]], 0, 0)
        assert (rim.fun([1, 1])[0], fun([1, 1]), fun([0, 1]), rim.fun([0, 1])[0]) == (1, 2, 1, 0)
        assert len(seen) == 2

    own, slsqp = qn.compare(problem, [peer, functools.partial(optimize.minimize, tol=1e-9)], 1, 99)
    assert (own.nfev[0], own.value[0]) == (2, 1)
    np.testing.assert_allclose(slsqp.x[0], [-0.6, -0.8], atol=1e-5)


def test_a_noise_free_value_alone_does_not_make_an_answer_feasible():
    problem = Problem("noisy", lambda x, rng: in_disk(x), BOX, noise_free=np.sum)
    peers = {"out": lambda fun: [-2, -2], "in": lambda fun: [-0.5, 0]}
    assert [trials.value[0] for trials in qn.compare(problem, peers, 1, 10)] == [np.inf, -0.5]


def test_residuals_and_open_boxes():
    fit = Problem("fit", lambda x: qn.Response(residuals=x - [30, -4]), None, [1.0, 1.0], minimum=0)
    methods = [optimize.least_squares, "BFGS", {"method": "Nelder-Mead", "restarts": 9}]
    comparison = qn.compare(fit, methods, 2, 400, random_x0=True)
    for trials in comparison:
        np.testing.assert_allclose(trials.x, [[30, -4]] * 2, atol=1e-3)
    assert comparison.trials[0].nfev.max() < 40 and comparison.trials[2].nfev.min() == 400
    assert fit.true_value([30, -1]) == 9
    with pytest.raises(ValueError, match="residuals="):
        qn.compare(DISK, optimize.least_squares, 1, 10)


def test_integers_reach_a_peer_that_takes_them():
    def peer(fun, integrality=None):
        assert list(integrality) == [True, False]
        fun([2.4, 0.5])

    problem = Problem("mixed", lambda x: float(sum(x)), [qn.Integer(0, 5), (0, 1)])
    assert qn.compare(problem, peer, 1, 10).trials[0].x.tolist() == [[2, 0.5]]


def test_a_target_ends_a_peer_at_the_evaluation_that_reaches_it():
    def countdown(fun):
        for x in range(9, -1, -1):
            fun([x])

    problem = Problem("line", lambda x: float(x[0]), [(0, 9)], [9], minimum=0)
    comparison = qn.compare(problem, countdown, 1, 1000, target=lambda p: p.minimum + 2.5)
    assert comparison.trials[0].nfev[0] == 8
    assert comparison.runtimes("line", "countdown", [9, 4, 2, 1]).tolist() == [[1, 6, 8, np.inf]]


def shapes(x):
    """Its minimum has a variable on a log scale, an integer, and one on its bound."""
    return (np.log10(x["rate"]) + 4) ** 2 + (x["count"] - 7) ** 2 + x["share"]


SHAPES = {"rate": qn.Real(1e-6, 1, log=True), "count": qn.Integer(1, 20), "share": (0, 1)}
VARIED = [
    DISK,
    Problem("shapes", shapes, SHAPES, minimum=0),
    Problem("open", lambda x: float((x[0] - 50) ** 2), None, [3.0], minimum=0),
]


@pytest.mark.slow
def test_pycma_runs_as_it_is(tmp_path, monkeypatch):
    import cma

    monkeypatch.chdir(tmp_path)
    before = np.random.get_state()[1].copy()
    comparison = qn.compare(VARIED, ["cma", cma.fmin2, cma.CMAEvolutionStrategy], 2, 1500)
    for trials in comparison:
        assert np.all(trials.value < trials.problem.minimum + 1e-4)
        np.testing.assert_array_equal(trials.x, comparison[trials.problem.name, "cma"].x)
    assert not list(tmp_path.iterdir()) and np.array_equal(np.random.get_state()[1], before)


@pytest.mark.slow
def test_evosax_runs_from_python_on_a_host_objective():
    from evosax.algorithms import CMA_ES

    for trials in qn.compare(VARIED[:2], CMA_ES, 1, 1501):
        assert trials.nfev[0] == 1501 and abs(trials.value[0] - trials.problem.minimum) < 1e-3


@pytest.mark.slow
def test_evosax_is_compiled_once_for_all_instances_and_seeds():
    from evosax.algorithms import CMA_ES, DifferentialEvolution

    traces = []

    class Counted(CMA_ES):
        def _tell(self, *arguments):
            traces.append(1)
            return super()._tell(*arguments)

    problems = [qn.problems.bbob(f, 3, i) for f in (5, 10) for i in (1, 2)]
    methods = [Counted, DifferentialEvolution(20, jnp.zeros(3))]
    comparison = qn.compare(problems, methods, 2, 2000, target=lambda p: p.minimum + 1e-8)
    assert 1 <= len(traces) <= 2  # One trace finds the types of the state.
    for trials in comparison:
        name = trials.problem.name
        np.testing.assert_allclose(trials.value, trials.problem.true_value(trials.x), rtol=1e-12)
        if trials.method == "Counted":
            np.testing.assert_array_equal(
                comparison.runtimes(name, "Counted", 1e-8)[:, 0], trials.nfev
            )
        assert np.all(comparison.progress(name, trials.method, "relative-gap")[:, -1] < 0.01)
    with pytest.raises(ValueError, match="is for 3 variables"):
        qn.compare("rosenbrock", methods[1], 1, 100)
