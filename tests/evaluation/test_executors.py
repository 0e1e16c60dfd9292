"""Every kind of executor passes the same tests."""

import multiprocessing
import os
import subprocess
import time
from concurrent import futures

import psutil
import pytest

import qnstop_jax as qn

BOX = [(-1, 2)] * 2
KINDS = ["own processes", "threads", "processes", "dask"]
RESTARTING = ["own processes", "dask"]


@pytest.fixture(scope="module")
def workers(request):
    """Two workers of one kind."""
    if request.param == "own processes":
        yield 2
    elif request.param == "dask":
        import dask
        from dask.distributed import Client, LocalCluster

        where = dict(host="127.0.0.1", dashboard_address=None, silence_logs=50)
        with (
            dask.config.set({"distributed.scheduler.allowed-failures": 1}),
            LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
            Client(cluster) as client,
        ):
            yield client
    else:
        spawning = futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        with futures.ThreadPoolExecutor(2) if request.param == "threads" else spawning as pool:
            yield pool


def using(kinds):
    return pytest.mark.parametrize("workers", kinds, indirect=True)


@pytest.fixture
def logged(tmp_path):
    """Return a wrapper that notes when each call begins, and a reader of those times."""
    path = str(tmp_path / "calls")

    def wrap(fun):
        def wrapped(x):
            with open(path, "a") as log:
                print(time.monotonic(), file=log)
            return fun(x)

        return wrapped

    return wrap, lambda: list(map(float, (tmp_path / "calls").read_text().split()))


def noisy_bowl():
    """Return a closure, which only cloudpickle can send."""
    center = 0.5
    return lambda x, rng: ((x - center) ** 2).sum() + 0.01 * rng.normal()


def summary(fun, method, **more):
    result = qn.minimize(fun, BOX, method=method, starts=3, max_evals=120, **more)
    return result.x.tolist(), result.fun, result.fun_stderr, result.nfev


@using(KINDS)
def test_the_result_is_that_of_one_process(workers, walk):
    assert summary(noisy_bowl(), walk, workers=workers) == summary(noisy_bowl(), walk)


@using(KINDS)
def test_an_exception_stops_the_batch(workers, walk, logged):
    def fun(x):
        time.sleep(0.05)
        raise KeyError("no license")

    wrap, times = logged
    with pytest.raises(KeyError, match="no license"):
        qn.minimize(wrap(fun), BOX, method=walk, starts=16, workers=workers)
    time.sleep(0.3)
    assert len(times()) <= 2


@pytest.mark.slow
@using(KINDS)
def test_no_call_begins_after_max_time_and_every_call_counts(workers, walk, logged):
    (wrap, times), options = logged, dict(method=walk, starts=16, noisy=False)
    qn.minimize(lambda x: 0.0, BOX, max_iters=1, evaluation="host", **options)  # Compile first.
    fun, began = wrap(lambda x: time.sleep(0.2) or 1.0), time.monotonic()
    result = qn.minimize(fun, BOX, max_time=2, workers=workers, **options)
    assert result.status == qn.Status.MAX_TIME and result.nfev == len(times()) <= 22
    # The run's clock starts a little after ours, and the first call is made in any case.
    assert all(at < began + 2.5 for at in sorted(times())[1:])


@using(KINDS)
def test_a_method_that_does_not_wait_counts_every_call(workers, logged):
    wrap, times = logged
    fun = wrap(lambda x: float(abs(x - 0.3).sum()))
    result = qn.minimize(fun, BOX, method="pattern", max_evals=150, workers=workers)
    assert result.fun < 0.05 and result.nfev == len(times()) <= 150


@using(RESTARTING)
def test_the_points_of_a_dead_worker_are_retried(workers, walk, tmp_path):
    inner, marker = noisy_bowl(), tmp_path / "died"

    def fragile(x, rng):
        if x[0] > 0.6 and not marker.exists():
            marker.touch()
            os._exit(1)
        return inner(x, rng)

    assert summary(fragile, walk, workers=workers) == summary(inner, walk) and marker.exists()


@using(RESTARTING)
def test_a_point_that_always_kills_its_worker_fails_alone(workers, walk):
    def fatal(x):
        return os._exit(1) if (x == 1).all() else float(x.sum())

    starts = [[0, 0]] * 7 + [[1, 1]]
    options = dict(method=type(walk)(0.01), starts=starts, max_iters=1, noisy=False)
    with pytest.raises(RuntimeError, match=r"worker died each time.*\[1., 1.\]"):
        qn.minimize(fatal, BOX, workers=workers, **options)
    result = qn.minimize(fatal, BOX, on_error="skip", workers=workers, **options)
    assert result.success and (result.nfev, result.nfailed) == (40, 1)


@pytest.mark.slow
@using(KINDS)
def test_a_timeout_ends_a_call_with_its_children(workers, walk, tmp_path):
    def fun(x):
        if (x == 1).all():
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            orphan = subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True)
            (tmp_path / "pids").write_text(f"{os.getpid()} {child.pid} {int(orphan)}")
            child.wait()
        return float(x.sum())

    options = dict(method=walk, max_iters=1, noisy=False, log=True, workers=workers)
    result = qn.minimize(fun, BOX, [1, 1], timeout=2, **options)
    assert result.success and result.nfailed == 1 and "Timeout" in result.evaluations.error[0]
    for pid in map(int, (tmp_path / "pids").read_text().split()):
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie"


@pytest.mark.slow
@using(RESTARTING)
def test_an_asynchronous_run_counts_every_call(workers, logged):
    wrap, times = logged
    fun = wrap(lambda x: float(((x - 0.3) ** 2).sum()))
    result = qn.minimize(fun, [(-2, 2)] * 3, max_evals=60, workers=workers, asynchronous=True)
    assert result.fun < 1e-8 and result.nfev == len(times()) <= 60


@using(["dask"])
@pytest.mark.timeout(60)
def test_a_result_that_dask_loses_and_cannot_make_again_is_retried(workers, walk, monkeypatch):
    from distributed import KilledWorker

    gather, lost = workers._gather, []

    async def loses_the_first(*args, **kwargs):
        if not lost:
            lost.append(True)
            raise KilledWorker("task", None, 1)
        return await gather(*args, **kwargs)

    monkeypatch.setattr(workers, "_gather", loses_the_first)
    assert summary(noisy_bowl(), walk, workers=workers) == summary(noisy_bowl(), walk) and lost
