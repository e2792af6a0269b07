"""Text files of rows and fields: finding their encoding, separator and header, and writing them."""

import codecs
import csv
import io
import re
from collections import Counter
from functools import partial
from itertools import dropwhile, islice, takewhile
from pathlib import Path

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from jaxspec.io.atomic import PathLike, replacing
from jaxspec.io.cells import is_datum, is_missing
from jaxspec.io.options import ReadOptions, option, tell

# The rows that are not blank, by line number.
Rows = dict[int, list[str]]

# A few accented letters cannot tell code pages apart, so only the commonest is tried.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SNIFFED, _SNIFFED_ROWS = 200_000, 500
# Without a header, a narrow file is a table and a wide one is a matrix.
_TABLE_WIDTH, _MATRIX_WIDTH = 8, 20
_UNIT = re.compile(
    r"[\[(].*[\])]|[%‰°].*|([kcmdµμun]?[mgls][23²³]?|t|ha|mol)(/.+)?|pp[mbt]\w?|[hkm]?pa|ft"
    r"|(deg|degree|meter|metre|unit|volt|percent|feet|utc)s?([ _].*)?|[ymd]{2,4}[-/.][-/.ymd]+"
    r"|(year|day|hour|second)s|k",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"\s*(?![+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*$)[=+\-@]")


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


def split(text: str, separator: str | None) -> Rows:
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, separator = text[hint.end() :], separator or hint[1]
    separator = separator or max("\t;|, ", key=partial(_how_tabular, text[:_SNIFFED]))
    return _split(text, separator)


def _split(text: str, separator: str) -> Rows:
    lines = io.StringIO(text, newline="").readlines()
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    rows, done = {}, 0
    while done < len(lines):
        records = reader(map(lines.__getitem__, range(start := done, len(lines))), strict=True)
        try:
            for row in records:
                rows[done := start + records.line_num] = row
        except csv.Error:
            # Notes often have stray quotes, which must not swallow the lines below them.
            line, done = lines[done].rstrip("\r\n"), done + 1
            rows[done] = next(reader([line])) if len(line) < csv.field_size_limit() else [line]
    return {line: row for line, row in rows.items() if "".join(row).strip()}


def _usual_width(rows: Rows) -> int:
    """The width of the rows that hold the most numbers, since notes may outnumber those rows."""
    votes: Counter[int] = Counter()
    for row in islice(rows.values(), _SNIFFED_ROWS):
        votes[len(row)] += 1 + 100 * sum(map(is_datum, row))
    return max(votes, key=lambda width: (votes[width], width), default=0)


def _how_tabular(text: str, separator: str) -> tuple[int, int]:
    """Ranks separators by the rows that agree on several fields: those with numbers, then all."""
    width = _usual_width(rows := _split(text, separator))
    body = list(dropwhile(lambda row: len(row) != width, rows.values()))
    agreeing = [row for row in body if len(row) == width]
    if width < 2 or 2 * len(agreeing) < len(body):
        return 0, separator == ","
    return sum(any(map(is_datum, row)) for row in agreeing), len(agreeing)


def tabulate(path: Path, rows: Rows, options: ReadOptions) -> pd.DataFrame:
    """The cells under the header, or under names of our own if there is none."""
    width = _usual_width(rows)
    first, names = _find_header(rows, width, options.layout)
    below = {line: row for line, row in rows.items() if line >= first}
    body = {k: row for k, row in below.items() if len(row) == width or not _is_comment(row, width)}
    while body and _is_footnote(next(reversed(body.values())), width):
        body.popitem()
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
    is_used = [any([names and names[k], "".join(cells.iloc[:, k]).strip()]) for k in range(width)]
    cells = cells.loc[:, is_used]
    return cells if names else _name_columns(path, cells, options.layout)


def _is_comment(row: list[str], width: int) -> bool:
    """Whether it begins with "#", unless it is a sample called something like #1."""
    return bool(re.match(r"\s*#(?!\d)" if len(row) == width else r"\s*#", row[0]))


def _is_footnote(row: list[str], width: int) -> bool:
    """Whether it is a phrase with one number at most. More may be a row that is split wrongly."""
    is_phrase = " " in row[0].strip() and len(re.findall(r"\d[\d.:/-]*", "".join(row))) < 2
    return is_phrase and not _is_full(row, width) and not any(map(is_datum, row))


def _find_header(rows: Rows, width: int, layout: str | None) -> tuple[int, list[str] | None]:
    """The line on which the data begin, and the names above them."""
    wide = {k: row for k, row in rows.items() if len(row) >= width and not _is_comment(row, width)}
    # Notes may hold numbers too, so the search for data starts at a full row of words.
    top = takewhile(lambda line: 2 * sum(map(is_datum, wide[line])) <= len(wide[line]), wide)
    start = next((k for k in top if not any(map(_is_no_word, wide[k][1:] or [""]))), 0)
    end = max(rows, default=0) + 1
    first = next((k for k, row in wide.items() if k >= start and any(map(is_datum, row))), end)
    if layout in ("headerless", "matrix"):
        return first, None
    above = [row for line, row in rows.items() if line < first]
    if layout is None and first < end and (names := _names_among(above, width)):
        return first, names
    for line, row in wide.items():
        # Some names may be numbers, such as years, but not all.
        if _is_full(row, width) and (layout or (line <= first and not all(map(_is_no_word, row)))):
            return line + 1, [name.strip() for name in row[:width]]
    return first, None


def _is_no_word(cell: str) -> bool:
    return is_missing(cell) or is_datum(cell)


def _is_full(row: list[str], width: int) -> bool:
    """A title fills fewer cells, and so does a sample that has nothing but its name."""
    return len(row) >= width and 2 * sum(not is_missing(cell) for cell in row) >= min(width, 3)


def _names_among(above: list[list[str]], width: int) -> list[str] | None:
    """The last line above the data that could name the columns, and does not just describe them."""
    header: list[str] = []
    for row in above:
        names = [name.strip() for name in [row[0].lstrip("# "), *row[1:]]]
        if len(names) == width + 1 and row[0].strip() == "#":
            names = names[1:]
        # R leaves the column of row names without a name of its own.
        if len(names) == width - 1 > 1 and row is above[-1] and not row[0].startswith("#"):
            names = ["row", *names]
        if _is_full(names, width) and not _describes(names, header):
            header = names
    return header[:width] or None


def _describes(row: list[str], header: list[str]) -> bool:
    """Whether a row gives the units of the names above it, or remarks on a few of them."""
    words = [cell for cell in row if not is_missing(cell)]
    if len(row) != len(header) or len(set(words)) > len(set(header) - {""}):
        return False
    is_sparse = len(set(words)) < min(len(row) - 1, len(set(header) - {""}))
    return is_sparse or 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) >= len(words)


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


def _without_formula(cell: object) -> object:
    """Quote a cell that a spreadsheet would run as a formula. A signed number is none."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    columns = [c if c.dtype.kind in "fiuM" else c.map(_without_formula) for _, c in table.items()]
    safe = pd.concat(columns, axis=1).rename(columns=_without_formula)
    with replacing(path) as scratch:
        safe.to_csv(scratch, index=False, sep="\t" if scratch.suffix.lower() == ".tsv" else ",")
