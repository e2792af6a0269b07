"""Find and replace the parameters of any kernel, however deeply it is nested."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, TypeVar

import equinox as eqx
from jaxtyping import PyTree

from jaxspec.arrays.checks import as_floats
from jaxspec.kernels.domains import Domain
from jaxspec.spectrum.distribution import SplineSpectrum

# `Kernel` needs this module, so here a kernel is any tree that has `domains`.
Tree = TypeVar("Tree")


def parameter_domains(kernel: PyTree) -> dict[str, Any]:
    """The `Domain` of each parameter, by its path. A spectrum's is a NumPyro constraint.

    >>> from jaxspec import Exponential, ThinPlateSpline
    >>> list(parameter_domains(Exponential(1.0) + ThinPlateSpline()))
    ['left.length_scale', 'left.variance', 'right.variance']
    """
    domains: dict[str, Any] = {}
    for path, part in parts_of(kernel):
        domains |= {f"{path}.{name}": domain for name, domain in parameter_domains(part).items()}
    for path, part in _contents(kernel):
        if isinstance(part, SplineSpectrum):
            domains |= {f"{path}.{name}": domain for name, domain in part.arg_constraints.items()}
    return domains | own_domains(kernel)


def get_parameter(kernel: PyTree, path: str) -> Any:
    def step(node: Any, key: str) -> Any:
        return node[int(key)] if key.isdigit() else getattr(node, key)

    return reduce(step, path.split("."), kernel)


def replace_parameters(kernel: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy with new values at these paths. They are not checked."""
    return eqx.tree_at(
        lambda k: [get_parameter(k, path) for path in values], kernel, [*values.values()]
    )


def with_array_scales(kernel: Tree) -> Tree:
    """`kernel` with its scales as float64 arrays, so that new values need no new compilation."""
    paths = [path for path, domain in parameter_domains(kernel).items() if unit_of(domain)]
    return replace_parameters(kernel, {p: as_floats(p, get_parameter(kernel, p)) for p in paths})


def unit_of(domain: Any) -> str | None:
    return domain.unit if isinstance(domain, Domain) else None


def own_domains(kernel: PyTree) -> dict[str, Domain]:
    # A subclass may derive its variance from other fields, and then that is no parameter.
    fields = {field.name for field in dataclasses.fields(kernel)}
    return {name: domain for name, domain in kernel.domains().items() if name in fields}


def parts_of(kernel: PyTree) -> list[tuple[str, Any]]:
    """The kernels that this one holds, by their paths."""
    return [(path, part) for path, part in _contents(kernel) if hasattr(part, "domains")]


def _contents(kernel: PyTree) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(kernel):
        yield from _unpacked(field.name, getattr(kernel, field.name))


def _unpacked(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, tuple | list):
        yield path, value
        return
    for position, each in enumerate(value):
        yield from _unpacked(f"{path}.{position}", each)
