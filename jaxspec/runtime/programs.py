"""Functions that are compiled once for arguments of one structure, and kept between processes.

JAX's own cache is a setting of the caller's, and is consulted only after tracing, which takes as
long as a small fit. This one goes by the arguments' structure and the package's source.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxspec import _IMPORTED_AT
from jaxspec.runtime import store
from jaxspec.runtime.device import plan_name, sharing
from jaxspec.runtime.tracing import LIBRARIES, digest_of, filled, signature, split

# Each program holds memory maps, of which a process has a limited number.
_PROGRAMS_HELD = 64
# These halve the time to compile for a CPU.
_QUICKLY: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# LLVM's higher levels take half as long again, for code that is no quicker. With none, code
# compiles in a third of the time, and runs at about half the speed.
_OPTIMISATION = "xla_backend_optimization_level"

_IDLE = re.compile("log_|logging|cache|explain|traceback|dump")


class _Program(NamedTuple):
    executable: Any
    # The result, with a `Place` for each array.
    skeleton: PyTree
    # Whether it runs on several devices.
    is_shared: bool = False


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: _Program | None = None


_slot = lru_cache(_PROGRAMS_HELD)(lambda *signature: _Slot())
_SLOTS = threading.Lock()
# Devices that were given two programs in different orders would wait for each other for ever.
_COLLECTIVES = threading.Lock()
forget_programs = _slot.cache_clear


def program(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `equinox.filter_jit`, in float64 and outside any trace. Results are NumPy arrays.

    If the first argument `is_brief`, compiling would cost more than running, and is hurried.
    """

    @wraps(function)
    @jax.enable_x64(True)
    def call(*args: PyTree) -> PyTree:
        arrays, kinds = signature(args)
        with _SLOTS:
            slot = _slot(call, kinds, settings := _settings())
        with slot.lock:
            if slot.program is None:
                key = _key(call, kinds, settings, split(args)[1])
                slot.program = _load(key) or _compile(function, args, key)
        with _COLLECTIVES if slot.program.is_shared else nullcontext():
            return filled(
                slot.program.skeleton, [*map(np.asarray, slot.program.executable(arrays))]
            )

    return call


def _settings() -> tuple[Any, ...]:
    """JAX's, apart from those that cannot change a program."""
    values = jax.config.values
    return *(str(values[name]) for name in _active(tuple(values))), plan_name()


@cache
def _active(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if not _IDLE.search(name)]


def _compile(function: Callable[..., PyTree], args: PyTree, key: str | None) -> _Program:
    (arrays, arguments), results = split(args), []

    def on_arrays(arrays: list[Any]) -> list[Any]:
        results.extend(split(function(*filled(arguments, arrays))))
        return results.pop(0)

    places: dict[str, Any] = {}
    if jax.process_count() > 1:
        # Every process has all the arguments, and needs all the results.
        everywhere = NamedSharding(Mesh(np.array(jax.devices()), "chunks"), PartitionSpec())
        places = {"in_shardings": everywhere, "out_shardings": everywhere}
    with sharing(True):
        lowered = jax.jit(on_arrays, **places).lower(arrays)
        # A user's own kernel or derivative is known only by what it has just been traced to.
        if key is None and (kept := _load(key := _key(lowered.as_text(), _settings()))):
            return kept._replace(skeleton=results[0])
        is_brief = bool(args) and getattr(args[0], "is_brief", False)
        level: Any = int(not (is_brief or jax.config.values["jax_disable_most_optimizations"]))
        executable = lowered.compile(_compiler_options() | {_OPTIMISATION: level})
    is_shared = any(len(place.device_set) > 1 for place in executable.output_shardings)
    return _save(key, _Program(executable, results[0], is_shared))


@cache
def _compiler_options() -> dict[str, Any]:
    """Those that this version of XLA has."""
    options = {}
    for name, value in _QUICKLY.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            options[name] = value
    return options


def _key(*parts: Any) -> str | None:
    """A name for everything that decides a program, or None if some of that is unknown."""
    is_edited = any(path.stat().st_ctime > _IMPORTED_AT for path in _sources())
    return None if is_edited else digest_of(parts, _environment())


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@cache
def _environment() -> tuple[Any, ...]:
    source = hashlib.sha256(b"".join(map(Path.read_bytes, _sources())))
    versions = [getattr(__import__(name), "__version__", "") for name in LIBRARIES]
    # On a GPU, the platform's version is CUDA's.
    devices = [(d.platform, d.device_kind, d.client.platform_version) for d in jax.devices()]
    devices.append(jax.process_count())
    # A home folder may be shared by machines whose processors differ.
    processor = [platform.machine(), np.show_config("dicts")["SIMD Extensions"]]
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor += [line for line in lines if line.startswith(("flags", "Features"))][:1]
    return source.digest(), sys.version, versions, devices, processor, os.environ.get("XLA_FLAGS")


@cache
def _link_linear_algebra() -> None:
    """JAX binds its LAPACK routines when it lowers one, which a loaded program has skipped."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def _load(key: str | None) -> _Program | None:
    if key is None or (stored := store.read(key)) is None:
        return None
    _link_linear_algebra()
    try:
        (code, given, made), skeleton = pickle.loads(zlib.decompress(stored))
        device = jax.local_devices()[:1]
        return _Program(
            serialize_executable.deserialize_and_load(code, given, made, execution_devices=device),
            skeleton,
        )
    except Exception:
        return None


def _save(key: str | None, made: _Program) -> _Program:
    # An executable that came from JAX's own cache would be written without its kernels.
    has_own_cache = jax.config.values["jax_compilation_cache_dir"] is not None
    if key is not None and not made.is_shared and not has_own_cache and store.folder():
        with suppress(Exception):
            parts = serialize_executable.serialize(made.executable)
            store.write(key, zlib.compress(pickle.dumps((parts, made.skeleton)), 1))
    return made
