"""The labels of groups: which level a label means, and the number that a kernel sees."""

import hashlib
import re
import unicodedata
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import Given, Indices, Vector
from jaxspec.data.frames import as_table
from jaxspec.io.labels import TRUTHS, composed
from jaxspec.io.options import tell

# A float holds every whole number up to this, and no longer tells apart those beyond.
LONGEST_EXACT = 2**53
# Text becomes a whole number between this and twice this.
_HASHED = 2**51


def as_label(value: Given) -> str:
    """A level as text. The code 2 is one level, whether it is stored as 2, 2.0 or "2"."""
    text = re.sub(r"^(-?\d+)\.0*$", r"\1", composed(str(value)))
    return text.capitalize() if text.casefold() in TRUTHS else text


def as_written(label: Given) -> str:
    """Text as it is, and any other label as text."""
    return label if isinstance(label, str) else as_label(label)


def without_spelling(label: Given) -> str | Decimal:
    """What is left without case, spacing, Unicode form and leading zeros: text, or a number."""
    text = "".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    if text in TRUTHS or re.fullmatch(r"[-+]?\d+(\.\d*)?", text):
        return Decimal(TRUTHS.get(text, text))
    # A date may be written with its midnight, or without.
    return re.sub(r"^0+(?=\d)|00:00:00$", "", text)


def find_levels(name: Hashable, labels: Sequence[Any], levels: Sequence[Any]) -> Indices:
    """The position of each label among the levels, or −1. The closest spelling decides."""
    positions = np.full(len(labels), -1)
    for spell in (as_written, as_label, without_spelling):
        if not (unmatched := np.flatnonzero(positions < 0).tolist()):
            break
        spelled: dict[Any, list[int]] = {}
        for position, level in enumerate(levels):
            spelled.setdefault(spell(level), []).append(position)
        for k in unmatched:
            positions[k], *others = spelled.get(spell(labels[k]), [-1])
            if others:
                tell(
                    f"In {name!r}, took {labels[k]!r} for the level {levels[positions[k]]!r}, but "
                    f"it could be {levels[others[0]]!r}. Spell it as the one that you mean."
                )
    return positions


def label_numbers(values: Given) -> Vector:
    """The number that stands for each label in a kernel's matrix, or NaN for a blank.

    It depends on the label alone, so a new table needs no list of levels. A number stands for
    itself, and a date for its day. Text, and an integer too long for a float, is hashed.

    >>> label_numbers([7, "Ann", None]).tolist()
    [7.0, 3835353926579782.0, nan]
    """
    # From a list, pandas would make floats of long integers that have a blank among them.
    dtype = object if isinstance(values, list) else None
    codes, labels = pd.factorize(pd.Series(as_table(values), dtype=dtype))
    if labels.dtype.kind in "fbMm":
        numbers = as_floats("labels", labels)
    else:
        numbers = [_label_number(label) for label in labels.tolist()]
    # A blank has the code −1.
    return np.append(numbers, np.nan)[codes]


def are_hashed(numbers: Vector) -> bool:
    """Whether these results of `label_numbers` all came from text."""
    return bool(np.all((numbers >= _HASHED) & (numbers < 2 * _HASHED)))


def _label_number(label: Any) -> float:
    if isinstance(label, Real | Decimal | np.bool_):
        if not isinstance(label, Integral) or abs(int(label)) <= LONGEST_EXACT:
            return float(label)
    elif pd.api.types.infer_dtype([label]).startswith(("date", "period", "timedelta")):
        return as_floats("labels", [label])[0]
    if not (text := as_written(label)).strip():
        return np.nan
    return float(_HASHED + int.from_bytes(hashlib.sha256(text.encode()).digest()) % _HASHED)
