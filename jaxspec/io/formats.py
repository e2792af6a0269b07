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
from jaxspec.io.options import ReadOptions, check_size, option, reading, tell

_WORKBOOK = b"PK\x03\x04|\xd0\xcf\x11\xe0"


def read_cells(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The cells. Those of a GIS file have its `crs` and the names of its `geometry` in `attrs`."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    check_size(path, path.stat().st_size, "bytes")
    if vector.begins_with(path, vector.PARQUET):
        return _as_cells(_parquet(path))
    if vector.begins_with(path, vector.GIS_FILE):
        return _as_cells(vector.read_points(path, options.sheet))
    if vector.begins_with(path, _WORKBOOK):
        return delimited.tabulate(path, _sheet(path, options.sheet), options)
    text = delimited.decode(path, options.encoding)
    if re.match(r"\s*n(cols|rows)\s+\d+\s*[\r\n]", text, re.IGNORECASE):
        return _as_cells(_esri_grid(path))
    if options.layout is None and (rows := _gslib(path, text.splitlines())):
        return delimited.tabulate(path, rows, replace(options, layout="header"))
    return delimited.tabulate(path, delimited.split(text, options.separator), options)


def _as_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, Decimal):
        return Stored(int(value) if value == int(value) else value)
    if isinstance(value, float | np.floating):
        return Stored(int(value) if value.is_integer() and abs(float(value)) < 1e15 else value)
    return str(value)


def _as_cells(table: pd.DataFrame) -> pd.DataFrame:
    # Iterating over a column's array keeps a float32 as it is, so that it prints as it was typed.
    columns = [list(map(_as_text, column.array)) for _, column in table.items()]
    cells = pd.DataFrame(dict(enumerate(columns)), range(1, len(table) + 1), dtype=object)
    cells.columns, cells.attrs = table.columns.map(str), table.attrs
    return cells


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    with reading(path, "Parquet", ArrowException, OSError):
        metadata = parquet.read_metadata(path.absolute())
        check_size(path, metadata.num_rows * metadata.num_columns, "cells")
        if b"geo" in (metadata.metadata or {}):
            table = vector.read_points(path)
        else:
            table = parquet.read_table(path.absolute()).to_pandas(integer_object_nulls=True)
            table.attrs = {}
    # A stored index becomes columns. One without a name goes first, as in CSV and Excel.
    if table.index.name or not isinstance(table.index, pd.RangeIndex):
        for level, name in enumerate(table.index.names):
            values = table.index.get_level_values(level)
            table.insert(table.shape[1] if name else 0, name or "", values, allow_duplicates=True)
    return table


def _sheet(path: Path, name: str | None) -> delimited.Rows:
    from python_calamine import CalamineError, CalamineWorkbook

    with reading(path, "a text table or a workbook", CalamineError, zipfile.BadZipFile):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(path, sum(member.file_size for member in archive.infolist()), "bytes")
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {k: book.get_sheet_by_name(k, load_merged_cells=False) for k in book.sheet_names}
    filled = [title for title, sheet in sheets.items() if sheet.height > 1 and sheet.width > 1]
    if name is None and not filled:
        raise ValueError(f"{path} has no sheet with two or more rows and columns.")
    if name is None and len(filled) == 1:
        name = filled[0]
    if name not in sheets:
        raise ValueError(f"{path} has tables in the sheets {filled}. Give {option('sheet')}.")
    check_size(path, sheets[name].total_height * sheets[name].total_width, "cells")
    rows = (list(map(_as_text, row)) for row in sheets[name].to_python(skip_empty_area=False))
    numbered = {line: row for line, row in enumerate(rows, 1) if "".join(row).strip()}
    # A table need not start in the first column, so empty columns are left out.
    used = [k for k, column in enumerate(zip(*numbered.values(), strict=True)) if any(column)]
    return {line: [row[k] for k in used] for line, row in numbered.items()}


def _gslib(path: Path, lines: list[str]) -> delimited.Rows | None:
    """A title, a count of variables, a line for each one's name, and then numbers."""
    if not (head := re.fullmatch(r"\s*([1-9]\d{0,3})(\s.*)?", "".join(lines[1:2]))):
        return None
    count, words = int(head[1]), [line.replace(",", " ").split() for line in lines]
    names, first = words[2 : 2 + count], next(filter(None, words[2 + count :]), [""])
    # A name may hold one number among its words, but not every name begins with one.
    are_names = all(sum(map(is_datum, name)) < min(len(name), 2) for name in names)
    if not (are_names and is_datum(first[0])) or all(is_datum(name[0]) for name in names):
        return None
    rows, record = {2: [line.strip() for line in lines[2 : 2 + count]]}, []
    for line, more in enumerate(words[2 + count :], 3 + count):
        # A record may run over several lines, and words may follow it.
        record += [Stored(word) if re.fullmatch(r"[+-]?\d*\.\d+", word) else word for word in more]
        if len(record) > count and is_datum(record[count]):
            raise ValueError(f"{path}, line {line}: more values than GSLIB's {count} names.")
        if len(record) >= count:
            rows[line], record = record[:count], []
    if record:
        raise ValueError(f"{path} ends within a record of {count} values. It may be cut short.")
    return rows


def _esri_grid(path: Path) -> pd.DataFrame:
    """The centres of the cells that have a value."""
    grid = raster.read_raster(path)
    table = grid.to_series().dropna().rename("z").reset_index()[["x", "y", "z"]]
    if count := grid.size - len(table):
        tell(f"Dropped {count:,} of the {grid.size:,} cells of {path}: they have no data.")
    table.attrs = {"geometry": ("x", "y"), "crs": grid.rio.crs and grid.rio.crs.to_wkt()}
    return table
