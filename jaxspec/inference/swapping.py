"""Changing the Monte Carlo kernels or the solvers of a model without changing its code."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import equinox as eqx
import jax
from jax import Array
from numpyro.primitives import Messenger

from jaxspec.inference.sites import Model, Trace, sample_sites
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.solvers.base import Solver

Swap = Callable[[Any], Any]


def parts_of(tree: Any, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def parts_in(trace: Trace, kind: type) -> list[Any]:
    """The kernels, solvers or fields of this kind within the distributions of a model's sites."""
    return parts_of([trace[name]["fn"] for name in sample_sites(trace)], kind)


def swap_parts(tree: Any, swap: Swap, kind: type = MonteCarloKernel) -> Any:
    """A distribution or kernel, with `swap` applied to each part of this kind inside it."""
    return jax.tree.map(
        lambda node: swap(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


class _Swapping(Messenger):
    def __init__(self, kind: type, swap: Swap) -> None:
        super().__init__()
        self.kind, self.swap = kind, swap

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and parts_of(msg["fn"], self.kind):
            msg["fn"] = swap_parts(msg["fn"], self.swap, self.kind)


class Redrawn(eqx.Module):
    """A model whose Monte Carlo kernels have fresh draws, decided by `key`."""

    model: Model
    key: Array

    def __call__(self) -> Any:
        index = jax.random.bits(self.key, dtype="uint32")
        with _Swapping(MonteCarloKernel, lambda kernel: kernel.redrawn(index)):
            return self.model()


class _Swapped(eqx.Module):
    """A model with `part.method()` in place of each part of this kind."""

    model: Model
    kind: type = eqx.field(static=True)
    method: str = eqx.field(static=True)

    def __call__(self) -> Any:
        with _Swapping(self.kind, methodcaller(self.method)):
            return self.model()


def by_quadrature(model: Model) -> Model:
    """The model with each Monte Carlo kernel replaced by the kernel that it estimates."""
    return _Swapped(model, MonteCarloKernel, "by_quadrature")


def sketched(model: Model) -> Model:
    """The model with each solver replaced by its sketch."""
    return _Swapped(model, Solver, "sketch")
