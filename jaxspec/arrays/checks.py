"""Argument checks. Values are checked when they are known, and pass untouched under a trace."""

import datetime
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxspec.arrays.types import Given, Mask


def is_concrete(*values: Any) -> bool:
    """Whether every array in `values` holds numbers, rather than standing for them in a trace."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def array_module(*values: Any) -> Any:
    """NumPy for known values, which then stay known even inside a trace; otherwise JAX's."""
    return np if is_concrete(*values) else jax.numpy


def require_float64(subject: str) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            f"{subject} needs float64, but JAX is set to float32, which is too coarse for "
            "covariance matrices. Call numpyro.enable_x64() at the start of your program."
        )


def name_rows(rows: Any, limit: int = 5) -> str:
    """Row numbers for a message, such as 'rows 3, 8, 9, 12, 20 and 4 more'."""
    rows = [str(row) for row in np.ravel(rows)]
    more = f" and {len(rows) - limit} more" if len(rows) > limit else ""
    return f"{'row' if len(rows) == 1 else 'rows'} {', '.join(rows[:limit])}{more}"


def as_floats(name: str, values: Given) -> Any:
    """`values` as an array of floats: NumPy float64 when they are known.

    Masked values become NaN, dates become days since 1970, and durations days.
    """
    if not is_concrete(values):
        return jax.numpy.asarray(values, dtype=float)
    try:
        if isinstance(values, pd.DataFrame) and values.shape[1]:
            return np.column_stack([_as_floats(column) for _, column in values.items()])
        return _as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _as_floats(values: Given) -> np.ndarray:
    if isinstance(values, pd.Series | pd.Index):
        if values.dtype.kind in "iufb":
            return values.to_numpy(float, na_value=np.nan)
        values = (
            values.to_numpy("datetime64[us]") if values.dtype.kind == "M" else values.to_numpy()
        )
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise TypeError("they are complex")
    if array.dtype == object and array.size:
        array = _typed_times(array.ravel()).reshape(array.shape)
    if array.dtype.kind in "Mm":
        elapsed = array - np.datetime64("1970-01-01") if array.dtype.kind == "M" else array
        return elapsed / np.timedelta64(1, "D")
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(array, dtype=float)


def _typed_times(objects: np.ndarray) -> np.ndarray:
    if isinstance(objects[0], pd.Period):
        return pd.PeriodIndex(objects).to_timestamp().to_numpy()
    if isinstance(objects[0], datetime.date):
        return pd.to_datetime(objects, utc=True).to_numpy("datetime64[us]")
    is_duration = isinstance(objects[0], datetime.timedelta)
    return pd.to_timedelta(objects).to_numpy() if is_duration else objects


def check_finite(name: str, values: ArrayLike, row_axis: int = 0) -> None:
    if not is_concrete(values):
        return
    bad = ~np.isfinite(np.atleast_1d(np.asarray(values)))
    if bad.any():
        rows = np.unique(np.nonzero(bad)[row_axis])
        raise ValueError(
            f"{name} has NaN, masked or infinite values in {name_rows(rows)} (counting from 0). "
            "Drop those rows or fill them in."
        )


def check_positive(name: str, value: Given, *, allow_zero: bool = False) -> None:
    if not is_concrete(value):
        return
    value = np.asarray(value, dtype=float)
    valid = np.isfinite(value) & (value >= 0 if allow_zero else value > 0)
    if not valid.all():
        bound = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {bound}, but got {value[~valid].flat[0]}.")


def check_parameter(name: str, value: Given, *, allow_zero: bool = False) -> None:
    """A kernel parameter is one positive number."""
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, but has shape {np.shape(value)}. "
            "For a batch of kernels, use jax.vmap."
        )
    check_positive(name, value, allow_zero=allow_zero)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")


def check_flag(name: str, value: Given) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but got {value!r}.")


def check_count(name: str, value: Given, minimum: int = 1, maximum: float = np.inf) -> None:
    if not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
    if value > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, but got {value:,}.")


def check_choice(name: str, value: Given, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def refuse_rows(is_bad: Mask, problem: str, remedy: str) -> None:
    if len(rows := np.unique(np.nonzero(np.atleast_1d(is_bad))[-1])):
        raise ValueError(f"{problem} in {name_rows(rows)} (counting from 0). {remedy}")
