"""Dates and durations, which are held as days."""

import datetime

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Given, Vector

NUMBERS, DURATIONS, DATES, ZONED_DATES = "numbers", "durations", "dates", "dates with a time zone"
TIMES = DURATIONS, DATES, ZONED_DATES


def kind_of(column: Given) -> str:
    values = column if isinstance(column, pd.Series | pd.Index) else np.ravel(column)
    present = values[~pd.isna(values)] if values.dtype.kind in "OM" else values
    first = pd.Index(present[:1])[0] if len(present) and values.dtype.kind in "OM" else None
    if values.dtype.kind == "m" or isinstance(first, datetime.timedelta):
        return DURATIONS
    if values.dtype.kind == "M" or isinstance(first, datetime.date | pd.Period):
        return ZONED_DATES if getattr(first, "tzinfo", None) else DATES
    return NUMBERS


def kinds_of(x: Given, dim: int) -> list[str]:
    """That of each column of some locations."""
    if isinstance(x, pd.DataFrame):
        return [kind_of(column) for _, column in x.items()]
    return [kind_of(x) if is_concrete(x) else NUMBERS] * dim


def as_kind(days: Vector, kind: str) -> np.ndarray:
    """Held values as users know them. A time zone's dates come back in UTC."""
    if kind not in TIMES:
        return days
    elapsed = np.round(np.multiply(days, 86_400_000)).astype("timedelta64[ms]")
    return elapsed if kind == DURATIONS else np.datetime64("1970-01-01", "ms") + elapsed


def as_column(days: Vector, kind: str) -> pd.Index:
    """`as_kind`, for a table, which can hold the zone."""
    column = pd.Index(as_kind(days, kind))
    return column.tz_localize("UTC") if kind == ZONED_DATES else column


def as_words(values: Given, kind: str) -> list[str]:
    """Held values for a message."""
    if kind not in TIMES:
        return [f"{value:.5g}" for value in values]
    return [*map(str, as_column(np.asarray(values), kind))]


def as_series(name: str, time: Given, n: int) -> pd.Series:
    """One time, or one for each of n rows, as a column."""
    time = time.iloc[:, 0] if isinstance(time, pd.DataFrame) and time.shape[1] == 1 else time
    if np.size(time) not in (1, n) or np.ndim(time) > 2:
        raise ValueError(f"{name} must be one time or {n}, but has shape {np.shape(time)}.")
    return pd.Series(time if isinstance(time, pd.Series | pd.Index) else np.ravel(time))
