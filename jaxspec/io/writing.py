"""Tables as delimited text."""

import re

import pandas as pd

from jaxspec.io.atomic import PathLike, replacing

_FORMULA = re.compile(r"\s*(?![+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*$)[=+\-@]")


def _without_formula(cell: object) -> object:
    """Quote a cell that a spreadsheet would run as a formula. A signed number is none."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    columns = [c if c.dtype.kind in "fiuM" else c.map(_without_formula) for _, c in table.items()]
    safe = pd.concat(columns, axis=1).rename(columns=_without_formula)
    with replacing(path) as scratch:
        safe.to_csv(scratch, index=False, sep="\t" if scratch.suffix.lower() == ".tsv" else ",")
