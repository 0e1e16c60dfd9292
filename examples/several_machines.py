"""Share the starts of one run between machines, through jax.distributed.

Run the same command on each machine, with its own --id:

    python several_machines.py --coordinator first-host:1234 --processes 2 --id 0

Under SLURM or on a TPU pod, JAX finds all three by itself.
"""

import argparse
import json

import jax
import jax.numpy as jnp

import qnstop_jax as qn


def rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator")
parser.add_argument("--processes", type=int)
parser.add_argument("--id", type=int)
given = parser.parse_args()
jax.distributed.initialize(
    given.coordinator, given.processes, given.id, coordinator_bind_address=given.coordinator
)

# Every process makes the same call and gets the whole result. The first writes the checkpoint.
result = qn.minimize(
    rastrigin,
    [(-5, 4)] * 2,
    starts=101,
    max_iters=100,
    devices="all",
    checkpoint="several_machines.npz",
)
print(json.dumps({"devices": jax.device_count(), "fun": result.fun, "x": result.x.tolist()}))
