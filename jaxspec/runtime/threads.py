"""Running compiled calls side by side, one to a core."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import joblib
import scipy.linalg  # noqa: F401 (loads the BLAS that LAPACK calls use)
from threadpoolctl import ThreadpoolController

from jaxspec.runtime.device import carried, plan


@cache
def num_cores() -> int:
    """Those that this process may use, under its affinity and any container's quota."""
    return joblib.cpu_count()


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def at_most(count: int) -> Iterator[None]:
    """Lower BLAS's number of threads during the block. A user's lower limit stands."""
    lowered = [(blas, before) for blas in _blas() if (before := blas.num_threads) > count]
    for blas, _ in lowered:
        blas.set_num_threads(count)
    try:
        yield
    finally:
        for blas, before in lowered:
            blas.set_num_threads(before)


def num_workers() -> int:
    """An accelerator takes one wide call at a time, and processes must call in the same order."""
    return 1 if plan().is_wide or jax.process_count() > 1 else num_cores()


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    return carried(lambda *args: jax.device_get(function(*args)))


def map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, in float64, as NumPy arrays.

    Threads need no device count to be set before JAX starts, and share one compilation.
    """

    items = list(items)
    if (workers := min(num_workers(), len(items))) == 1:
        return list(map(_on_host(function), items))
    with at_most(num_cores() // workers), ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(_on_host(function), items))
        finally:
            pool.shutdown(cancel_futures=True)
