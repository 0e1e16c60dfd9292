"""Problems that mix real variables with integers and choices."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from solvers import ORDERED, REAL, UNORDERED, Problem

LATTICES = {
    "integers": ((ORDERED, 4), (ORDERED, 9), (ORDERED, 17)),
    "choices": ((ORDERED, 9), (UNORDERED, 4), (UNORDERED, 6)),
}


def on_lattice(name: str, function: int, instance: int) -> Problem:
    """Return a bbob function with three of its six variables on grids through its optimum."""
    import cocoex

    bare, rng = cocoex.BareProblem("bbob", function, 6, instance), np.random.default_rng(instance)
    grids = []
    for (kind, count), best in zip(LATTICES[name], bare.best_parameter(), strict=False):
        grid = best + (np.arange(count) - min((best + 5) * count // 10, count - 1)) * 10 / count
        grids.append(rng.permutation(grid) if kind == UNORDERED else grid)

    def fun(x: np.ndarray) -> float:
        return bare([*(grid[int(k)] for grid, k in zip(grids, x, strict=False)), *x[3:]])

    kinds, counts = np.array(LATTICES[name]).T
    limits = np.r_[0, 0, 0, -5.0, -5, -5], np.r_[counts - 1, 5.0, 5, 5]
    return Problem(f"f{function}", fun, np.r_[kinds, [REAL] * 3], *limits, bare.best_value())


def mixint(functions: list[int], dimension: int, instance: int) -> Iterator[Problem]:
    import cocoex

    for one in cocoex.Suite(
        "bbob-mixint", "", f"dimensions:{dimension} instance_indices:{instance}"
    ):
        if one.id_function in functions:
            one._best_parameter("print")
            path = Path("._bbob_problem_best_parameter.txt")
            least = one(np.loadtxt(path))
            path.unlink()
            kinds = np.where(np.arange(dimension) < one.number_of_integer_variables, ORDERED, REAL)
            limits = one.lower_bounds, one.upper_bounds
            yield Problem(f"f{one.id_function}", one, kinds, *limits, least)


def tunings() -> Iterator[Problem]:
    """Yield the errors of three models in cross-validation. Real variables are logarithms."""
    from sklearn import datasets, model_selection, pipeline, preprocessing, svm, tree
    from sklearn.neighbors import KNeighborsRegressor

    def problem(name: str, data: tuple, scoring: str, build: object, *variables: tuple) -> Problem:
        def error(x: np.ndarray) -> float:
            model = pipeline.make_pipeline(preprocessing.StandardScaler(), build(*x))
            return -model_selection.cross_val_score(model, *data, scoring=scoring, cv=3).mean()

        return Problem(name, error, *np.array(variables).T)

    def machine(kernel: float, c: float, gamma: float, epsilon: float) -> object:
        name = ("poly", "sigmoid", "rbf")[int(kernel)]
        return svm.SVR(kernel=name, C=10**c, gamma=10**gamma, epsilon=10**epsilon, max_iter=20_000)

    def one_tree(
        criterion: float, splitter: float, depth: float, leaf: float, alpha: float
    ) -> object:
        return tree.DecisionTreeClassifier(
            criterion=("gini", "entropy")[int(criterion)],
            splitter=("random", "best")[int(splitter)],
            max_depth=int(depth),
            min_samples_leaf=int(leaf),
            ccp_alpha=10**alpha,
            random_state=0,
        )

    def neighbors(weights: float, count: float, power: float) -> object:
        name = ("uniform", "distance")[int(weights)]
        return KNeighborsRegressor(int(count), weights=name, p=10**power, algorithm="kd_tree")

    rmse, diabetes = "neg_root_mean_squared_error", datasets.load_diabetes(return_X_y=True)
    friedman = datasets.make_friedman1(300, noise=1, random_state=0)
    cancer = datasets.load_breast_cancer(return_X_y=True)
    own = (UNORDERED, 0, 2), (REAL, -2, 3), (REAL, -4, 0), (REAL, -2, 1)
    yield problem("Support vectors, Friedman's first", friedman, rmse, machine, *own)
    own = (UNORDERED, 0, 1), (UNORDERED, 0, 1), (ORDERED, 1, 12), (ORDERED, 1, 40), (REAL, -5, -1)
    yield problem("A tree, breast cancer", cancer, "neg_brier_score", one_tree, *own)
    own = (UNORDERED, 0, 1), (ORDERED, 1, 100), (REAL, 0, 0.7)
    yield problem("Nearest neighbors, diabetes", diabetes, rmse, neighbors, *own)
