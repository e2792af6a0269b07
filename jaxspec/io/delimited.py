"""Text files of rows and fields: their encoding, their separator and where the header is."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from jaxspec.io.cells import is_datum, is_missing
from jaxspec.io.options import ReadOptions, option, tell

# The rows that are not blank, by line number.
Rows = dict[int, list[str]]

# Among all code pages, a few accented letters cannot tell which is meant.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SNIFFED = 200_000
# Without a header, up to the first many columns are a table, and from the second a matrix.
_TABLE_WIDTH, _MATRIX_WIDTH = 8, 20


def decode(path: Path, encoding: str | None) -> str:
    # This library knows each encoding by one name, and does not count a byte-order mark as one.
    allowed = [codecs.lookup(encoding).name.removesuffix("-sig")] if encoding else _ENCODINGS
    # A table is not prose, so its text is not judged by how much it looks like prose.
    match = from_bytes(path.read_bytes(), threshold=1.0, cp_isolation=allowed).best()
    if match is None or "\0" in (text := str(match)):
        raise ValueError(
            f"{path} is not a text table in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Give "
            f"{option('encoding')}, or save it as CSV, Excel or Parquet."
        )
    if not encoding and match.encoding == "cp1252":
        tell(
            f"{path} is not UTF-8, and was read as Windows-1252. "
            f"For another encoding, give {option('encoding')}."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def split(path: Path, text: str, separator: str | None) -> Rows:
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, separator = text[hint.end() :], separator or hint[1]
    if separator is None:
        separator = max("\t;|, ", key=lambda s: _how_tabular(text[:_SNIFFED], s))
    try:
        return _split(text, separator, strict=True)
    except csv.Error:
        pass
    try:
        rows = _split(text, separator, strict=False)
    except csv.Error as error:
        raise ValueError(f"{path} has a quote that is never closed: {error}.") from None
    if spanning := [line for line, row in rows.items() if any("\n" in cell for cell in row)]:
        raise ValueError(f"{path} has a stray quote at or before line {spanning[0]}.")
    return rows


def _split(text: str, separator: str, strict: bool = False) -> Rows:
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").splitlines())
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=strict)
    return dict((reader.line_num, row) for row in reader if "".join(row).strip())  # noqa: C402


def _usual_width(rows: Rows) -> int:
    widths = Counter(map(len, rows.values()))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _how_tabular(text: str, separator: str) -> tuple[bool, int]:
    """Ranks separators: several columns, then the number of rows that agree on how many."""
    try:
        rows = _split(text, separator)
    except csv.Error:
        return False, -1
    width = _usual_width(rows)
    agreeing = sum(len(row) == width for row in rows.values())
    if width < 2 or 2 * agreeing < len(rows):
        return False, len(rows) if separator == "," else 0
    return True, agreeing


def tabulate(path: Path, rows: Rows, options: ReadOptions) -> pd.DataFrame:
    """The cells under the header, or under names of our own if there is none."""
    width = _usual_width(rows)
    first, names = _find_header(rows, width, options.layout)
    body = {
        line: row
        for line, row in rows.items()
        if line >= first and not (len(row) != width and _is_comment(row, width))
    }
    if not body:
        raise ValueError(f"{path} has no rows of data.")
    for line, row in body.items():
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise ValueError(
                f"{path}, line {line}: {len(row)} fields, but expected {width}. Mend that line or, "
                f"if the fields were split wrongly, give {option('separator')}."
            )
    cells = pd.DataFrame([row[:width] for row in body.values()], list(body), names, dtype=object)
    # A separator at the end of every line makes an empty column without a name.
    is_void = [
        not (names and names[i]) and not "".join(cells.iloc[:, i]).strip() for i in range(width)
    ]
    cells = cells.loc[:, [not void for void in is_void]]
    return cells if names else _name_columns(path, cells, options.layout)


def _is_comment(row: list[str], width: int) -> bool:
    """A sample may be called #1."""
    return bool(re.match(r"\s*#(?!\d)" if len(row) == width else r"\s*#", row[0]))


def _find_header(rows: Rows, width: int, layout: str | None) -> tuple[int, list[str] | None]:
    """The line on which the data begin, and the names above them."""
    above: list[list[str]] = []
    after_first = None
    for line, row in rows.items():
        filled = [cell.strip() for cell in row if not is_missing(cell)]
        is_wide = len(row) >= width and not _is_comment(row, width)
        is_data = is_wide and any(map(is_datum, filled))
        is_header = is_wide and 2 * len(filled) >= min(width, 3)
        # Some names may be numbers, such as years, but not all.
        if (
            is_header
            and after_first is None
            and (layout == "header" or not all(map(is_datum, filled)))
        ):
            after_first = line + 1, [name.strip() for name in row[:width]]
            if layout == "header":
                return after_first
        if is_data:
            names = None if layout in ("headerless", "matrix") else _names_among(above, width)
            if names or layout or after_first is None:
                return line, names
            break
        above.append(row)
    return after_first or (max(rows, default=0) + 1, None)


def _names_among(above: list[list[str]], width: int) -> list[str] | None:
    """The last line before the data that could name the columns. Titles are narrower."""
    for row in reversed(above):
        names = [name.strip() for name in [row[0].lstrip("# "), *row[1:]]]
        if len(names) == width + 1 and row[0].strip() == "#":
            names = names[1:]
        # R leaves the column of row names without a name of its own.
        if len(names) == width - 1 > 1 and row is above[-1] and not row[0].startswith("#"):
            names = ["row", *names]
        is_units = all(re.fullmatch(r"([\[(].*[\])]|-)?", name) for name in names)
        # A first sample may have nothing but its name.
        count = sum(not is_missing(name) for name in names)
        if len(names) >= width and 2 * count >= min(width, 3) and not is_units:
            return names[:width]
    return None


def _name_columns(path: Path, cells: pd.DataFrame, layout: str | None) -> pd.DataFrame:
    height, width = cells.shape
    if layout is None and _TABLE_WIDTH < width < _MATRIX_WIDTH:
        raise ValueError(
            f"{path} has {width} columns of numbers and no names, so it could be a table or an "
            f"image. Give {option('layout')} as headerless, matrix or header."
        )
    if layout == "matrix" or (layout is None and width >= _MATRIX_WIDTH):
        up, across = np.indices((height, width)).reshape(2, -1)
        columns = {"x": across.astype(str), "y": up[::-1].astype(str), "z": cells.values.ravel()}
        return pd.DataFrame(columns, cells.index.repeat(width), dtype=object)
    names = ["x", "y", "z", *(f"column{i + 1}" for i in range(3, width))]
    return cells.set_axis(names[:width], axis=1)
