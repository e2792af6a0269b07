"""Which of some labels is meant by a name."""

import re
from collections.abc import Callable, Hashable, Sequence

from jaxspec.io.labels import composed

_DEGREES = dict.fromkeys(("lon", "long", "lng", "longitude"), "east")
_DEGREES |= dict.fromkeys(("lat", "latitude"), "north")
_LENGTHS = dict.fromkeys(("x", "east", "easting"), "east")
_LENGTHS |= dict.fromkeys(("y", "north", "northing"), "north")
# These may surround the name of a degree, as in lon_dd, decimalLatitude and "Longitude (°E)".
_QUALIFIERS = r"decimal|degrees?|deg|dd|wgs ?84|[\W_]|(?<![a-z])(?:east|north|e|n)(?![a-z])"


def _in_degrees(name: Hashable) -> str | None:
    return _DEGREES.get(re.sub(_QUALIFIERS, "", str(name).casefold()))


def bearing(name: Hashable) -> str:
    """The word east or north for their usual names, and any other name in lower case."""
    folded = str(name).strip().casefold()
    return _in_degrees(name) or _LENGTHS.get(folded, folded)


def east_first_order(names: Sequence[Hashable]) -> list[int]:
    """The positions of east, north and then the rest, if the names tell; otherwise their own."""
    bearings = [bearing(name) for name in names]
    if bearings.count("east") != 1 or bearings.count("north") != 1:
        return list(range(len(names)))
    return sorted(range(len(names)), key=lambda k: {"east": 0, "north": 1}.get(bearings[k], 2))


def east_first_names(names: Sequence[str]) -> list[str]:
    return [names[k] for k in east_first_order(names)]


def are_degrees(names: Sequence[Hashable]) -> bool:
    """Whether one is named as a longitude and one as a latitude."""
    return sorted(filter(None, map(_in_degrees, names))) == ["east", "north"]


def find_names(names: Sequence[Hashable], labels: Sequence[Hashable]) -> list[Hashable] | None:
    """One label for each name: spelled alike, or in another case, or of the same bearing."""
    spellings: list[Callable[[Hashable], object]] = [
        str,
        lambda name: composed(str(name)).casefold(),
        lambda name: (bearing(name), _in_degrees(name)),
        bearing,
    ]
    chosen = []
    for name in names:
        matches = ([k for k in labels if spell(k) == spell(name)] for spell in spellings)
        if len(first := next(filter(None, matches), [])) != 1:
            return None
        chosen += first
    return chosen if len(set(chosen)) == len(chosen) else None
