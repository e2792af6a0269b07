"""From the text of a column to numbers or dates, however they are spelled."""

import re

import numpy as np
import pandas as pd

from jaxspec.io.options import option, tell

MISSING = {"", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "null", "none", ".", "-", "--", "–", "—"}
# What a spreadsheet shows where a formula failed. A workbook gives them as blanks.
MISSING |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_SPACES = "[ \u00a0\u202f\u2009'’]"
_ANY_NUMBER = rf"[+\-−]?(?:\d(?:[\d.,]|{_SPACES}\d{{3}})*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_DAYS = [
    r"\d{4}-\d\d",
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}",
    r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}",
    r"[A-Za-z]{3,9} \d\d?, \d{4}",
]
_DATE = rf"(?:{'|'.join(_DAYS)})(?:[ T]\d.*)?"
_DURATION = r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?"
_DATUM = re.compile(f"{_DATE}|{_DURATION}|{_ANY_NUMBER}")
_ZONE = r"[:T]\d\d(?:\.\d+)? ?(?:[AaPp][Mm] ?)?(?:Z|UTC|GMT|[+-]\d\d?:?\d*)$"
_SHORT_YEAR = r"\d\d?[-/. ]\w+[-/. ]\d\d(?!\d)"
_NEGATIVE_CODES = -9, -99, -99.9, -99.99, -999, -999.9, -999.25, -999.99, -9999, -99999, -32768
CODES = *_NEGATIVE_CODES, 9999, 32767, 65535, 99999
# GSLIB and netCDF mark missing values by numbers beyond this.
_HUGE = 1e20
_YEARS_AHEAD, _LIKELY_YEARS = 10, (1700, 2200)


class Stored(str):
    """The text of a number that a file held as a number, so that no mark in it is in doubt."""


class AmbiguityError(ValueError):
    """A column can be read in two ways."""


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def is_datum(cell: str) -> bool:
    """Whether it looks like a number or a date."""
    return bool(_DATUM.fullmatch(cell.strip()))


def are_long_ids(text: pd.Series) -> bool:
    """Whether the cells are all whole numbers, and some have more digits than a float holds."""
    are_long = (text.str.len() > 15).any() and text.str.fullmatch(r"-?\d+").all()
    return bool(are_long and text.astype(float).abs().max() >= 2**53)


def are_dates(text: pd.Series) -> bool:
    is_date = text[:100].str.fullmatch(_DATE) & ~text[:100].str.fullmatch(_grouped("."))
    return bool(is_date.mean() > 0.5)


def are_durations(text: pd.Series) -> bool:
    return bool(text[:100].str.fullmatch(_DURATION).all())


def _grouped(mark: str) -> str:
    """The pattern of a whole number with `mark` between its thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+"


def decimal_marks(text: pd.Series) -> set[str]:
    """The marks that some cell uses in a way that can only be decimal."""
    marks = set()
    for mark, other in (".,", ",."):
        decimal = rf"[+-]?(?:\d*|{_grouped(other)})\{mark}\d+(?:[eE][+-]?\d+)?"
        if text.str.fullmatch(rf"(?!{_grouped(mark)}$){decimal}").any():
            marks.add(mark)
    return marks


def as_numbers(text: pd.Series, decimal: str | None, marks_of_file: set[str]) -> pd.Series:
    """Floats, with NaN where a cell is no number."""
    text = text.str.replace("\N{MINUS SIGN}", "-")
    text = text.str.replace(rf"{_SPACES}(?=\d{{3}})", "", regex=True)
    has_commas = text.str.contains(",", regex=False).any()
    if decimal is None and (has_commas or marks_of_file == {","}):
        marks = decimal_marks(text) or marks_of_file
        if len(marks) != 1:
            raise AmbiguityError(
                f"in {text[text.str.contains(',')].iloc[0]!r}, the comma could mark decimals or "
                f"thousands. Give {option('decimal')}"
            )
        (decimal,) = marks
    if has_commas or decimal == ",":
        mark, other = (",", ".") if decimal == "," else (".", ",")
        is_grouped = text.str.fullmatch(rf"{_grouped(other)}(?:\{mark}\d*)?")
        text = text.mask(is_grouped, text.str.replace(other, "", regex=False))
        text = text.mask(text.str.contains(other, regex=False), "").str.replace(",", ".")
    is_number = text.str.fullmatch(_NUMBER).astype(bool)
    # Fortran writes an exponent with a D.
    return text.str.replace("[dD]", "e", regex=True).where(is_number).astype(float)


def as_dates(text: pd.Series, date_format: str | None = None) -> pd.Series:
    """Datetimes, with NaT where a cell is not a date. They are in UTC if the cells have a zone."""
    # pandas would read UTC+2 as POSIX does, as two hours behind.
    text = text if date_format else text.str.replace(r"(?:UTC|GMT)(?=[+-]\d)", "", regex=True)
    is_zoned = text.str.contains(_ZONE).astype(bool)
    if 0 < is_zoned.sum() < len(text):
        raise AmbiguityError(
            f"{text[is_zoned].iloc[0]!r} has a time zone, but {text[~is_zoned].iloc[0]!r} has "
            "none. Give one to all, or to none"
        )
    dates = pd.to_datetime(text, format=date_format or "ISO8601", utc=True, errors="coerce")
    # A workbook's own dates come as ISO 8601, whatever its text cells look like.
    rest = text[dates.isna() & text.str.fullmatch(r"\d{4}-.*" if date_format else _DATE)]
    if len(rest):
        order = {"format": "mixed", "dayfirst": _is_day_first(rest)}
        dates = dates.fillna(pd.to_datetime(rest, utc=True, errors="coerce", **order))
    dates = dates if is_zoned.any() else dates.dt.tz_localize(None)
    return _in_the_past(dates, text) if re.match(_SHORT_YEAR, text.iloc[0]) else dates


def _is_day_first(text: pd.Series) -> bool:
    """Whether the day comes before the month, in the one order that fits every cell."""
    first, second = text.str.extract(r"^(\d\d?)[-/.](\d\d?)[-/.]").dropna().to_numpy(int).T
    is_day_first, is_month_first = (first > 12).any(), (second > 12).any()
    if (is_day_first == is_month_first and (first != second).any()) or (first > 31).any():
        raise AmbiguityError(
            f"in {text.iloc[0]!r}, the day or the month could come first. Give "
            f"{option('date_format')}, such as %d/%m/%Y"
        )
    return bool(is_day_first)


def _in_the_past(dates: pd.Series, text: pd.Series) -> pd.Series:
    """A two-digit year that would be far in the future is taken for one a century earlier."""
    is_far = dates.dt.year > pd.Timestamp.now().year + _YEARS_AHEAD
    if is_far.any():
        dates = dates.mask(is_far, dates - pd.DateOffset(years=100))
        tell(
            f"The years of {text.name!r} have two digits, and were read as {dates.min():%Y} to "
            f"{dates.max():%Y}. If that is wrong, write all four."
        )
    return dates


def fit_format(text: pd.Series, date_format: str | None) -> bool:
    """Whether cells that could be numbers, such as 20231231, are all dates in this format."""
    width = len(pd.Timestamp("2000-10-10").strftime(date_format or ""))
    if not width or not (text.str.isdigit() & (text.str.len() == width)).all():
        return False
    years = pd.to_datetime(text, format=date_format, errors="coerce").dt.year
    return bool(years.between(*_LIKELY_YEARS).all())


def missing_codes(values: pd.Series) -> list[float]:
    """Customary codes for a missing value that lie well apart from the column's other numbers."""
    distinct = np.unique(values.dropna())
    is_huge, is_customary = np.abs(distinct) >= _HUGE, np.isin(distinct, CODES)
    # Huge numbers are measurements if they are many, or are all that the column holds.
    if is_huge.all() or is_huge.sum() > 2:
        return []
    # Several codes may lie side by side, so all are set aside before any is judged.
    codes, rest = distinct[is_huge].tolist(), distinct[~is_huge & ~is_customary]
    for code in distinct[is_customary].tolist() if len(rest) > 1 else []:
        gap = max(rest[0] - code, code - rest[-1])
        is_far = gap > 2 * np.ptp(rest) and abs(code) > 9
        # The only negative value is a code if it breaks the spacing, but one −9 may well be real.
        is_alone = code < 0 <= rest[0] and gap > 1.5 * np.median(np.diff(rest))
        if is_far or (is_alone and (code < -9 or (values == code).sum() > 2)):
            codes.append(code)
    return codes


def without_marks(column: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Cells such as "<0.5" as "0.5"; and "below", "above" or "no" for each."""
    parts = column.str.extract(r"^\s*([<≤>≥])=?\s*([-+−.,\d].*)")
    sides = parts[0].map({"<": "below", "≤": "below", ">": "above", "≥": "above"}).fillna("no")
    return column.where(parts[1].isna(), parts[1]), sides
