"""Matching columns by their names and rows by their index, never by position against them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.types import Given
from jaxspec.data.frames import as_table, column_names
from jaxspec.data.names import bearing, east_first_order, find_names
from jaxspec.io.options import tell


def in_order(values: Given, names: tuple[str, ...], subject: str, stem: str = "x") -> Any:
    """The columns with these names. Where either side has no names, position decides."""
    values = as_table(values, names)
    table = values.to_frame() if isinstance(values, pd.Series) else values
    if not isinstance(table, pd.DataFrame) or not names:
        return values
    labels = list(table.columns)
    is_unnamed = names == column_names(None, stem, len(names)) or all(map(str.isdigit, names))
    if (own := find_names(names, labels)) is not None:
        if not is_unnamed and [str(k).casefold() for k in own] != [n.casefold() for n in names]:
            tell(f"Took the columns {own} of {subject} for {list(names)}.")
        return table[own]
    if is_unnamed or not any(isinstance(label, str) for label in labels):
        return values
    wanted = [bearing(name) for name in names]
    is_misplaced = [
        bearing(k) in wanted and wanted.index(bearing(k)) != i for i, k in enumerate(labels)
    ]
    if any(is_misplaced) or len(labels) > len(names):
        raise ValueError(f"{subject} needs the columns {list(names)}, but has {labels}.")
    if len(labels) == len(names):
        tell(f"Took the columns {labels} of {subject}, by position, for {list(names)}.")
    return values


def east_first(x: Given) -> Any:
    """East and then north, if the columns' names say which those are."""
    return x.iloc[:, east_first_order(list(x.columns))] if isinstance(x, pd.DataFrame) else x


def aligned(x: Given, **others: Given) -> dict[str, Any]:
    """The `others`, each with its rows in the order of those of `x`."""
    others = {name: as_table(values) for name, values in others.items()}
    if isinstance(x, pd.DataFrame | pd.Series | pd.Index):
        return {name: _on_index(x, values, name) for name, values in others.items()}
    tables = [(k, v) for k, v in others.items() if isinstance(v, pd.DataFrame | pd.Series)]
    for name, values in tables[1:]:
        if _order(tables[0][1].index, values.index, name) is not None:
            raise ValueError(
                f"{tables[0][0]} and {name} have their rows in different orders, and the locations "
                "have no index to settle it. Give them all the same index."
            )
    return others


def _on_index(x: pd.DataFrame | pd.Series | pd.Index, values: Given, name: str) -> Any:
    if not isinstance(values, pd.DataFrame | pd.Series):
        return values
    index = x if isinstance(x, pd.Index) else x.index
    # Replicated fields have a column for each location.
    axis = int(name == "y" and values.ndim == 2 and values.shape[1] == len(index) > 1)
    rows = _order(index, values.axes[axis], name, is_strict=not axis and index is not x)
    return values if rows is None else values.take(rows, axis=axis)


def _order(index: pd.Index, own: pd.Index, name: str, is_strict: bool = True) -> np.ndarray | None:
    """The positions in `own` of the labels of `index`, or None to leave the rows as they are."""
    if len(own) != len(index) or own.equals(index):
        return None
    # The index 0, 1, 2, … is what pandas gives to rows that have no labels.
    is_plain = any(each.equals(pd.RangeIndex(len(own))) for each in (own, index))
    is_comparable = own.is_unique and index.is_unique and own.nlevels == index.nlevels
    if is_comparable and ((rows := own.get_indexer(index)) >= 0).all():
        if is_plain:
            tell(f"Reordered the rows of {name} to match the index of the locations.")
        return rows
    if is_strict and not is_plain:
        raise ValueError(
            f"The index of {name} is not that of the locations. Select the same rows of both or, "
            "to pair them by position, pass .to_numpy()."
        )
    return None


def column_of(table: Given, name: str) -> pd.Series | None:
    """The column of a table, or the layer of a grid, that this name means."""
    table = as_table(table, (name,))
    matches = find_names([name], list(table)) if isinstance(table, pd.DataFrame) else None
    return table[matches[0]] if matches else None
