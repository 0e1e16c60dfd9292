"""The package's own worker processes, and what is asked of a user's executor."""

import json
import os
import signal
import subprocess
import threading
import time
from concurrent import futures

import numpy as np
import pytest

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


@pytest.fixture(scope="module")
def run(walk):
    return lambda fun, **more: qn.minimize(fun, BOX, method=walk, starts=3, max_evals=200, **more)


def test_the_users_executor_stays_open(run):
    with futures.ThreadPoolExecutor(5) as pool:
        run(lambda x: 0.0, workers=pool)
        assert pool.submit(int).result() == 0


@pytest.mark.parametrize("limit", [1, 3])
def test_the_users_limit_on_threads_holds_in_the_workers(limit, run, monkeypatch):
    def limits(x):
        return sum(int(v) for name, v in os.environ.items() if name.endswith("_NUM_THREADS"))

    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("OMP_NUM_THREADS", str(limit))
    assert run(limits, workers=2).fun == limit


def test_workers_are_new_processes_without_jax(run):
    def fun(x):
        import sys

        return float("jax" in sys.modules or os.getpid() == parent)

    parent = os.getpid()
    assert run(fun, workers=2).history.center_value.max() == 0


def test_all_points_of_all_starts_are_out_at_once(walk):
    barrier = threading.Barrier(15, timeout=60)

    def fun(x):
        barrier.wait()
        return 1.0

    with futures.ThreadPoolExecutor(15) as pool:
        options = dict(method=walk, starts=3, max_iters=1, noisy=False, workers=pool)
        assert qn.minimize(fun, BOX, **options).nfev == 15


def test_an_exception_comes_back_from_a_worker_as_itself(run):
    class SolverError(Exception):
        def __init__(self, step, reason):
            super().__init__(f"step {step}: {reason}")

    def fun(x):
        if x[0] > 1:
            raise SolverError(3, "stiff")
        return float(x[0])

    with pytest.raises(SolverError, match="step 3: stiff") as caught:
        run(fun, workers=2)
    assert "in fun" in "".join(caught.value.__notes__) and caught.value.partial_result.nfev > 0


def test_ctrl_c_returns_the_result_so_far_and_leaves_no_worker(script, tmp_path):
    command = script(
        """
        import json, os, pathlib, signal, time
        import qnstop_jax as qn

        signal.signal(signal.SIGINT, signal.default_int_handler)

        def fun(x):
            with open("calls", "a") as log:
                print(os.getpid(), file=log)
            if len(pathlib.Path("calls").read_text().split()) > 3:
                pathlib.Path("stuck").touch()
                time.sleep(3600)
            return float(x[0])

        result = qn.minimize(fun, [(0, 1)] * 2, workers=2)
        print(json.dumps([result.status.name, result.nfev, result.fun]))
        """
    )
    process = subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, start_new_session=True
    )
    try:
        while not (tmp_path / "stuck").exists():
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.5)
        os.killpg(process.pid, signal.SIGINT)  # A terminal signals the whole group.
        status, nfev, fun = json.loads(process.communicate(timeout=60)[0])
    finally:
        process.kill()
    assert status == "INTERRUPTED" and 1 <= nfev <= 3 and 0 <= fun <= 1
    for pid in set((tmp_path / "calls").read_text().split()):
        with pytest.raises(ProcessLookupError):
            os.kill(int(pid), 0)


@pytest.mark.parametrize("workers", [0, 1.5, "two", True])
def test_bad_workers_are_refused(workers):
    with pytest.raises(ValueError, match="workers must be"):
        qn.minimize(np.sum, BOX, workers=workers)
