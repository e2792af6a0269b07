"""Rows that sum up a spreadsheet's other rows, and so are not samples."""

from collections.abc import Callable

import numpy as np
import pandas as pd

# A label such as these may also name a site, so the numbers have to agree with it.
_LABELS = (
    r"(?:.*\b)?(?:(?:sub|grand )?tota+l[es]?|sum(?:a|m[ae])?|somm[ae]|soma|gesamt\w*|razem|"
    r"итого|合计|合計|mean|average|avg|mittel\w*|moyenne|m[eé]dian?|promedio|m(?:in|ax)(?:imum)?|"
    r"s(?:t?d|t[d. ]*dev\w*|tandard deviation)|var(?:iance)?|count|n)(?:\b.*)?"
)
_TOTAL = r"(?:grand )?totals?:?"
# A spreadsheet may save a number as it shows it, and a sum may be of more digits than were saved.
_ROUNDING = 2e-3
# How many rows from either end may be a block of statistics.
_MOST_AT_ENDS = 12


def may_have_summary(numbers: pd.DataFrame, text: pd.DataFrame) -> bool:
    """From some rows of a long table, which include both ends."""
    values, rows = numbers.to_numpy(float), np.arange(len(numbers))
    is_large = any(_exceeds(values, end, np.delete(rows, end)) for end in (0, -1))
    return is_large or bool(_has(text, _LABELS, len(values)).any())


def summary_rows(numbers: pd.DataFrame, text: pd.DataFrame) -> list[int]:
    """The positions of the rows of totals, subtotals and statistics."""
    values = numbers.to_numpy(float)
    is_named, is_total = (_has(text, pattern, len(values)) for pattern in (_LABELS, _TOTAL))
    if not values.size:
        return []
    # A label on most rows is a level, such as the total of a chemical.
    is_named &= 2 * is_named.sum() <= max(len(values), 4 * _MOST_AT_ENDS)
    samples, found, last = np.flatnonzero(~is_named), [], -1
    for row in np.flatnonzero(is_named).tolist():
        group = samples[(last < samples) & (samples < row)]
        is_at_end = min(row, len(values) - row) < _MOST_AT_ENDS
        # A total may be stale, or of rows that are no longer there.
        is_largest = (
            is_total[row] and row in (0, len(values) - 1) and _exceeds(values, row, samples)
        )
        if (
            is_largest
            or _agrees(values[row], values[group], _sums_and_means)
            or (is_at_end and _agrees(values[row], values[samples], _statistics))
        ):
            found.append(last := row)
    rest = np.setdiff1d(np.arange(len(values)), found)
    for row in rest[[0, -1]] if len(rest) > 4 else ():
        others, is_filled = rest[rest != row], ~np.isnan(values[row])
        is_sum = _close(values[row], np.nansum(values[others], axis=0))[is_filled].all()
        if is_filled.sum() > 1 and is_sum and _exceeds(values, row, others):
            found.append(int(row))
    return sorted(found)


def _has(text: pd.DataFrame, pattern: str, count: int) -> np.ndarray:
    found = np.zeros(count, bool)
    for _, column in text.items():
        codes, labels = pd.factorize(column)
        words = pd.Series(labels, dtype=object).map(str).str.strip().str.casefold()
        found |= np.append(words.astype(object).str.fullmatch(pattern), False).astype(bool)[codes]
    return found


def _sums_and_means(rows: pd.DataFrame) -> list[pd.Series]:
    return [rows.sum(), rows.mean()]


def _statistics(rows: pd.DataFrame) -> list[pd.Series]:
    spreads = [spread(ddof=ddof) for spread in (rows.std, rows.var) for ddof in (0, 1)]
    return [*_sums_and_means(rows), rows.median(), rows.min(), rows.max(), rows.count(), *spreads]


def _agrees(
    row: np.ndarray, others: np.ndarray, statistics: Callable[..., list[pd.Series]]
) -> bool:
    """Whether most of its numbers are one statistic of the `others`, in columns that vary."""
    table = pd.DataFrame(others)
    if len(table) < 2 or not (used := ~np.isnan(row) & (table.std() > 0).to_numpy()).any():
        return False
    # Large coordinates all agree to a few digits, so closeness goes by their spread too.
    slack = 0.01 * table.std().to_numpy()
    for each in np.array(statistics(table), float):
        is_beyond = np.abs(each) > table.abs().max().to_numpy()
        matches = np.where(is_beyond, _close(row, each), np.abs(row - each) <= slack)
        if 2 * matches[used].sum() > used.sum():
            return True
    return False


def _close(row: np.ndarray, statistic: np.ndarray) -> np.ndarray:
    return np.isclose(row, statistic, rtol=_ROUNDING, atol=0)


def _exceeds(values: np.ndarray, row: int, others: np.ndarray) -> bool:
    """Whether most of its numbers are over twice any other in their columns."""
    is_filled = ~np.isnan(values[row])
    largest = np.abs(np.nan_to_num(values[others])).max(axis=0, initial=0)
    return bool(2 * (np.abs(values[row]) > 2 * largest).sum() > is_filled.sum())
