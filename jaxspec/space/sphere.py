"""Longitude and latitude, in degrees, on a spherical Earth."""

from typing import Any

import numpy as np

from jaxspec.arrays.checks import array_module, is_concrete, name_rows
from jaxspec.arrays.types import Given
from jaxspec.space.locations import as_locations

# The mean radius, in km.
EARTH_RADIUS = 6371.0088


def chordal_coordinates(x: Given) -> Any:
    """From (longitude, latitude) in degrees, `(n, 2)`, to points in space, in km, `(n, 3)`.

    The distance between two of them is the chord, which is within 0.1% of the great-circle
    distance up to 980 km. Longitudes may run from −180 or from 0.

    >>> a, b = chordal_coordinates([[179.5, 0.0], [-179.5, 0.0]])
    >>> round(float(np.linalg.norm(a - b)), 1)
    111.2
    """
    x = as_locations(x)
    check_degrees(x)
    return to_space(x)


def to_space(x: Given) -> Any:
    xp = array_module(x)
    # Reduced first, so that both ways of writing a longitude give the very same point.
    longitude, latitude = xp.radians(x[..., 0] % 360), xp.radians(x[..., 1])
    axes = xp.cos(latitude) * xp.cos(longitude), xp.cos(latitude) * xp.sin(longitude)
    return EARTH_RADIUS * xp.stack([*axes, xp.sin(latitude)], axis=-1)


def check_degrees(x: Given) -> None:
    if x.shape[-1] != 2:
        raise ValueError(f"Longitude and latitude are two dimensions, but there are {x.shape[-1]}.")
    if not is_concrete(x):
        return
    longitude, latitude = np.asarray(x).T
    if len(rows := np.flatnonzero((np.abs(latitude) > 90) | (np.abs(longitude) > 360))):
        raise ValueError(
            f"The locations in {name_rows(rows)} (counting from 0) are not a longitude and then a "
            f"latitude in degrees: one is {np.asarray(x)[rows[0]].tolist()}. If the columns are "
            "the other way round, swap them; if they are projected, use them as they are."
        )


def unwrapped(x: np.ndarray, like: np.ndarray) -> np.ndarray:
    """`x` with longitudes that run on without a break across the region that `like` covers."""
    longitudes = np.sort(like[:, 0] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    middle = (longitudes[gaps.argmax()] + gaps.max() / 2) % 360 - 180
    return np.column_stack([middle + (x[:, 0] - middle + 180) % 360 - 180, x[:, 1]])


def east_and_north(points: Any) -> tuple[Any, Any]:
    """Unit vectors along the surface, at points in space `(..., 3)`."""
    xp = array_module(points)
    longitude = xp.arctan2(points[..., 1], points[..., 0])
    east = xp.stack([-xp.sin(longitude), xp.cos(longitude), 0 * longitude], axis=-1)
    return east, xp.cross(points / EARTH_RADIUS, east)
