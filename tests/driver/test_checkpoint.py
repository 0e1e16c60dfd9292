"""No finished evaluation is lost, and a resumed run ends like one that never stopped."""

import os
import pickle
import time

import jax
import numpy as np
import optax
import pytest

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


class Simulator:
    """Counts its finished calls, and raises once it has had `lifetime` of them."""

    def __init__(self, noise=0.0, lifetime=None, error=RuntimeError):
        self.noise, self.lifetime, self.error, self.calls = noise, lifetime, error, 0

    def __call__(self, x, rng):
        if self.calls == self.lifetime:
            raise self.error
        self.calls += 1
        return ((x - 0.3) ** 2).sum() + self.noise * rng.normal()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    ("error", "noise"),
    [
        (RuntimeError, 0),
        (KeyboardInterrupt, 1),
        pytest.param(RuntimeError, 1, marks=pytest.mark.slow),
        pytest.param(KeyboardInterrupt, 0, marks=pytest.mark.slow),
    ],
)
def test_a_run_broken_at_every_stage_pays_for_nothing_twice(error, noise, walk, path, same):
    starts = qn.AdaptiveStarts(2, lambda result: 1 - result.x)
    options = dict(method=walk, starts=starts, polish=walk, max_evals=120, noisy=bool(noise))
    expected, paid = qn.minimize(Simulator(noise), BOX, **options), 0
    while paid < expected.nfev:
        fun = Simulator(noise, lifetime=3, error=error)
        try:
            result = qn.minimize(fun, BOX, checkpoint=path, **options)
        except RuntimeError as failure:
            result = failure.partial_result
        paid += fun.calls
        assert result.nfev == qn.Result.load(path).nfev == paid
    assert same(result, expected) and result.success


@pytest.mark.parametrize("evaluation", ["jax", "host"])
def test_a_run_stopped_by_its_callback_goes_on_as_if_it_had_not(evaluation, walk, path, same):
    def fun(x, key):
        return (x**2).sum() + jax.random.normal(key)

    options = dict(method=walk, starts=3, max_evals=200, evaluation=evaluation)
    stopped = qn.minimize(fun, BOX, checkpoint=path, callback=lambda r: r.nit == 4, **options)
    assert stopped.nit == 4 and stopped.fun_stderr > 0
    assert same(qn.minimize(fun, BOX, checkpoint=path, **options), qn.minimize(fun, BOX, **options))


def test_a_finished_run_costs_nothing_and_a_larger_budget_continues_it(walk, path, same):
    fun, options = Simulator(1), dict(method=walk, starts=3, checkpoint=path)
    first = qn.minimize(fun, BOX, max_evals=200, **options)
    assert same(qn.minimize(fun, BOX, max_evals=200, **options), first) and fun.calls == first.nfev
    longer = qn.minimize(fun, BOX, max_evals=500, **options)
    assert 480 < fun.calls == longer.nfev <= 500
    assert same(longer.history.center_value[: first.nit], first.history.center_value)


@pytest.mark.parametrize(
    ("seconds", "writes"), [(60.0, range(100, 130)), (0.02, range(22, 25)), (1e-4, range(2, 4))]
)
def test_writes_follow_slow_evaluations_and_are_rare_among_fast_ones(
    seconds, writes, walk, path, monkeypatch
):
    clock, written, replace = [0.0], [], os.replace

    def fun(x):
        clock[0] += seconds
        return float(x[0])

    def slow_replace(*paths):
        clock[0] += 0.01
        written.append(replace(*paths))

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(os, "replace", slow_replace)
    qn.minimize(fun, BOX, method=walk, max_evals=101, noisy=False, checkpoint=path)
    assert len(written) in writes and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(bounds=[(-1, 3)] * 2), r"bounds with upper = \[2.0, 2.0\].*\[3.0, 3.0\]"),
        (dict(bounds=[(-1, 2)] * 3), "bounds with lower"),
        (dict(bounds={"a": (-1, 2), "b": (-1, 2)}), "bounds for the variables"),
        (dict(method="stochastic"), "method 'global'.*'stochastic'"),
        (dict(method=qn.GlobalQNSTOP(radius=0.2)), "option radius = 0.1.*0.2"),
        (dict(seed=1), "seed"),
        (dict(starts=2), "starts"),
        (dict(x0=[0, 0]), "start points"),
        (dict(maximize=True), "maximize"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_left_alone(change, cause, path):
    call = dict(fun=np.sum, bounds=BOX, method="global", max_evals=20, checkpoint=path)
    qn.minimize(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run.*{cause}"):
        qn.minimize(**call | change)
    assert path.read_bytes() == before


def test_a_damaged_or_foreign_file_is_refused_and_runs_no_code(walk, path, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    def saved(write):
        write(tmp_path / "other.npz")
        return (tmp_path / "other.npz").read_bytes()

    call = dict(fun=np.sum, bounds=BOX, method=walk, max_evals=20, checkpoint=path)
    result = qn.minimize(**call)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    place = whole.index(b'"identity"')
    for content, cause in [
        (b"", "truncated"),
        (whole[: len(whole) // 2], "truncated"),
        (whole[:place] + b"?" + whole[place + 1 :], "corrupt"),
        (pickle.dumps(Trap()), "not a qnstop-jax file"),
        (saved(lambda p: np.savez(p, x=[1])), "not a qnstop-jax file"),
        (saved(lambda p: np.savez(p, **arrays, more=np.array([Trap()]))), "corrupt"),
        (saved(lambda p: np.savez(p, **arrays | {"format_version": 99})), "version 99.*Upgrade"),
        (saved(lambda p: np.savez(p, **dict(list(arrays.items())[:-1]))), "lacks"),
        (saved(result.save), "a saved result, not a checkpoint"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            qn.minimize(**call)
        assert path.read_bytes() == content
    assert not (tmp_path / "sprung").exists()


KILLED = """
    import multiprocessing, random, signal, sys, time
    import jax, numpy as np, scipy.linalg
    import qnstop_jax as qn
    from qnstop_jax.driver import checkpoint

    def host(x, rng):
        return ((x - 0.3) ** 2).sum() + rng.normal()

    def compiled(x, key):
        return ((x - 0.3) ** 2).sum() + jax.random.normal(key)

    def run(path, callback=None):
        options = dict(method="stochastic", starts=3, max_iters=400, checkpoint=path)
        return qn.minimize(globals()[sys.argv[1]], [(-1, 2)] * 2, callback=callback, **options)

    def victim(pipe):
        # Writing all the time puts many of the kills inside a write.
        checkpoint.TIME_SHARE = 1e9
        run("run.npz", lambda result: pipe.send(result.nit))

    # JAX has not started in this process, so forking is safe, and spares ten imports.
    context, rng = multiprocessing.get_context("fork"), random.Random(0)
    for _ in range(10):
        ours, theirs = context.Pipe()
        process = context.Process(target=victim, args=(theirs,))
        process.start()
        theirs.close()
        print(ours.recv(), flush=True)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
    run("run.npz").save("resumed.npz")
    run(None).save("whole.npz")
"""


@pytest.mark.parametrize("kind", ["host", "compiled"])
@pytest.mark.slow
def test_ten_kills_change_no_bit(kind, run_script, tmp_path, same):
    reached = list(map(int, run_script(KILLED, kind).split()))
    assert len(reached) == 10 and reached == sorted(reached) and reached[-1] > 9
    assert same(*(qn.Result.load(tmp_path / name) for name in ("resumed.npz", "whole.npz")))


def test_another_schedule_is_refused_and_the_same_one_made_anew_is_not(path):
    def run(last):
        method = qn.GlobalQNSTOP(radius=optax.linear_schedule(0.1, last, 500))
        return qn.minimize(np.sum, BOX, method=method, max_evals=20, checkpoint=path)

    assert run(0.01).fun == run(0.01).fun
    with pytest.raises(ValueError, match=r"another run.*option radius = a schedule"):
        run(0.02)
