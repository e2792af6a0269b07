"""Running compiled calls side by side, one to a core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
from threadpoolctl import threadpool_limits


def num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_float64(function: Callable[..., Any], *args: Any) -> Any:
    # The setting belongs to a thread.
    with jax.enable_x64(True):
        return jax.device_get(function(*args))


@contextmanager
def meanwhile(function: Callable[..., Any], *args: Any) -> Iterator[None]:
    """Call `function` on another core during the block, so that it is compiled when needed."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(_in_float64, function, *args)
        yield
        future.result()


def map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, in float64, as NumPy arrays.

    Threads need no device count to be set before JAX starts, and share one compilation.
    """

    items = list(items)
    if (workers := min(num_cores(), len(items))) == 1:
        return [_in_float64(function, item) for item in items]
    with threadpool_limits(num_cores() // workers, "blas"), ThreadPoolExecutor(workers) as pool:
        try:
            return list(pool.map(partial(_in_float64, function), items))
        finally:
            pool.shutdown(cancel_futures=True)
