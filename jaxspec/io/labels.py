"""Text that names a level, or that says true or false."""

import unicodedata
from collections.abc import Iterable

import pandas as pd

from jaxspec.io.options import tell

TRUTHS = {"true": 1.0, "false": 0.0}
# As a covariate these are levels like any other, so they count only where a number is needed.
ANSWERS = TRUTHS | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
_MOST_SPELLINGS = 100


def composed(text: str) -> str:
    """One spelling for the accents that different systems store in different ways."""
    return unicodedata.normalize("NFC", text)


def free_names(names: Iterable[object], reserved: Iterable[str]) -> list[str]:
    """Names that differ by more than case. Of two that clash, the earlier gets "input_"."""
    taken, free = {"", *reserved}, []
    for name in reversed(list(map(str, names))):
        while name.lower() in taken:
            name = f"input_{name}"
        taken.add(name.lower())
        free.append(name)
    return free[::-1]


def as_truths(column: pd.Series, words: dict[str, float] = TRUTHS) -> pd.Series | None:
    """1, 0 and NaN, if every value is one of these words or is missing."""
    if column.dtype.kind in "iufMm" or not 0 < column.nunique() <= _MOST_SPELLINGS:
        return None
    codes = {value: words.get(str(value).strip().casefold()) for value in column.dropna().unique()}
    return None if None in codes.values() else column.astype(object).map(codes).astype(float)


def tell_of_twins(name: object, labels: Iterable[str]) -> None:
    """Labels that differ only in case or spacing may be one level or two, so the user must say."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        spellings.setdefault(key, []).append(label)
    if twins := [" and ".join(map(repr, each)) for each in spellings.values() if len(each) > 1]:
        tell(
            f"{name!r} has labels that differ only in case or spacing: {'; '.join(twins[:5])}. "
            "They count as different levels. If they are the same, spell them alike."
        )
