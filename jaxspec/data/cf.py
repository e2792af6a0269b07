"""What the CF conventions, and rioxarray's attributes, say of a grid."""

import numpy as np
import xarray as xr

from jaxspec.data.names import bearing

Grid = xr.DataArray | xr.Dataset

_STANDARD_NAMES = {
    "east": ("longitude", "grid_longitude", "projection_x_coordinate"),
    "north": ("latitude", "grid_latitude", "projection_y_coordinate"),
}
_PACKING, _GAPS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")


def horizontal_axes(grid: Grid) -> tuple[str, str] | None:
    """The names of its east and north dimensions."""
    turn = (part.attrs.get("GeoTransform", "").split()[2:5:2] for part in grid.coords.values())
    if any(float(term) for terms in turn for term in terms):
        raise ValueError("This raster is rotated. Turn it north up first, by .rio.reproject.")

    def is_along(dim: str, way: str, axis: str) -> bool:
        attrs = grid[dim].attrs
        is_named = attrs.get("standard_name") in _STANDARD_NAMES[way]
        return bearing(dim) == way or is_named or attrs.get("axis") == axis

    east, north = (
        [str(dim) for dim in grid.dims if dim in grid.coords and is_along(str(dim), *way)]
        for way in [("east", "X"), ("north", "Y")]
    )
    return (east[0], north[0]) if len(east) == len(north) == 1 else None


def metres_per_unit(axis: xr.DataArray) -> float | None:
    """A grid mapping is in metres, whatever the unit of the axes."""
    return 1000.0 if str(axis.attrs.get("units")).startswith(("km", "kilomet")) else None


def decoded(values: np.ndarray, attrs: dict) -> np.ndarray:
    """A raster's values with NaN for no data, and unpacked if they are still whole numbers."""
    if values.dtype.kind not in "iuf":
        return values
    is_packed = bool((np.nan_to_num(values) % 1 == 0).all())
    kept = {key: attrs[key] for key in _GAPS + _PACKING * is_packed if key in attrs}
    return xr.decode_cf(xr.Dataset({"v": ("cell", values, kept)}))["v"].to_numpy().astype(float)
