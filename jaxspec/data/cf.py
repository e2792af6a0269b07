"""What the CF conventions, and rioxarray's attributes, say of a grid."""

import numpy as np
import xarray as xr

from jaxspec.data.names import bearing

Grid = xr.DataArray | xr.Dataset

_STANDARD_NAMES = {
    "east": ("longitude", "grid_longitude", "projection_x_coordinate"),
    "north": ("latitude", "grid_latitude", "projection_y_coordinate"),
}
_PACKING = "scale_factor", "add_offset"
_GAPS: tuple[str, ...] = "_FillValue", "missing_value"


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
    if not len(east) == len(north) == 1:
        return None
    is_curved = any(v.ndim == 2 and bearing(str(k)) for k, v in grid.coords.items())
    if is_curved and all((np.diff(grid[dim]) == 1).all() for dim in east + north):
        raise ValueError("This grid is curvilinear: its axes only count cells. Regrid it first.")
    return east[0], north[0]


def metres_per_unit(axis: xr.DataArray) -> float | None:
    """A grid mapping is in metres, whatever the unit of the axes."""
    return 1000.0 if str(axis.attrs.get("units")).startswith(("km", "kilomet")) else None


def decoded(values: np.ndarray, layer: xr.DataArray, unpack: bool = True) -> np.ndarray:
    """Some of a raster's values with NaN for no data, unpacked if all are still whole numbers."""
    if values.dtype.kind not in "iuf":
        return values
    keys = _GAPS if unpack else _GAPS[:1]
    if unpack and set(_PACKING) & set(layer.attrs) and not np.nan_to_num(layer % 1).any():
        keys += _PACKING
    kept = {key: layer.attrs[key] for key in keys if key in layer.attrs}
    return xr.decode_cf(xr.Dataset({"v": ("cell", values, kept)}))["v"].to_numpy().astype(float)
