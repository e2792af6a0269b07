"""Each kind of file as cells of text, indexed by line number. The content tells the kind."""

import datetime
import re
import zipfile
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.io import delimited, raster, vector
from jaxspec.io.cells import Stored, is_datum
from jaxspec.io.options import MAX_BYTES, MAX_CELLS, ReadOptions, check_size, option, tell

_WORKBOOK = b"PK\x03\x04|\xd0\xcf\x11\xe0"


def read_cells(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The cells. Those of a GIS file have its `crs` and the names of its `geometry` in `attrs`."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    check_size(path, path.stat().st_size, MAX_BYTES, "bytes")
    if vector.begins_with(path, vector.PARQUET):
        return _as_cells(_parquet(path))
    if vector.begins_with(path, vector.GIS_FILE):
        return _as_cells(vector.read_points(path, options.sheet))
    if vector.begins_with(path, _WORKBOOK):
        return delimited.tabulate(path, _sheet(path, options.sheet), options)
    text = delimited.decode(path, options.encoding)
    if re.match(r"\s*n(cols|rows)\s+\d+\s*[\r\n]", text, re.IGNORECASE):
        return _esri_grid(path)
    if options.layout is None and (rows := _gslib(path, text)):
        return delimited.tabulate(path, rows, replace(options, layout="header"))
    return delimited.tabulate(path, delimited.split(text, options.separator), options)


def _as_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, Decimal):
        return Stored(int(value) if value == int(value) else value)
    if not isinstance(value, float | np.floating):
        return str(value)
    return Stored(int(value) if value.is_integer() and abs(float(value)) < 1e15 else value)


def _as_cells(table: pd.DataFrame) -> pd.DataFrame:
    # NumPy's scalars print a float32 as it was typed.
    columns = [
        list(map(_as_text, column.to_numpy() if column.dtype.kind == "f" else column))
        for _, column in table.items()
    ]
    cells = pd.DataFrame(dict(enumerate(columns)), range(1, len(table) + 1), dtype=object)
    cells.columns = table.columns.map(str)
    cells.attrs = table.attrs
    return cells


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        metadata = parquet.read_metadata(path.absolute())
        check_size(path, metadata.num_rows * metadata.num_columns, MAX_CELLS, "cells")
        if b"geo" in (metadata.metadata or {}):
            table = vector.read_points(path)
        else:
            table = parquet.read_table(path.absolute()).to_pandas(integer_object_nulls=True)
            table.attrs = {}
    except (ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from None
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        return table
    # A stored index becomes columns. One without a name goes first, as in CSV and Excel.
    for level, name in enumerate(table.index.names):
        values = table.index.get_level_values(level)
        table.insert(table.shape[1] if name else 0, name or "", values, allow_duplicates=True)
    return table


def _sheet(path: Path, name: str | None) -> delimited.Rows:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            check_size(path, unpacked, MAX_BYTES, "bytes, unpacked")
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {
            title: book.get_sheet_by_name(title, load_merged_cells=False)
            for title in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a text table or a whole workbook: {error}") from None
    filled = [title for title, sheet in sheets.items() if sheet.height > 1 and sheet.width > 1]
    if name is None and not filled:
        raise ValueError(f"{path} has no sheet with two or more rows and columns.")
    if name is None and len(filled) == 1:
        name = filled[0]
    if name not in sheets:
        raise ValueError(
            f"{path} has tables in the sheets {filled}. Name one with {option('sheet')}."
        )
    check_size(path, sheets[name].total_height * sheets[name].total_width, MAX_CELLS, "cells")
    rows = (list(map(_as_text, row)) for row in sheets[name].to_python(skip_empty_area=False))
    numbered = {line: row for line, row in enumerate(rows, 1) if "".join(row).strip()}
    # A table need not start in the first column, and titles may be wider than it.
    used = np.flatnonzero(np.array([list(map(bool, row)) for row in numbered.values()]).any(0))
    return {line: [row[i] for i in used] for line, row in numbered.items()}


def _gslib(path: Path, text: str) -> delimited.Rows | None:
    """A title, a count of variables, a line for each one's name, and then numbers."""
    if not (head := re.match(r"[^\r\n]*(?:\r\n?|\n)[ \t]*(\d{1,4})([ \t][^\r\n]*)?[\r\n]", text)):
        return None
    count, lines = int(head[1]), text.splitlines()
    names = [line.strip() for line in lines[2 : 2 + count]]
    body = [
        (k, line.replace(",", " ").split()) for k, line in enumerate(lines[2 + count :], 3 + count)
    ]
    body = [(number, words) for number, words in body if words]
    # A name may begin with a number, but a line of data has more than one.
    is_name = [
        name and sum(map(is_datum, name.split())) < min(len(name.split()), 2) for name in names
    ]
    if not names or not all(is_name) or all(is_datum(name.split()[0]) for name in names):
        return None
    if not body or not is_datum(body[0][1][0]):
        return None
    rows: delimited.Rows = {2: names}
    record: list[str] = []
    for number, words in body:
        # A record may run over several lines, and words may follow it.
        record += words
        if len(record) < count:
            continue
        if len(record) > count and is_datum(record[count]):
            raise ValueError(
                f"{path}, line {number}: more than the {count} values that GSLIB's header names."
            )
        rows[number], record = [Stored(w) if _is_float(w) else w for w in record[:count]], []
    if record:
        raise ValueError(f"{path} ends within a record of {count} values. It may be cut short.")
    return rows


def _is_float(word: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d*\.\d+", word))


def _esri_grid(path: Path) -> pd.DataFrame:
    """The centres of the cells that have a value."""
    grid = raster.read_raster(path)
    table = grid.to_series().rename("z").reset_index()[["x", "y", "z"]]
    if count := table["z"].isna().sum():
        tell(f"Dropped {count:,} of the {len(table):,} cells of {path}: they have no data.")
    table = table.dropna()
    table.attrs = {"geometry": ("x", "y"), "crs": grid.rio.crs and grid.rio.crs.to_wkt()}
    return _as_cells(table)
