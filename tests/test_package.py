"""The package as a whole: its names, its version, and its manners."""

import ast
import importlib.metadata
import inspect

import pytest

import qnstop_jax as qn
from qnstop_jax.driver.hardware.compiler import cpu_options


def written_docstring(thing):
    """Read it from the source, since a dataclass makes up a `__doc__` if it has none."""
    tree = ast.parse(inspect.getsource(thing))
    return ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0])


def test_every_public_name_loads_and_is_documented():
    assert {"minimize", "solve", "Optimizer", "Bounds", "Result"} <= set(qn.__all__)
    public = [getattr(module, name) for module in (qn, qn.problems) for name in module.__all__]
    assert [thing for thing in public if not written_docstring(thing)] == []


def test_the_version_is_the_installed_one_and_needs_no_jax(run_script):
    output = run_script(
        """
        import sys
        import qnstop_jax as qn

        print(qn.__version__, "jax" in sys.modules)
        from qnstop_jax.cli import main

        main(["--version"])
        """
    )
    version = importlib.metadata.version("qnstop-jax")
    assert output.split() == [version, "False", version]


def test_a_copy_that_is_not_installed_has_no_version(monkeypatch):
    def missing(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", missing)
    assert not hasattr(qn, "__version__")


def test_importing_and_calling_changes_no_global_state(run_script):
    output = run_script(
        """
        import os, random, signal, warnings
        import jax, numpy as np, scipy.linalg, threadpoolctl

        def state():
            threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            generators = random.getstate(), repr(np.random.get_state())
            handlers = signal.getsignal(signal.SIGINT), np.geterr(), np.get_printoptions()
            return dict(jax.config.values), dict(os.environ), threads, generators, handlers

        jax.devices()
        before = state()
        import qnstop_jax as qn
        for evaluation in ("jax", "host"):
            options = dict(starts=4, max_iters=3, dtype="float64", evaluation=evaluation)
            repr(qn.minimize(lambda x: x.sum(), [(0, 1)] * 2, method="stochastic", **options))
        print(state() == before, jax.numpy.ones(1).dtype)
        """
    )
    assert output.split() == ["True", "float32"]


@pytest.mark.slow
def test_a_second_process_finds_the_programs_in_the_persistent_cache(run_script):
    source = """
        import jax, jax.numpy as jnp, numpy as np, qnstop_jax as qn

        jax.config.update("jax_compilation_cache_dir", "cache")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.monitoring.register_event_listener(lambda event, **_: print(event.split("/")[-1]))
        for fun in (lambda x: np.sum(x**2), lambda x: jnp.sum(x**2)):
            seed = np.random.randint(10**6)
            qn.minimize(fun, [(-1, 2)] * 2, method="annealing", max_iters=3, seed=seed)
        """
    first, second = (run_script(source).split() for _ in range(2))
    assert "cache_misses" not in second
    assert second.count("cache_hits") == first.count("cache_misses") + first.count("cache_hits") > 2


def test_a_run_compiles_with_our_own_settings_unless_xla_flags_has_others(run_script):
    source = """
        import os
        del os.environ["XLA_FLAGS"]
        import jax.numpy as jnp, qnstop_jax as qn
        from qnstop_jax.driver.hardware.compiler import cpu_options

        result = qn.minimize(lambda x: jnp.sum((x - 0.3) ** 2), [(-1, 1)] * 2, max_iters=40)
        print(result.fun < 1e-9, cpu_options()["xla_backend_optimization_level"])
        """
    assert run_script(source).split() == ["True", "2"]
    assert "xla_backend_optimization_level" not in cpu_options()
