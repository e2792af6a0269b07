"""Covariates that are given on grids of their own, read at any locations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import Given, Indices, Vector
from jaxspec.data import cf
from jaxspec.data.crs import DEGREES, crs_of, full_turn, in_crs_units, reprojected
from jaxspec.data.labels import east_first
from jaxspec.data.names import are_degrees, east_first_names, find_names

# A step between cells that is this many times those beside it is a hole in the raster.
_HOLE = 1.5


def at_places(covariates: Given, places: pd.DataFrame, crs: str | None, unpack: bool = True) -> Any:
    """Rasters as a table, from the cell that holds each place, or NaN. Others are left alone."""
    if not (layers := _layers(covariates)):
        return covariates
    read = {name: _sampled(layer, places, crs, unpack) for name, layer in layers.items()}
    if not isinstance(covariates, dict) and all(column is None for column in read.values()):
        return covariates
    if None in read:
        return read[None]
    return pd.DataFrame({k: layers[k] if v is None else v for k, v in read.items()}, places.index)


def _layers(covariates: Given) -> Mapping[Any, Any]:
    if isinstance(covariates, xr.Dataset):
        mappings = [name for name, layer in covariates.data_vars.items() if not layer.ndim]
        return dict(covariates.set_coords(mappings).data_vars)
    if isinstance(covariates, xr.DataArray):
        return {covariates.name: covariates}
    return covariates if isinstance(covariates, Mapping) else {}


def cell_edges(
    covariates: Given, names: tuple[str, ...], crs: str | None
) -> tuple[str | None, list[Vector]] | None:
    """The CRS of the finest raster, and where the cells of all that are in it end: east, north."""
    grids = []
    for layer in (v for v in _layers(covariates).values() if isinstance(v, xr.DataArray)):
        axes = cf.horizontal_axes(layer) or find_names(east_first_names(names), layer.dims)
        if axes and all(layer.sizes[axis] > 1 and axis in layer.indexes for axis in axes):
            own = crs and (crs_of(layer) or (DEGREES if are_degrees(axes) else crs))
            centres = [np.unique(in_crs_units(layer)[axis].astype(float)) for axis in axes]
            middle = np.array([v[len(v) // 2 - 1 :][:2] for v in centres]).T
            size = np.linalg.norm(np.diff(reprojected(middle, own, crs, strictly=False), axis=0))
            padded = [np.pad(v, 1, "reflect", reflect_type="odd") for v in centres]
            grids.append((size, own, [(v[1:] + v[:-1]) / 2 for v in padded]))
    if not grids:
        return None
    finest = min(grids, key=lambda grid: grid[0])[1]
    shared = zip(*(edges for _, own, edges in grids if own == finest), strict=True)
    return finest, [np.concatenate(each) for each in shared]


def _sampled(layer: Given, places: pd.DataFrame, crs: str | None, unpack: bool) -> pd.Series | None:
    if not isinstance(layer, xr.DataArray):
        return None
    axes, turn = cf.horizontal_axes(layer), None
    layer = layer.squeeze(
        [k for k, size in layer.sizes.items() if size == 1 and k not in (axes or ())]
    )
    if not layer.ndim or not all(dim in layer.indexes for dim in layer.dims):
        return None
    if axes and places.shape[1] > 1:
        own = crs_of(layer) or (DEGREES if are_degrees(axes) else crs)
        layer, places, turn = in_crs_units(layer), east_first(places), full_turn(own)
        if turn and not crs and (places.iloc[:, 1].abs() > turn / 4).any():
            raise ValueError(
                "This raster is in degrees, but the locations are not. Give their crs."
            )
        moved = reprojected(places.to_numpy(float), crs or own, own, strictly=False)
        places = pd.DataFrame(moved, places.index, [*axes, *places.columns[2:]])
    if (names := find_names(layer.dims, list(places.columns))) is None:
        return None
    cells = []
    for dim, name in zip(layer.dims, names, strict=True):
        centres, at = as_floats(str(dim), layer[dim].values), places[name].to_numpy()
        if len(centres) < 2:
            raise ValueError(f"This raster has one cell along {dim!r}, so its extent is unknown.")
        is_east = bool(axes) and dim == axes[0]  # type: ignore[index]
        cells.append(_cells(centres, at, turn if is_east else None, dim in (axes or ())))

    values = pd.Series(cf.decoded(layer.values[tuple(cells)], layer, unpack), places.index)
    values = values.mask(np.min(cells, axis=0) < 0)
    return values.astype("category") if unpack and "flag_values" in layer.attrs else values


def _cells(centres: Vector, at: Vector, turn: float | None, may_have_holes: bool) -> Indices:
    """The position of the cell that holds each place, or −1. As in GDAL, an edge is the later's."""
    side = "right" if centres[0] < centres[-1] or turn else "left"
    centres, order = np.unique(centres, return_index=True)
    if turn:
        # Repeating the cells a turn east and west makes a cut in longitude an ordinary hole.
        centres, rows = np.unique((centres + np.array([[-turn], [0], [turn]])).round(9), True)
        west = centres[len(centres) // 2] - turn / 2
        at, order = at - turn * ((at - west) // turn), order[rows % len(order)]
    steps = np.diff(centres)
    beside = np.pad(steps, 1, "reflect") if len(steps) > 1 else np.tile(steps, 3)
    is_hole = may_have_holes & (steps > _HOLE * np.maximum(beside[:-2], beside[2:]))
    below, above = (np.where(is_hole, other, steps) / 2 for other in (beside[2:], beside[:-2]))
    low, high = centres - np.r_[steps[0] / 2, below], centres + np.r_[above, steps[-1] / 2]
    cell = np.searchsorted(centres[:-1] + steps / 2, at, side)  # type: ignore[call-overload]
    return np.where((low[cell] <= at) & (at <= high[cell]), order[cell], -1)
