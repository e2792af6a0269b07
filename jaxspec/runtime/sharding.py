"""A loop over chunks of work, shared between devices by JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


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
