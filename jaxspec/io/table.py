"""Tables, read as people save them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.io import cells as parse
from jaxspec.io.atomic import PathLike
from jaxspec.io.formats import read_cells
from jaxspec.io.labels import ANSWERS, as_truths, composed, tell_of_twins
from jaxspec.io.options import ReadOptions, option, tell
from jaxspec.io.totals import may_have_summary, summary_rows

_SAMPLED_ROWS, _ROWS_AT_ENDS = 5000, 500
_DATE = f"a date. See {option('date_format')}"
_NUMBER = f"a finite number. If it marks a missing value, give {option('missing')}"


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Any = None,
    date_format: str | None = None,
    layout: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A table from delimited text, Excel, Parquet, GSLIB, xyz, an ESRI ASCII grid or a matrix.

    With the geo extra, also from the points of a GeoPackage, GeoJSON, GeoParquet or shapefile.
    Their coordinates are `x` and `y`, and their CRS is in `attrs`, where `fit` finds it.

    Columns of numbers become floats, true and false become 1 and 0, and dates become datetimes,
    in UTC if they have a zone. Others stay text, as do long ids and codes with leading zeros. Rows
    of totals are skipped. Grids give the columns `x`, `y` and `z`. Each option is worked out from
    the file unless it is given; a doubt gets a `DataWarning` or an error that names it.

    Blanks, dashes, `.`, `NA`, `N/A`, a spreadsheet's errors such as `#N/A` and `#DIV/0!`, `NaN`,
    `null` and `none` are missing, in any letter case; in a categorical column `none` is a level.
    Each customary code such as −9, −99, −999, −9999, 9999 or ±1e21 is taken for missing, with a
    warning, if it lies well apart from the rest of its column; −9 must also occur three times.

    A number such as `2,5` settles the decimal mark for its column, and for columns such as `1,022`
    that cannot tell. Thousands may be marked by the other sign, a space or an apostrophe.
    Two-digit years over ten years ahead are put in the past.

    Codes such as `007` and ids beyond 2⁵³ stay text. True and false are 1 and 0, as are yes and no
    where a number is needed. Labels that differ only in Unicode form are one level.

    In delimited text, notes, `#` comments, units and blank rows are skipped. Without a header, up
    to 8 columns are named `x`, `y`, `z`, `column4` and so on. With 20 or more they are a matrix,
    which gives `x` (the column), `y` (the row, from the bottom) and `z`. An ESRI ASCII grid gives
    the centres of the cells that have data. A workbook gives its one sheet that holds a table. In
    Parquet, a stored index becomes a column. GSLIB's records may wrap, and labels after them are
    skipped.

    For a file with semicolons and decimal commas, in which −1 marks a missing value::

        table = js.read_table("samples.csv", separator=";", decimal=",", missing=[-1])

    Args:
        path: The file. Its content decides how it is read, not its suffix.
        encoding: Of a text file, such as `"cp1250"`.
        separator: One character. A space stands for any run of spaces and tabs.
        decimal: `"."` or `","`.
        missing: Codes for a missing value, beyond blanks and words such as NA. By default a code
            such as −999 counts if it lies well apart from its column. Give `[]` for none.
        date_format: As for `strptime`, such as `"%d/%m/%Y"`.
        layout: `"header"` if the first row holds names, `"headerless"` if it holds data, or
            `"matrix"` for an image.
        sheet: Of a workbook with several tables, or the layer of a GeoPackage.
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "layout": layout}
    table = Table.read(path, missing=missing, date_format=date_format, sheet=sheet, **options)
    result = pd.concat([table.guess(column) for _, column in table.cells.items()], axis=1)
    result.attrs = table.place
    return result


@dataclass(frozen=True)
class Table:
    """The cells of a file as text, and the line that each row came from."""

    path: Path
    cells: pd.DataFrame
    lines: np.ndarray
    options: ReadOptions
    # For a GIS file, its `crs` and the columns of its `geometry`.
    place: dict[str, Any]

    @classmethod
    def read(cls, path: PathLike, missing: Any = None, **choices: Any) -> "Table":
        codes = None if missing is None else tuple(map(str, np.atleast_1d(missing).tolist()))
        options = ReadOptions(missing=codes, **choices)
        cells = read_cells(Path(path), options)
        if cells.empty:
            raise ValueError(f"{path} has no rows of data.")
        lines, place, cells.attrs = cells.index.to_numpy(), cells.attrs, {}
        return cls(Path(path), cells.reset_index(drop=True), lines, options, place)._of_samples()

    def _of_samples(self) -> "Table":
        """The table without its rows of totals."""
        ends = self.cells.drop(index=self.cells.index[_ROWS_AT_ENDS:-_ROWS_AT_ENDS])
        if not may_have_summary(self._all_numbers(ends), ends):
            return self
        if not (rows := summary_rows(self._all_numbers(self.cells), self.cells)):
            return self
        lines = ", ".join(map(str, self.lines[rows][:12]))
        tell(f"{self.path}: skipped line {lines}, which holds totals or statistics of other rows.")
        cells = self.cells.drop(index=rows).reset_index(drop=True)
        return replace(self, cells=cells, lines=np.delete(self.lines, rows))

    def _all_numbers(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Every column that has some numbers, or dates, which count in days."""
        numbers = {}
        for position, (_, column) in enumerate(cells.items()):
            with suppress(parse.AmbiguityError):
                if parse.are_dates(text := self._present(column)):
                    dates = parse.as_dates(text, self.options.date_format).dt.tz_localize(None)
                    numbers[position] = (dates - pd.Timestamp(0)) / pd.Timedelta(days=1)
                else:
                    numbers[position] = self._numbers(text, column)
        return pd.DataFrame(numbers, cells.index).dropna(axis=1, thresh=3)

    def find(self, name: str) -> str:
        """The column with this name, or failing that, with it in another letter case."""
        header = list(self.cells.columns)
        alike = [each for each in header if composed(each).casefold() == composed(name).casefold()]
        if len(matches := [each for each in alike if each == name] or alike) != 1:
            problem = "more than one column" if matches else "no column"
            raise ValueError(f"{self.path} has {problem} {name!r}. Its header is {header}.")
        return matches[0]

    def columns(self, names: Sequence[str], categorical: Sequence[str] = ()) -> pd.DataFrame:
        """These columns as numbers or dates, or as levels where `categorical` names them."""
        result = pd.DataFrame(index=self.cells.index)
        for name in names:
            read = self._labels if name in categorical else self._values
            result[name] = read(self.cells[self.find(name)])
        if set(self.place.get("geometry", [None])) <= set(map(self.find, names)):
            result.attrs = self.place | {"geometry": ()}
        return result

    def without_limit_marks(self, name: str) -> tuple["Table", pd.Series]:
        """The table with cells such as "<0.5" in this column as "0.5", and each cell's side."""
        cells, name = self.cells.copy(), self.find(name)
        cells[name], sides = parse.without_marks(cells[name])
        return replace(self, cells=cells), sides

    def is_text(self, name: str) -> bool:
        """Whether a column holds long ids, or no number or date. One stray word is not enough."""
        text = self._present(self.cells[self.find(name)])
        is_wordy = as_truths(text) is None and not text.map(parse.is_datum).any()
        return is_wordy or parse.are_long_ids(text)

    def guess(self, column: pd.Series) -> pd.Series:
        """A column as numbers or dates if it is all of that kind, and otherwise as text."""
        sample = (text := self._present(column))[:_SAMPLED_ROWS]
        is_padded = sample.str.fullmatch(r"0\d+").any() and sample.str.isdigit().all()
        is_code = is_padded and not parse.fit_format(text, self.options.date_format)
        is_code |= parse.are_long_ids(text)
        is_numeric = sample.empty or sample.map(parse.is_datum).mean() > 0.5
        if (is_numeric and not is_code) or as_truths(text) is not None:
            try:
                return self._values(column).reindex(column.index).rename(column.name)
            except ValueError as error:
                tell(f"{error} The column stays text.")
        tell_of_twins(column.name, (labels := self._labels(column)).cat.categories)
        return labels.astype(object).reindex(column.index)

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def _present(self, column: pd.Series, words: set[str] = parse.MISSING) -> pd.Series:
        text = column.str.strip()
        codes = {code.casefold() for code in self.options.missing or ()}
        return text[~text.str.casefold().isin(words | codes)]

    def _labels(self, column: pd.Series) -> pd.Series:
        # "None" is a usual name for a level.
        return self._present(column, parse.MISSING - {"none"}).map(composed).astype("category")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        sample = pd.Series(self.cells[:_SAMPLED_ROWS].to_numpy().ravel(), dtype=object)
        return parse.decimal_marks(sample[~_is_stored(sample)].str.strip())

    def _values(self, column: pd.Series) -> pd.Series:
        text, date_format = self._present(column), self.options.date_format
        if text.empty:
            return text.astype(float)
        if (truths := as_truths(text, ANSWERS)) is not None:
            return truths
        try:
            if parse.fit_format(text, date_format) or parse.are_dates(text):
                return self._checked(parse.as_dates(text, date_format), text, _DATE)
            if parse.are_durations(text):
                return self._checked(pd.to_timedelta(text, errors="coerce"), text, _DATE)
            numbers = self._checked(self._numbers(text, column), text, _NUMBER)
        except parse.AmbiguityError as error:
            raise ValueError(f"{self.path}, column {column.name!r}: {error}.") from None
        if text.nunique() > 1 and parse.fit_format(text, "%Y%m%d"):
            tell(
                f"{self.path}: {text.name!r} was read as numbers, but looks like dates. If it is, "
                f"give {option('date_format')} as %Y%m%d."
            )
        return self._without_codes(numbers, str(column.name))

    def _checked(self, values: pd.Series, text: pd.Series, kind: str) -> pd.Series:
        """The values, unless a cell of the `text` gave none."""
        for row, cell in text[values.isna() | values.isin([np.inf, -np.inf])].items():
            raise ValueError(f"{self.where(row)}: {cell!r} in column {text.name!r} is not {kind}.")
        return values

    def _numbers(self, text: pd.Series, column: pd.Series) -> pd.Series:
        is_stored = _is_stored(column[text.index])
        written = parse.as_numbers(text[~is_stored], self.options.decimal, self._decimal_marks)
        return pd.concat([text[is_stored].astype(float), written]).reindex(text.index)

    def _without_codes(self, values: pd.Series, name: str) -> pd.Series:
        if self.options.missing is not None:
            return values[~values.isin(pd.to_numeric(list(self.options.missing), errors="coerce"))]
        for code in parse.missing_codes(values):
            tell(
                f"{self.path}: took {code:g} for a missing value in {(values == code).sum():,} "
                f"row(s) of {name!r}. To keep it, give --missing NA (in Python, missing=[])."
            )
            values = values[values != code]
        return values


def _is_stored(cells: pd.Series) -> pd.Series:
    return pd.Series([isinstance(cell, parse.Stored) for cell in cells], cells.index, bool)
