"""Rows that sum up a spreadsheet's other rows, and so are not samples."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

Statistic = Callable[[pd.DataFrame], list[pd.Series]]
# A label such as these may also name a site, so the numbers have to agree with it.
_OF_GROUPS: dict[str, Statistic] = {
    r"(?:sub|grand )?tota+l[es]?|sum(?:a|m[ae])?|somm[ae]|soma|gesamt\w*|razem|итого|合计|合計": (
        lambda rows: [rows.sum()]
    ),
    r"mean|average|avg|mittel\w*|moyenne|m[eé]dia|promedio": lambda rows: [rows.mean()],
}
_STATISTICS: dict[str, Statistic] = _OF_GROUPS | {
    r"m[eé]dian[ae]?": lambda rows: [rows.median()],
    r"min(?:imum)?": lambda rows: [rows.min()],
    r"max(?:imum)?": lambda rows: [rows.max()],
    r"s(?:t?d|t[d. ]*dev\w*|tandard deviation)": lambda rows: [rows.std(), rows.std(ddof=0)],
    r"var(?:iance)?": lambda rows: [rows.var(), rows.var(ddof=0)],
    r"count|n": lambda rows: [rows.count()],
}
# These count only in a block with one of those above.
_FURTHER = r"sem?|cv|range|iqr|q[123]|p?\d+(?:%|th).*|skew\w*|kurt\w*|mode|standard error"
_IN_WORDS = r"(?:.*\b)?(?:{})(?:\b.*)?"
_LABELS = _IN_WORDS.format("|".join(_STATISTICS)) + f"|{_FURTHER}"
_TOTAL = r"(?:grand )?totals?:?"
# A spreadsheet may save a number as it shows it, and a sum may be of more digits than were saved.
_ROUNDING = 2e-3
# How many rows from either end may be a block of statistics.
_MOST_AT_ENDS = 12


def may_have_summary(numbers: pd.DataFrame, text: pd.DataFrame) -> bool:
    """From some rows of a long table, which include both ends."""
    values, rows = numbers.to_numpy(float), np.arange(len(numbers))
    ends = np.r_[rows[:_MOST_AT_ENDS], rows[-_MOST_AT_ENDS:]]
    is_large = any(_exceeds(values, end, np.delete(rows, end)) for end in ends)
    return is_large or bool(_has(text, _LABELS, len(values)).any())


def summary_rows(numbers: pd.DataFrame, text: pd.DataFrame) -> list[int]:
    """The positions of the rows of totals, subtotals and statistics."""
    if not (values := numbers.to_numpy(float)).size:
        return []
    found = _labelled(values, text)
    rest = np.setdiff1d(np.arange(len(values)), found)
    # Without labels, a sum gives itself away, and then so do the statistics beyond it.
    for rows in (rest, rest[::-1]):
        for end in range(max(4, len(rows) - _MOST_AT_ENDS), len(rows)):
            row, others = values[rows[end]], values[rows[:end]]
            is_sum = _close(row, np.nansum(others, axis=0))[is_filled := ~np.isnan(row)].all()
            if is_filled.sum() > 1 and is_sum and _exceeds(values, rows[end], rows[:end]):
                statistics = _STATISTICS.values()
                found += [k for k in rows[end:] if _agrees(values[k], others, statistics)]
                break
    return sorted(set(map(int, found)))


def _labelled(values: np.ndarray, text: pd.DataFrame) -> list[int]:
    count, found, last = len(values), [], -1
    is_named, is_total = (_has(text, pattern, count) for pattern in (_LABELS, _TOTAL))
    # A label on most rows is a level, such as the total of a chemical.
    if not is_named.any() or 2 * is_named.sum() > max(count, 4 * _MOST_AT_ENDS):
        return []
    says = {label: _has(text, _IN_WORDS.format(label), count) for label in _STATISTICS}
    samples = np.flatnonzero(~is_named)
    for row in np.flatnonzero(is_named).tolist():
        group = values[samples[(last < samples) & (samples < row)]]
        of_group, of_all = (
            [v for k, v in t.items() if says[k][row]] for t in (_OF_GROUPS, _STATISTICS)
        )
        is_at_end = min(row, count - row) < _MOST_AT_ENDS
        # A total may be stale, or of rows that are no longer there.
        is_largest = is_total[row] and row in (0, count - 1) and _exceeds(values, row, samples)
        if (
            is_largest
            or _agrees(values[row], group, of_group)
            or (is_at_end and _agrees(values[row], values[samples], of_all))
        ):
            found.append(last := row)
    for block in (range(samples.min(initial=count)), range(samples.max(initial=-1) + 1, count)):
        if len(samples) and set(block) & set(found):
            found += block
    return found


def _has(text: pd.DataFrame, pattern: str, count: int) -> np.ndarray:
    found = np.zeros(count, bool)
    for _, column in text.items():
        codes, labels = pd.factorize(column)
        words = pd.Series(labels, dtype=object).map(str).str.strip().str.casefold()
        found |= np.append(words.astype(object).str.fullmatch(pattern), False).astype(bool)[codes]
    return found


def _agrees(row: np.ndarray, others: np.ndarray, statistics: Iterable[Statistic]) -> bool:
    """Whether most of its numbers are one statistic of the `others`, in columns that vary."""
    table = pd.DataFrame(others)
    if len(table) < 2 or not (used := ~np.isnan(row) & (table.std() > 0).to_numpy()).any():
        return False
    # Large coordinates all agree to a few digits, so closeness goes by their spread too.
    slack = 0.05 * table.std().to_numpy()
    for each in (v.to_numpy(float) for statistic in statistics for v in statistic(table)):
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
