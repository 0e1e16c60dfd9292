"""Host objectives on processes, threads and a Dask cluster."""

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


def noisy_bowl():
    """Return a closure, which only cloudpickle can send."""
    center = 0.5
    return lambda x, rng: ((x - center) ** 2).sum() + 0.01 * rng.normal()


def summary(result):
    return result.x.tolist(), result.fun, result.fun_stderr, result.nfev


@pytest.fixture(scope="module")
def run(walk):
    return lambda fun, **more: qn.minimize(fun, BOX, method=walk, starts=3, max_evals=200, **more)


def test_any_workers_give_the_same_result(run):
    expected = summary(run(noisy_bowl()))
    assert summary(run(noisy_bowl(), workers=2)) == expected
    with futures.ThreadPoolExecutor(5) as pool:
        assert summary(run(noisy_bowl(), workers=pool)) == expected
        assert pool.submit(int).result() == 0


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


def test_the_points_of_a_dead_worker_are_retried(run, tmp_path):
    inner, marker = noisy_bowl(), tmp_path / "died"

    def fragile(x, rng):
        if x[0] > 0.6 and not marker.exists():
            marker.touch()
            os._exit(1)
        return inner(x, rng)

    assert summary(run(fragile, workers=2)) == summary(run(inner)) and marker.exists()


def test_a_point_that_always_kills_its_worker_is_given_up(walk):
    def fatal(x):
        return os._exit(1) if x[0] == 2 and x[1] == 2 else float(x.sum())

    options = dict(method=type(walk)(0.01), max_iters=1, workers=2, noisy=False)
    with pytest.raises(RuntimeError, match=r"worker died each time.*\[2., 2.\]"):
        qn.minimize(fatal, BOX, [2, 2], **options)
    result = qn.minimize(fatal, BOX, [2, 2], on_error="skip", **options)
    assert result.success and 1 <= result.nfailed < 5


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


def test_a_dask_cluster_survives_the_loss_of_a_worker(run):
    from dask.distributed import Client, LocalCluster

    settings = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victim = min(client.run(os.getpid).values())

        def kill_one(result):
            if result.nit == 3:
                os.kill(victim, signal.SIGKILL)

        result = run(noisy_bowl(), workers=client, callback=kill_one)
        client.wait_for_workers(1)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
        options = dict(method="pattern", max_evals=300, workers=client)
        assert qn.minimize(lambda x: float(abs(x - 0.3).sum()), BOX, **options).fun < 1e-2
    assert summary(result) == summary(run(noisy_bowl()))


@pytest.mark.parametrize("workers", [0, 1.5, "two", True])
def test_bad_workers_are_refused(workers):
    with pytest.raises(ValueError, match="workers must be"):
        qn.minimize(np.sum, BOX, workers=workers)
