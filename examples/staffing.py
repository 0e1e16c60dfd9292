"""Staff three shifts for the least pay, with a limit on the mean wait in each simulated queue."""

import heapq

import numpy as np

import qnstop_jax as qn

ARRIVALS = {"morning": 18.0, "afternoon": 30.0, "night": 8.0}  # Calls in the time that one takes.
PAY = {"morning": 1.0, "afternoon": 1.0, "night": 1.4}
LONGEST_WAIT = 0.1


def mean_wait(agents: int, rate: float, rng: np.random.Generator, calls: int = 400) -> float:
    free, waited = [0.0] * agents, 0.0
    for now, work in zip(
        rng.exponential(1 / rate, calls).cumsum(), rng.exponential(1, calls), strict=True
    ):
        begin = max(now, free[0])
        heapq.heapreplace(free, begin + work)
        waited += begin - now
    return waited / calls


def simulate(staff: dict[str, int], rng: np.random.Generator) -> qn.Response:
    waits = np.array([mean_wait(staff[shift], rate, rng) for shift, rate in ARRIVALS.items()])
    pay = sum(PAY[shift] * agents for shift, agents in staff.items())
    return qn.Response(pay, inequalities=LONGEST_WAIT - waits)


bounds = {shift: qn.Integer(int(rate), int(2 * rate)) for shift, rate in ARRIVALS.items()}
result = qn.minimize(simulate, bounds, max_evals=1500)
print(result)
