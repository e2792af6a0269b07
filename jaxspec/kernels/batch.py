"""Kernels whose parameters have batch axes, as they do under a `plate`."""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxspec.arrays.types import Floats
from jaxspec.spectrum.distribution import SplineSpectrum

Tree = TypeVar("Tree")
Shape = tuple[int, ...]


def _parameters(node: Any) -> list[tuple[Callable[[Any], Floats], int]]:
    """For each parameter that may have batch axes: how to reach it, and its own number of axes."""
    if isinstance(node, SplineSpectrum):
        return [(lambda spectrum: spectrum.coefficients, 1)]
    if isinstance(node, tuple | list):
        steps: list[Any] = [(part, lambda items, k=k: items[k]) for k, part in enumerate(node)]
        own = []
    elif hasattr(node, "domains"):
        getters = {field.name: attrgetter(field.name) for field in dataclasses.fields(node)}
        steps = [(getter(node), getter) for getter in getters.values()]
        own = [
            (getters[k], 0)
            for k, domain in node.domains().items()
            if domain.scalar and k in getters
        ]
    else:
        return []
    return own + [
        (_then(step, get), rank) for part, step in steps for get, rank in _parameters(part)
    ]


def _then(first: Callable[[Any], Any], second: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda node: second(first(node))


def batch_shape(kernel: PyTree) -> Shape:
    shapes = [np.shape(get(kernel))[: -rank or None] for get, rank in _parameters(kernel)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        found = [shape for shape in shapes if shape]
        raise ValueError(
            f"The kernel's parameters have batch shapes {found}, which differ."
        ) from None


def repeated(tree: Tree, shape: Shape) -> Tree:
    """With these axes put before those of every array."""
    return jax.tree.map(
        lambda v: jnp.broadcast_to(v, shape + v.shape) if eqx.is_array(v) else v, tree
    )


def stacked(kernel: Tree, shape: Shape) -> Tree:
    """A kernel for each index of `shape`, as one whose every array begins with those axes."""
    varied = [(get, rank) for get, rank in _parameters(kernel) if np.ndim(get(kernel)) > rank]
    values = [jnp.asarray(get(kernel), float) for get, _ in varied]
    spread = [
        jnp.broadcast_to(value, shape + value.shape[value.ndim - rank :])
        for value, (_, rank) in zip(values, varied, strict=True)
    ]
    return eqx.tree_at(lambda k: [get(k) for get, _ in varied], repeated(kernel, shape), spread)


def map_stack(function: Callable[..., PyTree], rank: int, *trees: PyTree) -> PyTree:
    """`function` at each index of the first `rank` axes, which all the arrays share."""
    arrays, rest = eqx.partition(trees, eqx.is_array)

    def at(arrays: PyTree) -> PyTree:
        one = eqx.combine(arrays, rest)
        return function(*one) if rank == 1 else map_stack(function, rank - 1, *one)

    # Not vmap: independent batched LAPACK calls can deadlock XLA's thread pool.
    return jax.lax.map(at, arrays) if rank else function(*trees)


def for_each(kernel: Tree, function: Callable[[Tree], Floats]) -> Floats:
    """`function` of each kernel in a batch, with the batch's axes first."""
    if not (shape := batch_shape(kernel)):
        return function(kernel)
    return map_stack(function, len(shape), stacked(kernel, shape))
