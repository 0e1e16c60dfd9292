"""The tuning of three scikit-learn models, each with a choice among its settings."""

from collections.abc import Iterator

import numpy as np

import qnstop_jax as qn
from qnstop_jax.problems import Problem


def tunings() -> Iterator[Problem]:
    """Yield the errors of three models in cross-validation. Real variables are logarithms."""
    from sklearn import datasets, model_selection, pipeline, preprocessing, svm, tree
    from sklearn.neighbors import KNeighborsRegressor

    def problem(name: str, data: tuple, scoring: str, build: object, *variables: object) -> Problem:
        def error(x: np.ndarray) -> float:
            model = pipeline.make_pipeline(preprocessing.StandardScaler(), build(*x))
            return -model_selection.cross_val_score(model, *data, scoring=scoring, cv=3).mean()

        return Problem(name, error, list(variables))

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
    own = qn.Choice(range(3)), (-2, 3), (-4, 0), (-2, 1)
    yield problem("Support vectors, Friedman's first", friedman, rmse, machine, *own)
    own = qn.Choice([0, 1]), qn.Choice([0, 1]), qn.Integer(1, 12), qn.Integer(1, 40), (-5, -1)
    yield problem("A tree, breast cancer", cancer, "neg_brier_score", one_tree, *own)
    own = qn.Choice([0, 1]), qn.Integer(1, 100), (0, 0.7)
    yield problem("Nearest neighbors, diabetes", diabetes, rmse, neighbors, *own)
