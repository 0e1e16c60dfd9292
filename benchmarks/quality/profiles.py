"""Moré and Wild's data profiles: the share of problems solved within each budget."""

from argparse import Namespace
from collections.abc import Callable

import numpy as np
from cases import Runner
from matplotlib.figure import Figure
from suites import HALVES, stated_cases

LABELS = {"adaptive": "qnstop-jax", "cobyqa": "COBYQA", "slsqp": "SLSQP"}
BUDGET = 100


def draw(options: Namespace, runner: Callable[[str], Runner]) -> None:
    groups, budgets = stated_cases(options, HALVES["held out"], BUDGET), np.arange(0, BUDGET, 0.1)
    figure = Figure(figsize=(4.5 * len(groups), 3.4), layout="constrained")
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, (source, group) in zip(panels, groups.items(), strict=True):
        for name, label in LABELS.items():
            needed = [runner(name)(case()).solved_after for case in group]
            axes.plot(budgets, np.greater_equal.outer(budgets, needed).mean(axis=1), label=label)
        title = f"{source}: {len(group)} problems not tuned on"
        axes.set(title=title, xlabel="evaluations / variables", xlim=(0, BUDGET), ylim=(0, 1))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share solved")
    panels[0].legend(loc="lower right")
    figure.savefig(options.profiles, dpi=100)
