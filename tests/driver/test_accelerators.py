"""Programs for accelerators that are not here: lowered for them, and run on the CPU."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax import loops
from qnstop_jax.driver.engines import compiled
from qnstop_jax.driver.hardware import devices, groups

METHODS = ["adaptive", "global", "stochastic", "strong", "spsa", "annealing", "surrogate"]
METHODS += ["interior-point"]
CASES = {name: dict(method=name, max_iters=9) for name in METHODS} | {
    "wide global": dict(method="global", max_iters=9, p=40),
    "a memory": dict(max_evals=200),
    "designed steps": dict(
        max_evals=400, cheap=True, constraints={"type": "ineq", "fun": lambda x: 1 - jnp.sum(x)}
    ),
    "constraints": dict(
        max_evals=200, constraints={"type": "ineq", "fun": lambda x: 1 - jnp.sum(x)}
    ),
}
PLATFORMS = ["cuda", "tpu"]


def valley(x):
    return jnp.sum(jnp.cosh(x - 0.3)) + 0.4 * x[0] * x[1]


def waits(text):
    """Return the branches, and the loops that do not just count up to a constant."""
    counting = (
        r"\s*%(\w+) = stablehlo.constant dense<\d+> : \S+"
        r"\s*%\w+ = stablehlo.compare +LT, %\w+, %\1,[^\n]*\s*stablehlo.return[^\n]*\s*"
    )
    conditions = re.findall(r"\n *cond \{(.*?)\} do \{", text, re.S)
    # A choice of platform leaves a case on a constant, and one with a single branch.
    choice = r'\n( *)[^\n]*"stablehlo\.(?:case|if)"\(%(?!c)[^\n]*(?:\n\1  [^\n]*)*\n\1\}, \{'
    branches = re.findall(choice, text)
    return [one for one in conditions if not re.fullmatch(counting, one)] + branches


def assert_stays_on_the_device(text, later_loops=0):
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert len(waits(text)) == 1 + later_loops  # The first is the loop over segments.


def test_the_check_sees_a_branch_and_a_loop_that_depend_on_data():
    def program(x):
        x = loops.when(x > 0, jnp.sin, x)
        return loops.repeat(lambda x: x < 9, jnp.exp, x, 4)

    for platform, count in (("cpu", 2), ("cuda", 0)):
        lowered = jax.jit(program).trace(jnp.float32(1)).lower(lowering_platforms=(platform,))
        assert len(waits(lowered.as_text())) == count


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_no_iteration_of_solve_waits_for_the_host(case):
    options = dict(CASES[case], starts=7)
    p = options.pop("p", 5)
    program = jax.jit(jax.vmap(lambda key: qn.solve(valley, [(-1, 1)] * p, key, **options).x))
    traced = program.trace(jax.random.split(jax.random.key(0), 11))
    for platform in PLATFORMS:
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert_stays_on_the_device(text)
        factorization = r"stablehlo\.(cholesky|triangular_solve)|custom_call @(Eigh|Qr|\w*solver)"
        lines = [line for line in text.splitlines() if re.search(factorization, line)]
        # A loop over the starts would hand a factorization one matrix, not all 7 × 11.
        assert all("<77x" in line for line in lines)
        assert lines or case not in ("global", "stochastic", "a memory")


@pytest.mark.slow
def test_a_derivative_does_not_call_the_host():
    def lowest(shift):
        return qn.solve(lambda x: valley(x - shift), [(-1, 1)] * 2, 0, max_evals=99, cheap=True).fun

    traced = jax.jit(jax.vmap(jax.grad(lowest))).trace(jnp.zeros((3, 2)))
    for platform in PLATFORMS:
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert_stays_on_the_device(text, later_loops=1)  # It finds the active constraints.


@pytest.mark.parametrize("case", CASES)
def test_no_iteration_of_minimize_waits_for_the_host(case, monkeypatch):
    def lowering(mesh, function, **how):
        def lower(shared, own):
            traced = real(mesh, function, **how).trace(shared, own)
            for platform in PLATFORMS:
                texts.append(traced.lower(lowering_platforms=(platform,)).as_text())
            raise KeyboardInterrupt

        return lower if function is compiled.iterate else real(mesh, function, **how)

    real, texts, options = devices.compiled, [], dict(CASES[case])
    monkeypatch.setattr(devices, "compiled", lowering)
    monkeypatch.setenv("QNSTOP_FIXED_LOOPS", "1")
    qn.minimize(valley, [(-1, 1)] * options.pop("p", 5), **options)
    assert len(texts) == 2
    for text in texts:
        assert_stays_on_the_device(text)
        assert re.search(r"tf\.aliasing_output|jax\.buffer_donor", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [dict(max_evals=60), dict(method="global", max_iters=70, starts=3), CASES["designed steps"]],
    ids=["a memory", "global", "designed steps"],
)
def test_fixed_loops_give_the_results_of_the_cpu(options, monkeypatch):
    options = options | dict(bounds=[(-1, 0.2)] * 3, dtype="float64")
    usual = qn.minimize(valley, **options)
    monkeypatch.setenv("QNSTOP_FIXED_LOOPS", "1")
    fixed = qn.minimize(valley, **options)
    assert fixed.nit == usual.nit and fixed.fun == pytest.approx(usual.fun, abs=1e-6)
    np.testing.assert_allclose(fixed.history.center_value[:8], usual.history.center_value[:8])


@pytest.mark.slow
def test_results_do_not_depend_on_the_length_of_a_segment(walk, monkeypatch, same):
    monkeypatch.setenv("QNSTOP_FIXED_LOOPS", "1")
    options, results = dict(method=walk, starts=3, max_iters=45, log=True), []
    for length in (1, 7, 64):
        monkeypatch.setattr(compiled, "UNWATCHED", length)
        devices._compiled.cache_clear()
        for target in (None, 2.2):
            result = qn.minimize(valley, [(-3, 3)] * 2, [3, -3], target=target, **options)
            results.append((result.starts, result.history, result.evaluations.x))
    devices._compiled.cache_clear()
    assert results[0][0].nit.max() == 45 > results[1][0].nit.max()
    assert same(results[:2], results[2:4]) and same(results[:2], results[4:])


def test_an_accelerator_takes_as_many_starts_as_its_memory_holds():
    def size(count, gigabytes):
        device = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )
        return groups.group_size(count, 2**16, device, lanes=1)

    assert (size(1000, 16), size(2**20, 16), size(2**20, 64)) == (1008, 4096, 16384)
