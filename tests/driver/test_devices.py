"""Several devices and machines, and programs for accelerators that are not here."""

import json
import os
import re
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import qnstop_jax as qn
from qnstop_jax.driver.hardware import groups

EXAMPLE = Path(__file__).parents[2] / "examples" / "several_machines.py"


def test_sharded_starts_get_the_one_device_answer_without_communication(run_script):
    output = run_script(
        """
        import jax, jax.numpy as jnp, numpy as np
        import qnstop_jax as qn

        def fun(x, data, key):
            return jnp.sum((x - data) ** 2) + 0.01 * jax.random.normal(key)

        problem = fun, [(-1, 1)] * 3
        options = dict(args=(jnp.arange(3.0) / 5,), method="stochastic", starts=7, max_iters=20)
        alone = qn.minimize(*problem, **options)
        spread = dict(devices=3, checkpoint="run.npz")
        qn.minimize(*problem, callback=lambda result: result.nit == 5, **spread, **options)
        shared = qn.minimize(*problem, **spread, **options)
        unbroken = qn.minimize(*problem, devices=3, **options)
        np.testing.assert_array_equal(shared.starts.x, unbroken.starts.x)
        # XLA compiles a partitioned program anew, which may round otherwise.
        np.testing.assert_allclose(shared.starts.x, alone.starts.x, atol=1e-4)
        values = shared.history.center_value, alone.history.center_value
        np.testing.assert_allclose(*values, atol=1e-4)

        solve = jax.jit(lambda key: qn.solve(*problem, key, devices=jax.devices(), **options))
        compiled = solve.lower(jax.random.key(0)).compile()
        np.testing.assert_allclose(compiled(jax.random.key(0)).starts.x, alone.starts.x, atol=1e-3)
        print(compiled.as_text())
        """,
        cpu_devices=3,
    )
    # Every loop lies outside the entry computation, which comes last.
    inner, entry = output.split("\nENTRY ")
    collective = r" (all-gather|all-reduce|all-to-all|collective-permute)(-start)?\("
    assert " while(" in entry and not re.search(collective, inner)


@pytest.mark.slow
def test_two_processes_agree_on_one_result(tmp_path, script):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [*script(EXAMPLE.read_text()), "--coordinator", address, "--processes", "2"]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    options = dict(cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True)
    processes = [subprocess.Popen([*command, "--id", str(i)], **options) for i in range(2)]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    assert first == second and first["devices"] == 2 and first["fun"] < 1e-3
    assert qn.Result.load(tmp_path / "several_machines.npz").fun == first["fun"]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("p", [5, 40])
@pytest.mark.parametrize("method", ["adaptive", "global", "stochastic"])
def test_solve_lowers_cleanly_for_accelerators(method, p, platform):
    def solve(key):
        return qn.solve(jnp.sum, [(-1, 1)] * p, key, method=method, starts=7, max_iters=9).x

    keys = jax.random.split(jax.random.key(0), 11)
    text = jax.export.export(jax.jit(jax.vmap(solve)), platforms=[platform])(keys).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    factorization = r"stablehlo\.(cholesky|triangular_solve)|custom_call @(Eigh|Qr|\w*solver)"
    factorizations = [line for line in text.splitlines() if re.search(factorization, line)]
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    # A loop over the starts would hand a factorization one matrix, not all 7 × 11.
    assert [line for line in factorizations if f"<77x{p}x{p}xf32>" not in line] == []
    assert [line for line in products if "HIGHEST" not in line] == []
    # The default method factorizes nothing, and its products at p = 5 are written as sums.
    if method != "adaptive":
        assert factorizations
    if p == 40:
        assert products


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_search_with_a_memory_lowers_for_accelerators(platform):
    def solve(x0):
        return qn.solve(jnp.sum, key=0, x0=x0, max_evals=50).x

    exported = jax.export.export(jax.jit(jax.vmap(solve)), platforms=[platform])(jnp.ones((11, 5)))
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|[<x]f64>", text)
    assert re.search(r"(cholesky|potrf).*<11x71x71xf32>", text)


def test_an_accelerator_takes_as_many_starts_as_its_memory_holds():
    def size(count, gigabytes):
        device = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )
        return groups.group_size(count, 2**16, device, lanes=1)

    assert (size(1000, 16), size(2**20, 16), size(2**20, 64)) == (1008, 4096, 16384)
