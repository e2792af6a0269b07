"""What is given for each location (values, covariates, mean, noise), checked and put in shape."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.checks import (
    array_module,
    as_floats,
    check_finite,
    check_positive,
    is_concrete,
    name_rows,
)
from jaxspec.arrays.types import Given, Locations
from jaxspec.data.frames import as_frame
from jaxspec.data.schema import Schema
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.tables import (
    column_names,
    kind_of,
    rows_like,
    summands,
    takes_degrees,
    takes_distances,
)
from jaxspec.kernels.terms import alone
from jaxspec.space.locations import as_locations, first_at_same_site


def as_mean(name: str, mean: Given, n: int) -> Any:
    mean = as_floats(name, mean)
    if mean.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(
            f"{name} must be a scalar or have shape (..., {n}), but has shape {mean.shape}."
        )
    check_finite(name, mean, row_axis=-1)
    return mean


def as_noise(name: str, noise: Given, n: int, batched: bool = False) -> Any:
    noise = as_floats(name, noise)
    if (noise.shape[-1:] if batched else noise.shape) not in ((), (1,), (n,)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({n},), but has shape {noise.shape}."
            + " For a noise for each field of a batch, give it a last axis of size 1." * batched
        )
    check_positive(name, noise, allow_zero=True)
    return noise


def as_new_noise(new_noise: Given, noise: Given, count: int, include_noise: bool) -> Any:
    """The noise at `count` targets, which by default is that of the data."""
    if not include_noise:
        new_noise = 0.0
    elif new_noise is None:
        new_noise = shared_value("noise", noise)
    return as_noise("new_noise", new_noise, count, np.ndim(noise) > 1)


def as_targets(
    kernel: Kernel, table: Any, x: Locations, x_new: Given, terms: tuple[str, ...] | None
) -> Locations:
    """`x_new` as a matrix like `x`, which came from `table`. `terms` need only their columns."""
    return read_targets(kernel, table, x, x_new, terms)[1]


def read_targets(
    kernel: Kernel, table: Any, x: Locations, x_new: Given, terms: tuple[str, ...] | None = None
) -> tuple[Any, Locations]:
    """The part of `x_new` that the kernel reads, and the matrix of `as_targets`."""
    own = alone(kernel, terms)
    if not (names := column_names(kernel)):
        given, new = rows_like(kernel, table, x, x_new)
    elif not (wanted := column_names(own)):
        given = as_frame(x_new)
        return given, array_module(x).tile(x.reshape(-1, len(names))[0], (len(given), 1))
    else:
        fitted = x.reshape(-1, len(names))
        given, part = rows_like(own, table, fitted[:, [*map(names.index, wanted)]], x_new)
        read = dict(zip(wanted, as_locations(part, "x_new").T, strict=True))
        # The terms do not read the other columns, so a fitted row can fill them.
        columns = [
            read.get(name, fitted[0, k] + np.zeros(len(part))) for k, name in enumerate(names)
        ]
        new = array_module(columns).stack(columns, -1)
    tell_if_far(kernel, table, x, new, terms)
    return given, new


def tell_if_far(
    kernel: Kernel, table: Any, x: Locations, x_new: Locations, terms: tuple[str, ...] | None
) -> None:
    """Each factor's columns are judged apart from the others, which may be in any units.

    A term with a slope is often asked for at one unit of its column, wherever the data are.
    """
    names = column_names(kernel)
    schema = Schema.of_locations(table[names] if names and table is not None else table, x)
    judged = {
        getattr(factor, "columns", tuple(range(x_new.shape[1]))): takes_degrees(factor)
        for _, factors in summands(alone(kernel, terms))
        for factor in factors
        if takes_distances(factor) or (terms is None and kind_of(factor).takes_slopes)
    }
    for columns, in_degrees in judged.items():
        schema.part(columns).tell_if_far(x_new[:, list(columns)], in_degrees)


def shared_value(name: str, values: Given) -> Any:
    """The one value that every location has, which new locations then have too."""
    if jnp.shape(values)[-1:] in ((), (1,)):
        return values
    if is_concrete(values) and np.all(np.diff(values) == 0):
        return values[..., :1]
    raise ValueError(f"The {name} is given for each location, so prediction needs new_{name}.")


def check_repeats(x: np.ndarray, noise: np.ndarray, y: np.ndarray) -> None:
    """Refuse different values at one site that no noise explains."""
    exact = np.flatnonzero(np.broadcast_to(noise, len(x)) == 0)
    if len(exact) < 2:
        return
    first = exact[first_at_same_site(x[exact])]
    conflict = (y[..., exact] != y[..., first]).reshape(-1, len(exact)).any(0)
    if conflict.any():
        raise ValueError(
            f"y has different values at the same location, in "
            f"{name_rows(np.union1d(exact[conflict], first[conflict]))}, but noise is zero. "
            "Give a positive noise, or average the repeats."
        )


def require_definite(result: Any) -> Any:
    """`result`, an array or a tuple of them, unless a failed factorisation left NaN in it."""
    arrays = result if isinstance(result, tuple) else (result,)
    if is_concrete(result) and any(np.isnan(array).any() for array in arrays):
        raise ValueError(
            "The covariance matrix is not positive definite, or is nearly singular. Locations that "
            "repeat, or are very close for so smooth a kernel, need a positive noise: try 1e-6 "
            "times the variance."
        )
    return result
