"""XLA's compiler for an H100, which runs without the card. It needs the cuda extra."""

import collections
import re
import time
from collections.abc import Mapping

import jax
from cases import Case
from jax.experimental import topologies
from timing import print_header, print_row

PROBLEMS = 4096
# The card's published figures, in the text form of XLA's GpuTargetConfigProto.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 minor: 22 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  l2_cache_size: 52428800
  device_memory_size: 84825604096
  memory_bandwidth: 3352320000000
}
"""


def target(card: bool) -> jax.Device:
    if not card:
        return jax.devices("cpu")[0]
    try:
        found = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    except (NotImplementedError, RuntimeError) as error:
        raise SystemExit(f'This needs pip install -e ".[cuda]": {error}') from None
    return found.devices[0]


def launches(module: str) -> list[collections.Counter]:
    """Return the kernels and library calls of one iteration, for each main loop of an HLO module.

    A main loop is the outermost one that launches anything but loops. Within it, a loop of known
    length counts all its trips, and any other loop and every branch counts once.
    """
    lines, entry = {}, ""
    for line in module.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines[header[2]] = current = []
            entry = header[2] if header[1] else entry
        elif line.startswith("  ") and lines:
            current.append(line)

    def called(name: str) -> list[tuple[str, int | None]]:
        """Return the computations that this one runs, with the trips of those that are loops."""
        found: list[tuple[str, int | None]] = []
        for line in lines[name]:
            if body := re.search(r" while\(.*body=%([\w.-]+)", line):
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                found.append((body[1], int(trips[1]) if trips else 1))
            elif re.search(r" (call|conditional)\(", line):
                found += [(one, None) for one in re.findall(r"%([\w.-]+)", line) if one in lines]
        return found

    def own(name: str) -> collections.Counter:
        kinds = re.findall(r" (fusion|copy|sort|custom-call)\(", "\n".join(lines[name]))
        return collections.Counter("calls" if k == "custom-call" else "kernels" for k in kinds)

    def total(name: str) -> collections.Counter:
        return sum(
            (total(one) for one, trips in called(name) for _ in range(trips or 1)), own(name)
        )

    def main_loops(name: str) -> list[str]:
        # A segment's loop holds little more than the loop of its iterations.
        return [
            loop
            for one, trips in called(name)
            for loop in ([one] if trips and own(one).total() > 10 else main_loops(one))
        ]

    return [total(loop) for loop in main_loops(entry)]


def report(cases: Mapping[str, Case], card: bool) -> None:
    device = target(card)
    placed = jax.sharding.SingleDeviceSharding(device)
    options = {"xla_gpu_autotune_level": "0"} if card else {}
    columns = "Tracing, s", "Compiling, s of CPU", "Kernels an iteration", "Library calls"
    print_header(f"{PROBLEMS:,} problems, for {device.device_kind}", *columns)
    for name, case in cases.items():
        problems = case.problems(PROBLEMS)
        shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placed) for a in problems)
        began = time.process_time()
        lowered = jax.jit(jax.vmap(case.solve)).lower(*shapes)
        traced = time.process_time()
        compiled = lowered.compile(options)
        seconds = f"{traced - began:.1f}", f"{time.process_time() - traced:.1f}"
        loops = launches(compiled.as_text())
        counts = (", then ".join(f"{one[k]:,}" for one in loops) for k in ("kernels", "calls"))
        print_row(name, *seconds, *counts)
