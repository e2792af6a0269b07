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
from jaxspec.data.labels import like
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.tables import as_matrix, column_names, names_columns
from jaxspec.kernels.terms import Terms
from jaxspec.space.locations import as_locations, check_same_space, first_at_same_site


def as_values(y: Given, n: int) -> np.ndarray:
    """Finite values of shape `(n,)`."""
    y = as_floats("y", y)
    if y.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"y must have shape ({n},), one value for each location, but has shape {y.shape}."
        )
    check_finite("y", y)
    return y.reshape(n)


def as_covariates(covariates: Given, n: int, name: str = "covariates") -> np.ndarray:
    """Finite covariates of shape `(n, p)`."""
    covariates = np.zeros((n, 0)) if covariates is None else as_floats(name, covariates)
    if covariates.ndim not in (1, 2) or len(covariates) != n:
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, p), a row for each location, "
            f"but has shape {covariates.shape}."
        )
    check_finite(name, covariates)
    return covariates if covariates.ndim == 2 else covariates[:, None]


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
    if not names_columns(kernel):
        x_new = as_locations(
            like(table, as_frame(x_new) if isinstance(x_new, dict) else x_new), "x_new"
        )
        check_same_space(x.shape[-1], x_new, "x_new")
        return x_new
    own = kernel if terms is None else Terms(**{name: kernel[name] for name in terms})  # type: ignore[index]
    names, wanted = column_names(kernel), column_names(own)
    fitted = dict(zip(names, x.reshape(-1, len(names)).T, strict=True))
    xp = array_module(x)
    like_x = xp.stack([fitted[name] for name in wanted], -1) if wanted else None
    found = (
        as_locations(as_matrix(own, x_new, like_x), "x_new")
        if wanted
        else np.zeros((len(as_frame(x_new)), 0))
    )
    given = dict(zip(wanted, found.T, strict=True))
    columns = [given.get(name, fitted[name][0] + np.zeros(len(found))) for name in names]
    return array_module(columns).stack(columns, -1)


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
