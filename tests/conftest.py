import contextlib
import dataclasses
import functools
import gc
import os
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.arrays import usual_promotion
from qnstop_jax.methods import sampling

# Unoptimized code compiles in under half the time. One test keeps the real settings.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if jax.__version_info__[:2] == (0, 10):  # A flag that XLA does not know ends the process.
    os.environ["XLA_FLAGS"] += (
        " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        " --xla_disable_hlo_passes=cse_barrier_expander,apply-xla-transforms,reshape-mover,"
        "cpu-parallel-task-assigner,simplify-while-loops,while-loop-invariant-code-motion"
        " --xla_cpu_experimental_ynn_fusion_type=LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    )
# Tracing makes many small objects, and looking for cycles among them takes a tenth of its time.
gc.set_threshold(100_000, 50, 100)

# Whatever users call has to work under JAX's strictest rules.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def lenient():
    """JAX's usual rules, for private parts that only our entry points call, and for other code."""
    with usual_promotion():
        yield


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling is most of the suite's time, so its workers and subprocesses share the results."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    path = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", path)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def few_memory_maps():
    """Compiled programs hold memory maps, and at Linux's limit of 65,530 XLA ends the process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


class Walk(NamedTuple):
    key: jax.Array
    center: jax.Array
    reach: jax.Array


@dataclasses.dataclass(frozen=True)
class RandomWalk(qn.Method):
    """Five points an iteration. It compiles at once, so it serves the tests of the driver."""

    reach: float = 0.3

    def init(self, key, x0):
        return Walk(key, x0, jnp.asarray(self.reach, x0.dtype))

    def ask(self, state):
        key, draw = sampling.split(state.key)
        steps = sampling.normal(draw, (4, len(state.center)), state.center.dtype)
        sites = jnp.clip(state.center + state.reach * steps, 0, 1)
        return jnp.vstack([state.center, sites]), state._replace(key=key)

    def tell(self, state, points, values):
        best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        reach = state.reach * jnp.where(best == 0, 0.6, 1.1)
        return state._replace(center=points[best], reach=reach)


@pytest.fixture(scope="session")
def walk():
    return RandomWalk()


@pytest.fixture(scope="session")
def same():
    """Whether two pytrees are equal to the last bit."""
    equal = functools.partial(np.array_equal, equal_nan=True)
    return lambda first, second: jax.tree.all(jax.tree.map(equal, first, second))


@pytest.fixture
def compilations():
    """A context that lists the programs which JAX builds inside it."""

    @contextlib.contextmanager
    def watch():
        names = []

        def listen(event, seconds, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details["fun_name"])

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def script(tmp_path):
    """Write a program to a file, and return the command that runs it."""

    def write(source):
        path = tmp_path / "program.py"
        path.write_text(textwrap.dedent(source))
        return [sys.executable, str(path)]

    return write


@pytest.fixture
def run_script(script, tmp_path):
    """Run a program in a new process, with a time limit, and return what it prints."""

    def run(source, *arguments, cpu_devices=1):
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(cpu_devices)}
        done = subprocess.run(
            [*script(source), *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
