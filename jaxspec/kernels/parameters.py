"""Find and replace the parameters of any kernel, however deeply it is nested."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from functools import reduce
from typing import Any

import equinox as eqx
import numpy as np

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import Given
from jaxspec.kernels.anisotropic import Separable
from jaxspec.kernels.base import Kernel, OnColumns, Product, check_kernel
from jaxspec.kernels.batch import batch_shape
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.tables import names_columns
from jaxspec.kernels.terms import Terms
from jaxspec.spectrum.distribution import SplineSpectrum


def check_one_kernel(kernel: Any) -> None:
    check_kernel(kernel)
    if shape := batch_shape(kernel):
        raise ValueError(
            f"This takes one kernel, so each parameter must be a scalar, but it has "
            f"batch shape {shape}."
        )


def parameter_domains(kernel: Kernel) -> dict[str, Any]:
    """The `Domain` of each parameter, by its path. A spectrum's is a NumPyro constraint.

    >>> from jaxspec import Exponential, ThinPlateSpline
    >>> list(parameter_domains(Exponential(1.0) + ThinPlateSpline()))
    ['left.length_scale', 'left.variance', 'right.variance']
    """
    domains: dict[str, Any] = {}
    for path, part in _parts(kernel, Kernel):
        domains |= {f"{path}.{name}": domain for name, domain in parameter_domains(part).items()}
    for path, part in _parts(kernel, SplineSpectrum):
        domains |= {f"{path}.{name}": domain for name, domain in part.arg_constraints.items()}
    return domains | _own_domains(kernel)


def get_parameter(kernel: Kernel, path: str) -> Any:
    return reduce(_step, path.split("."), kernel)


def _step(node: Any, key: str) -> Any:
    return node[int(key)] if key.isdigit() else getattr(node, key)


def name_and_columns(kernel: Kernel, path: str) -> tuple[str, tuple[int, ...]]:
    """A parameter's name for users, such as "field.variance", and any named columns it is on."""
    if path == "noise" or not names_columns(kernel):
        return path, ()
    columns: tuple[int, ...] = ()
    node, words, keys = kernel, [], iter(path.split("."))
    for key in keys:
        if isinstance(node, Terms):
            words.append(node.names[int(next(keys))])
            node = node[words[-1]]
        elif isinstance(node, OnColumns) and node.names:
            columns = node.columns
            node = node.kernel
        else:
            words.append(key)
            node = _step(node, key)
    return ".".join(words), columns


def replace_parameters(kernel: Kernel, values: Mapping[str, Any]) -> Kernel:
    """A copy with new values at these paths. They are not checked."""
    return eqx.tree_at(
        lambda k: [get_parameter(k, path) for path in values], kernel, [*values.values()]
    )


def with_array_scales(kernel: Kernel) -> Kernel:
    """`kernel` with its scales as float64 arrays, so that new values need no new compilation."""
    paths = [path for path, domain in parameter_domains(kernel).items() if unit_of(domain)]
    return replace_parameters(kernel, {p: as_floats(p, get_parameter(kernel, p)) for p in paths})


def as_plain(value: Given) -> Any:
    """An estimate as users get it: a float, or a NumPy array."""
    return float(value) if np.ndim(value) == 0 else np.asarray(value)


def match_names(names: str | Collection[str], paths: Collection[str]) -> set[str]:
    """The paths that are, or end in, one of `names`."""
    matched = set()
    for name in [names] if isinstance(names, str) else names:
        found = {path for path in paths if f".{path}".endswith(f".{name}")}
        if not found:
            raise ValueError(f"There is no parameter {name!r}. This model has {', '.join(paths)}.")
        matched |= found
    return matched


def redundant_variances(kernel: Kernel, fixed: Collection[str]) -> set[str]:
    """Variances to hold as well as `fixed`, because a product has only one overall scale."""
    held = set()

    def scale_of(kernel: Kernel, prefix: str) -> str | None:
        """A variance without which the kernel cannot be rescaled, if it can be at all."""
        scales = [scale_of(part, f"{prefix}{path}.") for path, part in _parts(kernel, Kernel)]
        own = [prefix + name for name, d in _own_domains(kernel).items() if d.unit == "variance"]
        scales += [None if path in fixed else path for path in own]
        free = [path for path in scales if path is not None]
        if isinstance(kernel, Product | Separable):
            held.update(free[1:])
        elif None in scales:
            return None
        return free[0] if free else None

    scale_of(kernel, "")
    return held


def unit_of(domain: Any) -> str | None:
    return domain.unit if isinstance(domain, Domain) else None


def _own_domains(kernel: Kernel) -> dict[str, Domain]:
    # A subclass may derive its variance from other fields, and then that is no parameter.
    fields = {field.name for field in dataclasses.fields(kernel)}
    return {name: domain for name, domain in kernel.domains().items() if name in fields}


def _parts(kernel: Kernel, kind: type) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(kernel):
        value = getattr(kernel, field.name)
        if isinstance(value, kind):
            yield field.name, value
        elif isinstance(value, tuple | list):
            yield from (
                (f"{field.name}.{i}", v) for i, v in enumerate(value) if isinstance(v, kind)
            )
