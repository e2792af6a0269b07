"""Dates and durations, which are held as days."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import as_floats, check_finite
from jaxspec.arrays.types import Given, Vector
from jaxspec.io.cells import as_dates
from jaxspec.io.options import tell

NUMBERS, DURATIONS, DATES, ZONED_DATES = "numbers", "durations", "dates", "dates with a time zone"
# A target of another kind than the data is queried if it is this many of their spans away.
_FAR = 3.0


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
    return [kind_of(x)] * dim


def as_datetimes(days: Any) -> np.ndarray:
    return np.datetime64("1970-01-01", "ms") + as_durations(days)


def as_durations(days: Any) -> np.ndarray:
    return np.round(np.multiply(days, 86_400_000)).astype("timedelta64[ms]")


def as_kind(days: Vector, kind: str) -> np.ndarray:
    """Held values as users know them. A time zone's dates come back in UTC."""
    if kind == NUMBERS:
        return days
    return as_durations(days) if kind == DURATIONS else as_datetimes(days)


def as_column(days: Vector, kind: str) -> pd.Index:
    """`as_kind`, for a table, which can hold the zone."""
    column = pd.Index(as_kind(days, kind))
    return column.tz_localize("UTC") if kind == ZONED_DATES else column


def as_words(values: Given, kind: str) -> list[str]:
    """Held values for a message."""
    if kind not in (DATES, ZONED_DATES, DURATIONS):
        return [f"{value:.6g}" for value in values]
    return [*map(str, as_column(np.asarray(values), kind))]


def as_times(name: str, time: Given, n: int) -> tuple[np.ndarray, str]:
    """Finite days or numbers of shape `(n,)`, and which kind they were. Text is ISO 8601."""
    time = time.iloc[:, 0] if isinstance(time, pd.DataFrame) and time.shape[1] == 1 else time
    if np.size(time) not in (1, n) or np.ndim(time) > 2:
        raise ValueError(f"{name} must be one time or {n}, but has shape {np.shape(time)}.")
    time = _from_text(name, time)
    check_finite(name, values := np.full(n, np.ravel(as_floats(name, time))))
    return values, kind_of(time)


def _from_text(name: str, time: Given) -> Any:
    first = time.iloc[0] if isinstance(time, pd.Series) else np.ravel(time)[0]
    if not isinstance(first, str):
        return time
    dates = as_dates(pd.Series(np.ravel(time), dtype=object).map(str), "ISO8601")
    if dates.isna().any():
        raise ValueError(
            f"{name} is text, but not all in ISO 8601, as 2024-03-01 is. Convert it with "
            "pandas.to_datetime."
        )
    return dates


def check_same_kind(name: str, kind: str, fitted: str, any_zone: bool = False) -> None:
    """With `any_zone`, dates that have none are in UTC."""
    is_zone = {kind, fitted} == {DATES, ZONED_DATES}
    if kind != fitted and not (is_zone and any_zone):
        raise ValueError(
            f"{name} holds {kind}, but the fit's times are {fitted}. "
            + ("Give a time zone to both, or to neither." if is_zone else f"Give {fitted}.")
        )


def on_axis(name: str, column: Given, known: Vector, fitted: str, any_zone: bool) -> np.ndarray:
    """A coordinate of the targets, in the unit of the `known` values, which are of that kind."""
    kind, values = kind_of(column), np.ravel(as_floats(name, column))
    if kind == DURATIONS and fitted == NUMBERS:
        tell(f"{name} holds durations but the data held numbers, so it counts in its own unit.")
        return np.ravel(column).astype("timedelta64").astype(float)
    if NUMBERS not in (kind, fitted):
        check_same_kind(name, kind, fitted, any_zone)
    is_far = np.abs(values - known.mean()).max(initial=0) > _FAR * np.ptp(known)
    if is_far and (kind == NUMBERS) != (fitted == NUMBERS):
        tell(
            f"{name} holds {kind} but the data held {fitted}. Dates count in days since 1970, and "
            f"durations in days, which puts it far from the data. Give {fitted}."
        )
    return values
