"""From the header of each older fit file format to that of the next."""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]


def _from_1(header: Header) -> Header:
    """Format 2 keeps every option in one place."""
    old = header["specification"]
    options = old | {"lonlat": header["lonlat"], "nonstationary": bool(old["local_knots"])}
    options["transform"] = "log" if old["log"] else "none"
    return header | {"specification": options}


MIGRATIONS: list[Callable[[Header], Header]] = [_from_1]
FORMAT_VERSION = len(MIGRATIONS) + 1


def migrated(header: Header, version: int) -> Header:
    for migration in MIGRATIONS[version - 1 :]:
        header = migration(header)
    return header
