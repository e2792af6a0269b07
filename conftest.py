"""Set-up shared by the tests and the doctests."""

import gc
import os
import re
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest
import scipy.linalg  # noqa: F401 (loads the BLAS that is limited below)
from hypothesis import settings
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

from jaxspec.data import grids
from jaxspec.runtime import threads
from jaxspec.runtime.programs import forget_programs

# Compiling is most of the tests' time, and these flags halve it. Child processes inherit them.
# Later versions of XLA abort at the first.
if jax.__version__.startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
# Unoptimised code compiles three times faster again. See `optimised`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
# For chain_method="parallel".
jax.config.update("jax_num_cpu_devices", 2)
matplotlib.use("Agg")
# Test processes share the cores, and spinning BLAS threads would starve one another.
threadpool_limits(1, "blas")
# For the same reason, only the modules that are `optimised` share their work among threads.
_NUM_CORES, threads.num_cores = threads.num_cores, lambda: 1
# Tracing makes millions of objects, and the collector would keep going through them all.
gc.set_threshold(50_000)

# One cache for the run, which its workers share, and which is not the user's.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="jaxspec-tests-")
    os.environ["XDG_CACHE_HOME"] = _CACHE.name

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Linux allows a process 65,530 memory maps, and every compiled kernel keeps a few."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        forget_programs()


@pytest.fixture(scope="module")
def optimised():
    """Code as users get it, here and in child processes, for modules that run more than compile.

    It rounds differently, so none of it may be cached for another module, or taken from one.
    """
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
        patch.setattr(threads, "num_cores", _NUM_CORES)
        yield
    jax.config.update("jax_disable_most_optimizations", True)
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _small_figures(monkeypatch):
    """Default grids have a tenth of their nodes, and no figure outlives its test."""
    monkeypatch.setitem(grids._DEFAULT_NODES, 2, 1000)
    yield
    pyplot.close("all")


@pytest.fixture
def threaded(monkeypatch):
    monkeypatch.setattr(threads, "num_cores", lambda: 2)


@pytest.fixture
def hasty(monkeypatch):
    """Samplers settle for their first try, for tests of whether an example runs at all."""
    monkeypatch.setattr("jaxspec.inference.search._TOLERANCE", 20.0)
    monkeypatch.setattr("jaxspec.inference.importance.LEAST_WEIGHTED", 1)
    monkeypatch.setattr("jaxspec.inference.importance.pareto_limit", lambda count: float("inf"))
    monkeypatch.setattr("jaxspec.inference.nuts._ACCEPTANCES", (0.8,))
    monkeypatch.setattr("jaxspec.inference.nuts._MAX_TREE_DEPTH", 4)
    monkeypatch.setattr("jaxspec.inference.metropolis.WARMUP", 100)


def pytest_collection_modifyitems(items):
    """The long files go first, so that the workers finish together."""
    items.sort(
        key=lambda item: not re.match(r"tests/(workflow|test_pages|inference|solvers)", item.nodeid)
    )


@pytest.fixture
def compilations():
    """A list that grows whenever any thread compiles. `jax.log_compiles` sees only its own."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
