"""Tables as delimited text."""

import re

import pandas as pd

from jaxspec.io.atomic import PathLike, replacing

_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")


def _as_text(cell: object) -> object:
    """Quote a cell that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")):
        return cell if _NUMBER.fullmatch(cell) else f"'{cell}"
    return cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    columns = (table.iloc[:, position] for position in range(table.shape[1]))
    safe = [c if c.dtype.kind in "fiuM" else c.astype(object).map(_as_text) for c in columns]
    with replacing(path) as scratch:
        pd.concat(safe, axis=1).rename(columns=_as_text).to_csv(
            scratch, index=False, sep="\t" if scratch.suffix.lower() == ".tsv" else ","
        )
