"""Which of some labels is meant by a name."""

from collections.abc import Callable, Hashable, Sequence

LONGITUDES, LATITUDES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
_BEARINGS = dict.fromkeys((*LONGITUDES, "x", "east", "easting"), "east")
_BEARINGS |= dict.fromkeys((*LATITUDES, "y", "north", "northing"), "north")


def bearing(name: Hashable) -> str:
    """The word east or north for their usual names, and any other name in lower case."""
    folded = str(name).strip().casefold()
    return _BEARINGS.get(folded, folded)


def is_north_first(names: Sequence[Hashable]) -> bool:
    return [bearing(name) for name in names] == ["north", "east"]


def are_degrees(names: Sequence[Hashable]) -> bool:
    is_named = all(str(name).casefold() in LONGITUDES + LATITUDES for name in names)
    return is_named and sorted(map(bearing, names)) == ["east", "north"]


def find_names(names: Sequence[Hashable], labels: Sequence[Hashable]) -> list[Hashable] | None:
    """One label for each name: spelled alike, or in another case, or of the same bearing."""
    spellings: list[Callable[[Hashable], str]] = [str, lambda name: str(name).casefold(), bearing]
    found = []
    for name in names:
        matches = ([k for k in labels if spell(k) == spell(name)] for spell in spellings)
        if len(first := next(filter(None, matches), [])) != 1:
            return None
        found += first
    return found if len(set(found)) == len(found) else None
