"""From the header of each older fit file format to that of the next."""

from collections.abc import Callable

from jaxspec.posterior.files import Header


def _from_1(header: Header) -> Header:
    """Format 2 keeps every option in one place."""
    old = header["specification"]
    options = old | {"lonlat": header["lonlat"], "nonstationary": bool(old["local_knots"])}
    options["transform"] = "log" if old["log"] else "none"
    return header | {"specification": options}


def _from_2(header: Header) -> Header:
    """Format 3 records how the data came. `Specification.format` keeps the older model."""
    names = [[kind, kind] for kind in ("exposure", "trials")]
    return header | {"is_literal": True, "measure_names": names}


# Format 4 only adds to format 3.
MIGRATIONS: list[Callable[[Header], Header]] = [_from_1, _from_2]


def migrated(header: Header, version: int) -> Header:
    for migration in MIGRATIONS[version - 1 :]:
        header = migration(header)
    return header
