"""Several devices and machines."""

import json
import os
import re
import socket
import subprocess
from pathlib import Path

import pytest

import qnstop_jax as qn

EXAMPLE = Path(__file__).parents[2] / "examples" / "several_machines.py"


@pytest.mark.slow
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
