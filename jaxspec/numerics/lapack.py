"""Inversion of a packed covariance matrix by LAPACK, called from compiled CPU code.

JAX offers no `potri`, and its triangular solves need three times the arithmetic. The routines
are called through ctypes because that releases the GIL, so chains in threads run side by side.
"""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.linalg import cython_lapack

from jaxspec.numerics import foreign
from jaxspec.numerics.types import Matrix


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not signature.startswith(b"void (char *, char *, int *"):
        raise TypeError(f"SciPy's {name} does not take 32-bit integers: {signature}.")
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


def _succeeds(name: str, *arguments: int | NDArray[np.float64]) -> bool:
    """Run a routine on an untransposed, lower, packed matrix."""
    info = ctypes.c_int()
    pointers = [
        ctypes.byref(ctypes.c_int(a)) if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data)
        for a in arguments
    ]
    _routine(name)(b"N", b"L", *pointers, ctypes.byref(info))
    return info.value == 0


def _solve(matrix: Matrix, vectors: Matrix, log_det: np.ndarray) -> bool:
    count, n = vectors.shape
    if not _succeeds("dpftrf", n, matrix):
        matrix[...] = vectors[...] = log_det[...] = np.nan
        return False
    pivots = np.concatenate([matrix.diagonal(-(n % 2)), matrix.diagonal(1 - n % 2)])
    log_det[...] = 2 * np.log(pivots).sum()
    return _succeeds("dpftrs", n, count, matrix, vectors, n)


def _invert(matrix: Matrix, vectors: Matrix, log_det: np.ndarray) -> None:
    if _solve(matrix, vectors, log_det):
        _succeeds("dpftri", vectors.shape[1], matrix)


def _call(target: str, matrix: Array, vectors: Array) -> tuple[Array, Array, Array]:
    if matrix.dtype != np.float64 or vectors.dtype != np.float64:
        raise TypeError(f"LAPACK needs float64, but got {matrix.dtype} and {vectors.dtype}.")
    shapes = [jax.ShapeDtypeStruct(s, np.float64) for s in (matrix.shape, vectors.shape, ())]
    call = jax.ffi.ffi_call(
        target, shapes, input_output_aliases={0: 0, 1: 1}, vmap_method="sequential"
    )
    factor, solved, log_det = call(matrix, vectors)
    # Under shard_map, the results vary over the devices as the arguments do.
    zero = jnp.zeros_like(matrix, shape=())
    return factor + zero, solved + (zero + jnp.zeros_like(vectors, shape=())), log_det + zero


def solve_packed(matrix: Array, vectors: Array) -> tuple[Array, Array]:
    """A⁻¹v for each row of `vectors`, and log|A|. NaN unless A is definite."""
    return _call("jaxspec_solve", matrix, vectors)[1:]


def invert_packed(matrix: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """A⁻¹ (packed), and then the results of `solve_packed`."""
    return _call("jaxspec_invert", matrix, vectors)


@cache
def is_usable() -> bool:
    """Register the routines with XLA, and try one. Ask this before using them."""
    try:
        for name in ("dpftrf", "dpftrs", "dpftri"):
            _routine(name)
        if not foreign.is_known_interface():
            return False
        jax.devices("cpu")
        foreign.register("jaxspec_solve", _solve)
        foreign.register("jaxspec_invert", _invert)
        # A thread of its own is outside any trace.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_inverts_four).result()
    except Exception:
        return False


def _inverts_four() -> bool:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        found = jax.jit(invert_packed)(np.full((1, 1), 4.0), np.ones((1, 1)))
    return np.allclose([np.asarray(part).item() for part in found], [0.25, 0.25, np.log(4)])
