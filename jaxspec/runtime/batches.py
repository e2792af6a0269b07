"""One compiled function at many rows of arguments, shared among cores and devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxspec.arrays.types import Indices
from jaxspec.runtime.device import device_memory, plan
from jaxspec.runtime.programs import program
from jaxspec.runtime.threads import map_in_threads, num_workers

# Rows in one compiled call: enough to hide the cost of calling, and few enough for a progress bar.
BATCH = 32
_BYTES_PER_PAIR = 64


def take(rows: PyTree, index: Any) -> PyTree:
    """`index` applied to every array."""
    return jax.tree.map(lambda values: values[index], rows)


def stack(items: list[PyTree], join: Callable[..., np.ndarray] = np.stack) -> PyTree:
    """Trees of one structure as one tree, joined along a first axis."""
    return jax.tree.map(lambda *parts: join(parts), *items)


def length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


@program
def _loop(
    function: Callable[..., PyTree], shared: tuple, rows: PyTree, count: Indices | None
) -> PyTree:
    """The count is data, so that one program serves any number of rows. None vectorises them."""
    at = jax.jit(lambda row: function(*shared, row))
    if count is None:
        return jax.vmap(at)(rows)
    shapes = jax.eval_shape(at, take(rows, 0))

    def fill(i: Indices, results: PyTree) -> PyTree:
        return jax.tree.map(lambda all_, one: all_.at[i].set(one), results, at(take(rows, i)))

    empty = jax.tree.map(lambda one: jnp.zeros((length(rows), *one.shape), one.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


def _rows_that_fit(shared: tuple) -> int:
    """Each is taken to need matrices as wide as the longest axis, in a quarter of the memory."""
    longest = max((n for leaf in jax.tree.leaves(shared) for n in np.shape(leaf)), default=1)
    return max(device_memory() // 4 // (_BYTES_PER_PAIR * longest**2), 1)


def map_rows(
    function: Callable[..., PyTree],
    shared: tuple,
    rows: PyTree,
    batch: int = BATCH,
    *,
    on_progress: Callable[[int], Any] | None = None,
    is_light: bool = False,
) -> PyTree:
    """`function(*shared, row)` for each index of the first axis of `rows`, stacked in NumPy.

    On a CPU the rows are a loop, because batched LAPACK calls can deadlock XLA's thread pool.
    A function that `is_light` factorises nothing large, and is vectorised on any device.
    """
    count, is_wide = length(rows), is_light or plan().is_wide
    if is_wide and not is_light:
        # Padding is computed too, so a search's single steps get a program of their own.
        batch = 1 if count == 1 else min(batch, _rows_that_fit(shared))
    workers = 1 if is_light else num_workers()
    calls = min(count, workers * -(-count // (batch * workers)))

    def call(index: Indices) -> PyTree:
        padded = rows if len(index) == count == batch else take(rows, np.resize(index, batch))
        results = _loop(function, shared, padded, None if is_wide else np.array(len(index)))
        if on_progress is not None:
            on_progress(len(index))
        return take(results, slice(len(index)))

    if calls == 1:
        return call(np.arange(count))
    return stack(map_in_threads(call, np.array_split(np.arange(count), calls)), np.concatenate)


def map_chunks(
    function: Callable[[Any, Any], Any], common: Any, chunks: Any, devices: tuple[Any, ...]
) -> Any:
    """`function(common, chunk)` by `lax.map`, shared by `devices`, which all get the result.

    Whatever may come from an earlier call belongs in `common`: JAX cannot index it by closure.
    """

    def loop(common: Any, chunks: Any) -> Any:
        return lax.map(partial(function, common), chunks)

    if not devices:
        return loop(common, chunks)
    count = len(jax.tree.leaves(chunks)[0])
    padded = np.arange(count + -count % len(devices)) % count
    mesh, whole, split = Mesh(np.array(devices), "chunks"), PartitionSpec(), PartitionSpec("chunks")
    run = jax.shard_map(loop, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    results = run(common, jax.tree.map(lambda part: part[padded], chunks))
    everywhere = lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return jax.tree.map(lambda part: part[:count], everywhere)


def rounded_up(count: int, least_step: int = 1) -> int:
    """To three binary digits, which adds less than a quarter, and to a multiple of `least_step`.

    >>> [rounded_up(count, 64) for count in (5, 150, 155, 400, 2100)]
    [64, 192, 192, 448, 2560]
    """
    step = max(2 ** max(count.bit_length() - 3, 0), least_step)
    return -(-count // step) * step
