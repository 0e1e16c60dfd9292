"""Simulated queues to staff for the least pay, with a limit on the share that waits for long."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from arguments import new_parser, sized
from timing import print_header, print_row

import qnstop_jax as qn

SERVICE_LEVEL = 0.8
CUSTOMERS = 200


def waits(arrivals: np.ndarray, work: np.ndarray, servers: int, rule: str = "shared") -> np.ndarray:
    """Return each customer's wait, with one row for each run."""
    order, runs = np.argsort(arrivals, axis=1), np.arange(len(work))
    free, waited = np.zeros((len(work), servers)), np.zeros_like(work)
    for turn, who in enumerate(order.T):
        server = turn % servers if rule == "in turn" else free.argmin(axis=1)
        server = who * who // 3 % servers if rule == "own server" else server
        waited[runs, who] = wait = np.maximum(free[runs, server] - arrivals[runs, who], 0)
        free[runs, server] = arrivals[runs, who] + wait + work[runs, who]
    return waited


def shift(rate: float, servers: int, rng: np.random.Generator, runs: int) -> np.ndarray:
    gaps, work = rng.exponential(size=(2, runs, CUSTOMERS))
    return np.mean(waits(gaps.cumsum(axis=1) / rate, work, servers) < 0.1, axis=1)


def clinic(staff: tuple, rng: np.random.Generator, runs: int) -> np.ndarray:
    """Patients pass three stations, and are to wait for less than 15 minutes in all."""
    now, total = rng.exponential(2.5, (runs, CUSTOMERS)).cumsum(axis=1), 0
    for servers, minutes in zip(staff, (4, 9, 14), strict=False):
        work = rng.gamma(2, minutes / 2, now.shape)
        waited = waits(now, work, servers, staff[3])
        now, total = now + waited + work, total + waited
    return np.mean(total < 15, axis=1)[:, None]


def shifts(staff: tuple, rng: np.random.Generator, runs: int) -> np.ndarray:
    """Each of three shifts has to reach the service level."""
    return np.column_stack([shift(*own, rng, runs) for own in zip((12, 20, 6), staff, strict=True)])


def day(staff: tuple, rng: np.random.Generator, runs: int) -> np.ndarray:
    """The calls of four periods have to reach it together."""
    rates = 3, 9, 7, 4
    levels = [shift(*own, rng, runs) for own in zip(rates, staff, strict=True)]
    return np.average(levels, axis=0, weights=rates)[:, None]


class Model(NamedTuple):
    levels: Callable
    pay: tuple[float, ...]
    values: tuple

    def cost(self, staff: tuple) -> float:
        return sum(pay * count for pay, count in zip(self.pay, staff, strict=False))

    @functools.cache  # noqa: B019
    def is_feasible(self, staff: tuple) -> bool:
        """Simulate until the answer is clear, or the standard error is about 0.001."""
        for runs in (30, 500, 10_000):
            margins = self.levels(staff, np.random.default_rng(runs), runs) - SERVICE_LEVEL
            scores = margins.mean(axis=0) * runs**0.5 / (margins.std(axis=0) + 1e-3)
            if abs(scores.min()) > 5:
                break
        return bool(scores.min() >= 0)

    def least_cost(self, feasible: list[tuple]) -> float:
        """Try all that is cheaper than these points. Less staff than too few is too few."""
        best, count = min(map(self.cost, feasible), default=np.inf), len(self.pay)
        short: dict[tuple, np.ndarray] = {}
        for staff in sorted(itertools.product(*self.values), key=self.cost, reverse=True):
            too_few = short.get(staff[count:], np.zeros((0, count)))
            if self.cost(staff) >= best or (staff[:count] <= too_few).all(axis=1).any():
                continue
            if self.is_feasible(staff):
                best = self.cost(staff)
            else:
                short[staff[count:]] = np.vstack([too_few, staff[:count]])
        return best

    def solve(self, budget: int, seed: int, **options: object) -> tuple:
        """Runs are simulated several at a time, which is faster, and used one by one."""
        stock: dict[tuple, list] = {}

        def simulate(x: dict, rng: np.random.Generator) -> qn.Response:
            if not stock.get(staff := tuple(x.values())):
                stock[staff] = list(self.levels(staff, rng, 16))
            return qn.Response(self.cost(staff), inequalities=stock[staff].pop() - SERVICE_LEVEL)

        bounds = {
            f"x{i}": qn.Integer(own[0], own[-1]) if isinstance(own, range) else qn.Choice(own)
            for i, own in enumerate(self.values)
        }
        options = {"max_evals": budget, "seed": seed, "progress": False} | options
        return tuple(qn.minimize(simulate, bounds, **options).x.values())


RULES = "in turn", "own server", "shared"
MODELS = {
    "A clinic": Model(clinic, (50, 75, 125), (range(1, 9), range(1, 11), range(1, 13), RULES)),
    "Three shifts": Model(shifts, (1, 1, 1.4), (range(8, 28), range(12, 42), range(3, 17))),
    "A day": Model(day, (1.3, 1, 1, 1.6), (range(1, 11), range(4, 22), range(3, 19), range(1, 13))),
}


if __name__ == "__main__":
    options, seeds = new_parser(__doc__, options=True).parse_args(), range(100, sized(120, 101))
    print_header(f"Of {len(seeds)} runs", "Feasible", "And within 5%", "Median excess")
    for name, model in list(MODELS.items())[: sized(None, 1)]:
        answers = [model.solve(sized(500, 150), seed, **options.ours) for seed in seeds]
        feasible = np.array([model.is_feasible(staff) for staff in answers])
        least = model.least_cost([staff for staff in answers if model.is_feasible(staff)])
        excess = np.array([model.cost(staff) for staff in answers]) / least - 1
        print_row(
            name, feasible.sum(), np.sum(feasible & (excess <= 0.05)), f"{np.median(excess):.1%}"
        )
