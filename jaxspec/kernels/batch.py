"""Kernels whose parameters have batch axes, as they do under a `plate`."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parameters import Tree, get_parameter, parameter_domains, replace_parameters

Shape = tuple[int, ...]


def _batched(kernel: PyTree) -> dict[str, int]:
    """For each parameter that has batch axes, by its path, the number of its own axes."""
    ranks = {
        # A spectrum's coefficients are a vector.
        path: 0 if isinstance(domain, Domain) else 1
        for path, domain in parameter_domains(kernel).items()
        if getattr(domain, "scalar", True)
    }
    return {path: k for path, k in ranks.items() if np.ndim(get_parameter(kernel, path)) > k}


def batch_shape(kernel: PyTree) -> Shape:
    shapes = [np.shape(get_parameter(kernel, p))[: -k or None] for p, k in _batched(kernel).items()]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The kernel's parameters have batch shapes {shapes}, which differ."
        ) from None


def repeated(tree: Tree, shape: Shape) -> Tree:
    """With these axes put before those of every array."""
    return jax.tree.map(
        lambda v: jnp.broadcast_to(v, shape + v.shape) if eqx.is_array(v) else v, tree
    )


def stacked(kernel: Tree, shape: Shape) -> Tree:
    """A kernel for each index of `shape`, as one whose every array begins with those axes."""
    spread = {}
    for path, rank in _batched(kernel).items():
        value = jnp.asarray(get_parameter(kernel, path), float)
        spread[path] = jnp.broadcast_to(value, shape + value.shape[value.ndim - rank :])
    return replace_parameters(repeated(kernel, shape), spread)


def map_stack(function: Callable[..., PyTree], rank: int, *trees: PyTree) -> PyTree:
    """`function` at each index of the first `rank` axes, which all the arrays share."""
    arrays, rest = eqx.partition(trees, eqx.is_array)

    def at(arrays: PyTree) -> PyTree:
        one = eqx.combine(arrays, rest)
        return function(*one) if rank == 1 else map_stack(function, rank - 1, *one)

    # This avoids vmap, because independent batched LAPACK calls can deadlock XLA's thread pool.
    return jax.lax.map(at, arrays) if rank else function(*trees)


def for_each(kernel: Tree, function: Callable[[Tree], PyTree]) -> PyTree:
    """`function` of each kernel in a batch, with the batch's axes first."""
    if not (shape := batch_shape(kernel)):
        return function(kernel)
    return map_stack(function, len(shape), stacked(kernel, shape))
