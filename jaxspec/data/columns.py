"""One column of a fitted table, and the check of new values against it."""

import datetime
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import as_floats, name_rows
from jaxspec.arrays.types import Mask, Vector
from jaxspec.data import times
from jaxspec.data.levels import LONGEST_EXACT, as_label, as_written, find_levels, without_spelling
from jaxspec.data.times import DATES, NUMBERS, ZONED_DATES
from jaxspec.io.cells import as_dates
from jaxspec.io.labels import ANSWERS, as_truths, tell_of_twins
from jaxspec.io.options import tell

LABELS = "labels"
# The kind of a column that is blank, holds shapes or lists, or whose kind was not recorded.
ANYTHING = "anything"
# The name of an index that holds the positions of its rows in a larger table.
FILE_ROWS = "row of the file"

# What pandas calls the contents of a column of numbers or times.
_NUMERIC = "integer", "floating", "mixed-integer-float", "decimal", "boolean"
_TEMPORAL = "date", "period", "timedelta"
# Bare numbers may stand for times only within this many spans of the fitted times.
_NEAR_IN_SPANS = 3.0
_DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Column:
    """What the fitted table held under one name.

    Attributes:
        kind: Numbers, labels, dates, dates with a time zone, durations, or anything.
        levels: The labels, as they were stored.
        range: The least and the greatest value. Dates count in days since 1970, durations in days.
        zone: That of the dates.
        dtype: pandas' type, if it is known.
        is_group: Whether a model is known to read the labels. Others may be mere notes.
        has_repeats: False for labels that only name their rows, of which new ones are expected.
    """

    name: Hashable
    kind: str
    levels: tuple[Any, ...] = ()
    range: tuple[float, float] = (np.nan, np.nan)
    zone: datetime.tzinfo | None = None
    dtype: Any = None
    is_group: bool = False
    has_repeats: bool = True

    @classmethod
    def of(cls, values: pd.Series, is_group: bool = False) -> "Column":
        """In a column of groups, whole numbers are labels."""
        kind, present = column_kind(values), values.dropna()
        if kind == ANYTHING:
            return cls(values.name, kind, dtype=values.dtype)
        if kind != LABELS:
            numbers = as_floats(str(values.name), present)
            if not (is_group and kind == NUMBERS and (numbers == numbers.round()).all()):
                zone, ends = getattr(present.iloc[0], "tzinfo", None), _ends(numbers)
                return cls(values.name, kind, range=ends, zone=zone, dtype=values.dtype)
        labels = present.drop_duplicates().tolist()
        # Where a column mixes 1 with "1", they are one level.
        levels = getattr(values.dtype, "categories", {as_written(k): k for k in labels}.values())
        facts = {"is_group": is_group, "has_repeats": len(labels) < len(present)}
        return cls(values.name, LABELS, tuple(levels), dtype=values.dtype, **facts)  # type: ignore[arg-type]

    @classmethod
    def of_numbers(cls, name: str, kind: str, numbers: Vector) -> "Column":
        """For values that are already held as numbers."""
        return cls(name, kind, range=_ends(numbers))

    def conform(self, values: pd.Series, any_zone: bool = False) -> pd.Series:
        """New values of the fitted kind, levels and type. With `any_zone`, no zone means UTC."""
        if self.kind == ANYTHING or (self.kind == LABELS and column_kind(values) == ANYTHING):
            return self.typed(values)
        if self.kind == LABELS:
            return self._matched(values)
        return self.typed(self._checked(values, any_zone))

    def numbers(self, values: pd.Series, any_zone: bool = False, takes_new: bool = False) -> Vector:
        """New values as finite numbers. A label is its level's position; new ones come after."""
        if self.kind != LABELS:
            numbers = as_floats(f"The column {self.name!r}", self._checked(values, any_zone))
        else:
            values = self._matched(values, is_told=takes_new)
            codes = pd.factorize(np.array([*self.levels, *values], object))[0][len(self.levels) :]
            if (is_new := codes >= len(self.levels)).any() and not takes_new:
                first = codes[is_new][0]
                raise ValueError(
                    f"The column {self.name!r} has the level {values[is_new].iloc[0]!r}, which the "
                    f"fit never saw, in {rows_of(values, codes == first)}. Its levels are "
                    f"{list(self.levels)}. A fit with effects='smooth' takes new ones."
                )
            numbers = np.where(codes < 0, np.nan, codes)
        if (is_blank := ~np.isfinite(numbers)).any():
            raise ValueError(
                f"The column {self.name!r} has NaN, masked or infinite values in "
                f"{rows_of(values, is_blank)}. Drop those rows or fill them in."
            )
        return numbers

    def check_array(self, numbers: Vector, kind: str, any_zone: bool = False) -> None:
        """Check one column of an array, which held that kind and has become these numbers.

        An array cannot hold dates beside numbers. So there, numbers may stand for days, if they
        land near the fitted times and cannot be years.
        """
        if kind == NUMBERS and self.kind in times.TIMES:
            years_as_days = (numbers - 1970) * _DAYS_A_YEAR
            are_years = self.kind != times.DURATIONS and self._is_near(years_as_days).all()
            if self._is_near(np.median(numbers)) and not are_years:
                return
        self._check_kind(kind, any_zone)

    def typed(self, values: pd.Series) -> pd.Series:
        """With the fitted dtype, if that changes no value. New categories follow the fitted."""
        if self.dtype is None or self.kind == ANYTHING:
            return values
        with suppress(TypeError, ValueError, OverflowError):
            if isinstance(self.dtype, pd.CategoricalDtype):
                labels = values.dropna().drop_duplicates().astype(object)
                unseen = labels[~labels.isin(self.levels)].tolist()
                levels = self.dtype.categories
                levels = levels.append(pd.Index(unseen)) if unseen else levels
                return values.astype(object).astype(pd.CategoricalDtype(levels, self.dtype.ordered))
            if values.dtype != self.dtype and _are_same(cast := values.astype(self.dtype), values):
                return cast
        return values

    def parsed(self, values: pd.Series) -> pd.Series:
        """Text as the numbers, the answers such as yes and no, or the ISO 8601 dates in it."""
        text = values.reset_index(drop=True).dropna().map(str).str.strip()
        text = text[text != ""]
        if self.kind in (DATES, ZONED_DATES) and len(text):
            try:
                parsed = as_dates(text, "ISO8601")
            except ValueError as error:
                raise ValueError(f"In the column {self.name!r}, {error}.") from None
        elif (parsed := as_truths(text, ANSWERS)) is None:
            parsed = pd.to_numeric(text, errors="coerce", dtype_backend="numpy_nullable")
        if len(unread := text[parsed.isna()]):
            is_unread = np.isin(np.arange(len(values)), unread.index)
            raise ValueError(
                f"The column {self.name!r} needs {self.kind.replace(ANYTHING, NUMBERS)}, but holds "
                f"text, such as {unread.iloc[0]!r}, in {rows_of(values, is_unread)}. Convert it."
                + " Text must be in ISO 8601, as 2024-03-01 is."
                * self.kind.startswith(DATES)
            )
        return parsed.reindex(range(len(values))).set_axis(values.index).rename(values.name)

    def _is_near(self, numbers: Vector) -> Mask:
        low, high = self.range
        return np.abs(numbers - (low + high) / 2) <= (_NEAR_IN_SPANS + 0.5) * (high - low)

    def _check_kind(self, kind: str, any_zone: bool) -> None:
        is_zone = {kind, self.kind} == {DATES, ZONED_DATES}
        if kind != self.kind and ANYTHING not in (kind, self.kind) and not (is_zone and any_zone):
            raise ValueError(
                f"The column {self.name!r} holds {kind}, but was fitted with {self.kind}. "
                + ("Give a time zone to both, or to neither." if is_zone else f"Give {self.kind}.")
            )

    def _checked(self, values: pd.Series, any_zone: bool) -> pd.Series:
        """Numbers or times of the fitted kind, and in the fitted zone."""
        values = without_categories(values)
        if values.isna().all():
            return pd.Series(np.nan, values.index, name=values.name)
        if column_kind(values) == LABELS:
            values = self.parsed(values)
        self._check_kind(kind := column_kind(values), any_zone)
        if kind == NUMBERS and values.dtype == object:
            values = pd.to_numeric(values, dtype_backend="numpy_nullable")
        if pd.api.types.is_integer_dtype(self.dtype):
            self._tell_if_rounded(values)
        if self.zone is not None and kind in (DATES, ZONED_DATES):
            values = pd.to_datetime(values, utc=True).dt.tz_convert(self.zone)
        return values

    def _matched(self, values: pd.Series, is_told: bool = True) -> pd.Series:
        """Each label as its level was stored. Text that is only spaces is a blank."""
        self._tell_if_rounded(values)
        codes, distinct = pd.factorize(values)
        labels = distinct.tolist()
        positions = find_levels(self.name, labels, self.levels)
        unseen = [k for k in np.flatnonzero(positions < 0) if str(labels[k]).strip()]
        if unseen and is_told:
            self._tell_of_unseen([labels[k] for k in unseen], is_all=bool(np.all(positions < 0)))
        # An entry after the last serves the code −1, which a blank has.
        matched = np.full(len(labels) + (codes < 0).any(), np.nan, object)
        for k in np.flatnonzero(positions >= 0):
            matched[k] = self.levels[positions[k]]
        is_text = _are_text(self.levels)
        for k in unseen:
            matched[k] = as_label(labels[k]) if is_text else labels[k]
        typed = self.typed(pd.Series(matched, dtype=object, name=values.name))
        return typed.take(codes).set_axis(values.index)

    def _tell_of_unseen(self, unseen: list[Any], is_all: bool) -> None:
        if self.is_group:
            tell_of_twins(self.name, dict.fromkeys(map(as_label, unseen)))
        if not is_all:
            return
        shown = f"It has {unseen[:3]}, and the fitted table had {list(self.levels[:3])}."
        pairs = (unseen, self.levels), (self.levels, unseen)
        if self.is_group and any(_are_words(one) and not _are_text(two) for one, two in pairs):
            raise ValueError(
                f"The column {self.name!r} was fitted with other kinds of label: numbers in one "
                f"table and words in the other. {shown} Convert one of them."
            )
        if len(unseen) > 1 and (self.is_group or self.has_repeats):
            tell(f"No label in {self.name!r} was seen in the fit, so each is a new group. {shown}")

    def _tell_if_rounded(self, values: pd.Series) -> None:
        if values.dtype.kind == "f" and (is_long := values.abs() > LONGEST_EXACT).any():
            tell(
                f"The column {self.name!r} holds floats, which have lost the last digits of the "
                f"long codes in {rows_of(values, is_long)}. Read it as integers, or as text."
            )


def column_kind(values: pd.Series) -> str:
    """Text is labels, as is anything categorical."""
    contents = pd.api.types.infer_dtype(values)
    if contents == "categorical":
        return LABELS
    if values.isna().all() or contents == "complex":
        return ANYTHING
    if values.dtype.kind in "iufbMm" or contents.startswith(_NUMERIC + _TEMPORAL):
        return times.kind_of(values)
    is_plain = contents == "string" or all(map(pd.api.types.is_scalar, values))
    return LABELS if is_plain else ANYTHING


def without_categories(values: pd.Series) -> pd.Series:
    """A categorical column as the values that its codes stand for."""
    is_coded = isinstance(values.dtype, pd.CategoricalDtype)
    return values.astype(object).infer_objects() if is_coded else values


def rows_of(values: pd.Series | pd.DataFrame, is_meant: Mask) -> str:
    """Some rows of a table for a message: by their positions, and by their index if it differs."""
    rows = np.flatnonzero(pd.array(is_meant, "boolean").fillna(False))
    if values.index.name == FILE_ROWS:
        return f"{name_rows(values.index[rows])} (counting from 0)"
    index = values.index[rows[:5]].tolist()
    also = "" if index == rows[:5].tolist() else f"; index {', '.join(map(repr, index))}"
    return f"{name_rows(rows)} (counting from 0{also})"


def _ends(numbers: Vector) -> tuple[float, float]:
    return float(np.min(numbers)), float(np.max(numbers))


def _are_text(labels: Any) -> bool:
    return all(isinstance(label, str) for label in labels)


def _are_words(labels: Any) -> bool:
    is_number = (isinstance(without_spelling(label), Decimal) for label in labels)
    return _are_text(labels) and not any(is_number)


def _are_same(first: pd.Series, second: pd.Series) -> bool:
    if LABELS not in (column_kind(first), column_kind(second)):
        return np.array_equal(as_floats("", first), as_floats("", second), equal_nan=True)
    return first.isna().equals(second.isna()) and [*first.dropna()] == [*second.dropna()]
