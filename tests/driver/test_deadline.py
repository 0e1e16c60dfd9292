"""`max_time`, on a clock that the test winds."""

import itertools
import time

import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


class Slow:
    """Each call takes a second, and notes when it began."""

    def __init__(self):
        self.began, self.noise, self.rng = [], 0, np.random.default_rng(0)

    def now(self):
        return float(len(self.began))

    def __call__(self, x):
        self.began.append(self.now())
        return ((x - 0.3) ** 2).sum() + self.noise * self.rng.normal()


@pytest.fixture
def slow(monkeypatch):
    fun = Slow()
    monkeypatch.setattr(time, "monotonic", fun.now)
    return fun


@pytest.mark.parametrize(("noise", "noisy"), [(0, None), (0, False), (1, None), (1, True)])
@pytest.mark.parametrize("kind", ["one start", "six starts", "polish", "direct"])
def test_no_call_begins_after_the_deadline(kind, noise, noisy, slow, walk):
    more = {"six starts": {"starts": 6}, "polish": {"polish": walk}, "direct": {"method": "direct"}}
    slow.noise, options = noise, {"method": walk} | more.get(kind, {})
    result = qn.minimize(slow, BOX, max_time=142.5, noisy=noisy, **options)
    assert result.status == qn.Status.MAX_TIME and result.success
    assert 100 < result.nfev == len(slow.began) and slow.began[-1] <= 142.5
    if noisy:
        assert result.fun_stderr > 0


def test_the_deadline_cuts_an_iteration_short(slow, walk):
    result = qn.minimize(slow, BOX, method=walk, starts=6, max_time=42.5, noisy=False)
    assert (result.nfev, result.nit) == (43, 1)


def test_with_no_time_at_all_the_start_is_still_evaluated(slow, walk):
    slow.began.append(0.0)
    result = qn.minimize(slow, BOX, [1, 1], method=walk, max_time=0)
    assert (result.nfev, result.x.tolist(), result.status) == (1, [1, 1], qn.Status.MAX_TIME)


def test_a_limit_that_comes_first_gives_the_status(slow, walk):
    result = qn.minimize(slow, BOX, method=walk, max_time=1000, max_iters=3)
    assert result.status == qn.Status.MAX_ITERS


def test_a_compiled_run_starts_no_segment_after_the_deadline(walk, monkeypatch):
    clock, seen = [0.0], []

    def callback(result):
        seen.append(result.nit)
        clock[0] += 1

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    result = qn.minimize(jnp.sum, BOX, method=walk, max_time=6.5, callback=callback)
    assert (result.status, result.nit, seen) == (qn.Status.MAX_TIME, 7, list(range(1, 8)))


def test_time_alone_ends_a_compiled_run_that_nobody_watches(walk, monkeypatch):
    monkeypatch.setattr(time, "monotonic", itertools.count(0, 0.01).__next__)
    result = qn.minimize(jnp.sum, BOX, method=walk, starts=6, max_time=2)
    assert result.status == qn.Status.MAX_TIME and result.nit > 1 and time.monotonic() < 2.2
