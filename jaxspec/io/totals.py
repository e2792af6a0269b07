"""Rows that sum up a spreadsheet's other rows, and so are not samples.

A sample may be called Max or Total, so a label only says which statistic to test the numbers for.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

_SUM = r"(?:sub|grand )?tota+l[es]?|sum(?:a|m[ae])?|somm[ae]|soma|gesamt\w*|razem|итого|合计|合計"
_MEAN = r"mean|average|avg|mittel\w*|moyenne|m[eé]dia|promedio"
_STATISTICS: dict[str, Callable[[pd.DataFrame], list[pd.Series]]] = {
    # A row of totals often gives the mean of a column that it makes no sense to add.
    _SUM: lambda rows: [rows.sum(), rows.mean()],
    _MEAN: lambda rows: [rows.mean()],
    r"m[eé]dian[ae]?": lambda rows: [rows.median()],
    r"min(?:imum)?": lambda rows: [rows.min()],
    r"max(?:imum)?": lambda rows: [rows.max()],
    r"s(?:t?d|t[d. ]*dev\w*|tandard deviation)": lambda rows: [rows.std(), rows.std(ddof=0)],
    r"var(?:iance)?": lambda rows: [rows.var(), rows.var(ddof=0)],
    r"count|n": lambda rows: [rows.count()],
}
# These are not tested, so they count only beyond a row that is.
_FURTHER = r"sem?|cv|range|iqr|q[123]|p?\d+(?:%|th).*|skew\w*|kurt\w*|mode|standard error"
_LABEL = rf".*\b(?:{'|'.join(_STATISTICS)})\b.*|{_FURTHER}"
# The most rows in a block of statistics at an end of the table, and in a group above a subtotal.
_BLOCK, _GROUP = 12, 5000


def may_have_summary(numbers: pd.DataFrame, text: pd.DataFrame) -> bool:
    """A quick test, for which some rows from both ends of a long table will do."""
    is_large = numbers.abs() > 2 * numbers.iloc[_BLOCK:-_BLOCK].abs().max().fillna(0)
    return is_large.sum(axis=1).max() > 1 or any(_labels(text, len(text)))


def summary_rows(numbers: pd.DataFrame, text: pd.DataFrame) -> list[int]:
    """The positions of the rows of totals, subtotals and statistics."""
    if not may_have_summary(numbers, text):
        return []
    table = pd.DataFrame(numbers.to_numpy(float), _labels(text, len(numbers)))
    is_summary, rows = _subtotals(table), np.arange(len(table))
    for order in (rows, rows[::-1]):
        is_summary[order[_last_block(table.iloc[order], is_summary[order]) :]] = True
    return rows[is_summary].tolist()


def _labels(text: pd.DataFrame, count: int) -> np.ndarray:
    """Each row's cells that mention a statistic. One that is on a third of the rows is a level."""
    labels = np.full(count, "", object)
    for _, column in text.items():
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        words = pd.Series([str(cell).strip().casefold() for cell in cells], dtype=object)
        is_label = words.str.fullmatch(_LABEL) & (np.bincount(codes) < max(3, count / 3))
        labels += (words + " ").where(is_label, "").to_numpy()[codes]
    return labels


def _subtotals(table: pd.DataFrame) -> np.ndarray:
    """Which rows are the sum or the mean of the group of rows above them."""
    agrees, start = np.zeros(len(table), bool), 0
    for row in np.flatnonzero(table.index.str.contains(rf"\b(?:{_SUM}|{_MEAN})\b")).tolist():
        if 0 < row - start <= _GROUP and _evidence(table.iloc[row], table.iloc[start:row]) > 0:
            agrees[row], start = True, row + 1
    # If most rows with a label are samples, then the others agree by chance.
    return agrees & (pd.Series(agrees).groupby(table.index).transform("mean") >= 0.5).to_numpy()


def _last_block(table: pd.DataFrame, is_summary: np.ndarray) -> int:
    """The position from which every row is a statistic of the samples above it."""
    for start in range(max(4, len(table) - _BLOCK), len(table)):
        samples, block = table.iloc[:start][~is_summary[:start]], table.iloc[start:]
        first = block.iloc[0]
        is_large = (first.abs() > 2 * samples.abs().max())[first.notna()]
        # A total may be stale, or of rows that are no longer there.
        if re.fullmatch("(grand )?totals?:? ", first.name) and is_large.all() and len(block) == 1:
            return start
        # Without a label, only a sum gives itself away.
        if (first.name or is_large.sum() > 1) and _evidence(first, samples) >= 0:
            scores = np.array([_evidence(row, samples) for _, row in block.iterrows()])
            # Two statistics support each other. A label that samples bear too needs more support.
            support = scores.max() + (len(set(block.index[scores >= 0]) - {""}) > 1)
            needed = 2 if first.name and first.name in samples.index else 1
            if support >= needed and all((scores >= 0) | (block.index != "")):
                return start
    return len(table)


def _evidence(row: pd.Series, samples: pd.DataFrame) -> float:
    """The score of the statistic that the row's label names, or of any if it has no label."""
    scores = [
        _score(row, statistic(rows), samples)
        for name, statistic in _STATISTICS.items()
        # Other rows with a label may be samples, or statistics too.
        for rows in (samples, samples[samples.index == ""])
        if len(rows) and (not row.name or re.search(rf"\b(?:{name})\b", row.name))
    ]
    return max(scores, default=-1)


def _score(row: pd.Series, versions: list[pd.Series], samples: pd.DataFrame) -> float:
    """1 for each number that is the statistic, and hardly by chance; −3 for each that is not."""
    error = pd.concat(versions, axis=1).sub(row, axis=0).abs().min(axis=1)
    # A spreadsheet computes with more digits than it saves.
    last_digit = 0.1 ** row.map(lambda v: len(np.format_float_positional(v).partition(".")[2]))
    agrees = error <= 0.6 * last_digit + 0.01 * samples.sem().fillna(0) + 1e-12 * row.abs()
    agrees |= (row.abs() > 1.01 * samples.abs().max()) & (error <= 2e-3 * row.abs())
    # The corner of a grid has the greatest coordinates, but it shares each with other samples.
    is_rare = ((samples - row).abs() <= 3 * error).sum() <= 1 + len(samples) // 1000
    return (agrees & is_rare).sum() - 3 * (row.notna() & ~agrees).sum()
