"""Python functions as targets of XLA's foreign function interface, with no compiler.

Unlike a callback, a target is known by its name, so a program that calls one can be stored. The
structures are those of XLA's `ffi/api/c_api.h`, as far as they are read here.
"""

import ctypes as c
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

_API_VERSION = 0, 3
_METADATA = 1
_HEAD: list[Any] = [("size", c.c_size_t), ("extension", c.c_void_p)]


class _Buffer(c.Structure):
    _fields_ = [
        *_HEAD,
        ("dtype", c.c_int),
        ("data", c.POINTER(c.c_double)),
        ("rank", c.c_int64),
        ("dims", c.POINTER(c.c_int64)),
    ]


class _Buffers(c.Structure):
    _fields_ = [
        *_HEAD,
        ("count", c.c_int64),
        ("types", c.c_void_p),
        ("items", c.POINTER(c.POINTER(_Buffer))),
    ]


class _Metadata(c.Structure):
    _fields_ = [
        ("size", c.c_size_t),
        ("version_size", c.c_size_t),
        ("version_extension", c.c_void_p),
        ("major", c.c_int),
        ("minor", c.c_int),
        ("traits", c.c_uint32),
    ]


class _Extension(c.Structure):
    _fields_ = [
        ("size", c.c_size_t),
        ("type", c.c_int),
        ("next", c.c_void_p),
        ("metadata", c.POINTER(_Metadata)),
    ]


class _Frame(c.Structure):
    _fields_ = [
        ("size", c.c_size_t),
        ("extension", c.POINTER(_Extension)),
        ("api", c.c_void_p),
        ("context", c.c_void_p),
        ("stage", c.c_int),
        ("arguments", _Buffers),
        ("results", _Buffers),
    ]


# XLA keeps only their addresses.
_HANDLERS: list[Any] = []


def is_known_interface() -> bool:
    """Whether the header that jaxlib ships has the major version that these structures follow."""
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text()
    return f"#define XLA_FFI_API_MAJOR {_API_VERSION[0]}\n" in header


def register(name: str, function: Callable[..., object]) -> None:
    """Make a CPU target of `function`, which fills its float64 results in place."""

    def handle(pointer: Any) -> None:
        frame = pointer.contents
        if frame.extension and frame.extension.contents.type == _METADATA:
            metadata = frame.extension.contents.metadata.contents
            (metadata.major, metadata.minor), metadata.traits = _API_VERSION, 0
        else:
            function(*(_view(frame.results.items[k].contents) for k in range(frame.results.count)))

    _HANDLERS.append(c.CFUNCTYPE(c.c_void_p, c.POINTER(_Frame))(handle))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_HANDLERS[-1]), platform="cpu")


def _view(buffer: _Buffer) -> np.ndarray:
    shape = buffer.dims[: buffer.rank]
    memory = (c.c_double * math.prod(shape)).from_address(c.addressof(buffer.data.contents))
    return np.frombuffer(memoryview(memory)).reshape(shape)
