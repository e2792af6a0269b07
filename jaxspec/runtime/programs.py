"""Functions that are compiled once for arguments of one structure, and kept between processes.

JAX's own cache is a setting of the caller's, and is consulted only after tracing, which takes as
long as a small fit. This one goes by the arguments' structure and the package's source.
"""

import hashlib
import io
import itertools
import os
import pickle
import platform
import re
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxspec import _IMPORTED_AT
from jaxspec.runtime import store
from jaxspec.runtime.device import plan_name, sharing

# Each program holds memory maps, of which a process has a limited number.
_PROGRAMS_HELD = 64
# Code from elsewhere could change unnoticed, so a program that uses any is not stored.
_LIBRARIES = (
    "jaxspec",
    "builtins",
    "jax",
    "jaxlib",
    "jaxbessel",
    "numpy",
    "scipy",
    "numpyro",
    "equinox",
)
# These halve the time to compile for a CPU. XLA versions that lack them compile without.
_QUICKLY: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


_IDLE = re.compile("log_|logging|cache|explain|traceback|dump")


class _Program(NamedTuple):
    executable: Any
    # The result, with a `_Place` for each array.
    skeleton: PyTree
    # Whether it runs on several devices.
    is_shared: bool = False


@dataclass(frozen=True)
class _Place:
    """An array's number. The order of a NumPyro distribution's leaves differs between processes."""

    index: int


def _skeleton(tree: PyTree) -> PyTree:
    places = map(_Place, itertools.count())
    return jax.tree.map(lambda v: next(places) if eqx.is_array(v) else v, tree)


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
    """Like `equinox.filter_jit`, in float64 and outside any trace. Results are NumPy arrays."""

    @wraps(function)
    @jax.enable_x64(True)
    def call(*args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        kinds = tuple(
            (v.shape, v.dtype) if eqx.is_array(v) else (v, type(v).__name__) for v in leaves
        )
        signature = structure, kinds, _settings()
        with _SLOTS:
            slot = _slot(call, *signature)
        with slot.lock:
            if slot.program is None:
                key = _key(call, *signature, _skeleton(args))
                slot.program = _load(key) or _save(key, _compile(function, args, arrays))
        with _COLLECTIVES if slot.program.is_shared else nullcontext():
            found = [np.asarray(v) for v in slot.program.executable(arrays)]
        return jax.tree.map(
            lambda v: found[v.index] if type(v) is _Place else v, slot.program.skeleton
        )

    return call


def afresh(function: Any) -> Any:
    """A user's function under a new identity, since the data that it reads may have changed."""
    is_ours = getattr(function, "__module__", "").startswith("jaxspec.")
    return partial(function) if callable(function) and not is_ours else function


def _settings() -> tuple[Any, ...]:
    """JAX's, apart from those that cannot change a program."""
    values = jax.config.values
    return *(str(values[name]) for name in _active(tuple(values))), plan_name()


@cache
def _active(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if not _IDLE.search(name)]


def _compile(function: Callable[..., PyTree], args: PyTree, arrays: list[Any]) -> _Program:
    skeletons = []

    def on_arrays(arrays: list[Any]) -> PyTree:
        given = iter(arrays)
        result = function(*jax.tree.map(lambda v: next(given) if eqx.is_array(v) else v, args))
        skeletons.append(_skeleton(result))
        return [leaf for leaf in jax.tree.leaves(result) if eqx.is_array(leaf)]

    places: dict[str, Any] = {}
    if jax.process_count() > 1:
        # Every process has all the arguments, and needs all the results.
        everywhere = NamedSharding(Mesh(np.array(jax.devices()), "chunks"), PartitionSpec())
        places = {"in_shardings": everywhere, "out_shardings": everywhere}
    with sharing(True):
        executable = jax.jit(on_arrays, **places).lower(arrays).compile(_compiler_options())
    is_shared = any(len(place.device_set) > 1 for place in executable.output_shardings)
    return _Program(executable, skeletons[0], is_shared)


@cache
def _compiler_options() -> dict[str, Any]:
    try:
        jax.jit(lambda: None).lower().compile(_QUICKLY)
    except Exception:
        return {}
    return _QUICKLY


class _Describer(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        if (
            isinstance(part, type | FunctionType)
            and part.__module__.split(".")[0] not in _LIBRARIES
        ):
            raise pickle.PicklingError(part)
        return NotImplemented


def _key(*signature: Any) -> str | None:
    """A name for everything that decides a program, or None if some of that is unknown."""
    if any(path.stat().st_ctime > _IMPORTED_AT for path in _sources()):
        return None
    describer = _Describer(text := io.BytesIO())
    # Otherwise the bytes would depend on which equal parts are the same object.
    describer.fast = True
    try:
        describer.dump((signature, _environment()))
    except Exception:
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@cache
def _environment() -> tuple[Any, ...]:
    source = hashlib.sha256(b"".join(map(Path.read_bytes, _sources())))
    versions = [getattr(__import__(name), "__version__", "") for name in _LIBRARIES]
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
    if key is not None and not made.is_shared and store.folder() is not None:
        with suppress(Exception):
            parts = serialize_executable.serialize(made.executable)
            store.write(key, zlib.compress(pickle.dumps((parts, made.skeleton)), 1))
    return made
