"""Covariates that are given on grids of their own, read at any locations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.data.crs import crs_of, is_geographic, reprojected
from jaxspec.data.names import bearing, find_names, is_north_first
from jaxspec.numerics.checks import as_floats
from jaxspec.numerics.types import Given, Indices, Vector


def at_places(covariates: Given, places: pd.DataFrame, crs: str | None) -> Any:
    """Rasters as a table, from the cell that holds each place, or NaN. Others are left alone."""
    layers = {covariates.name: covariates} if isinstance(covariates, xr.DataArray) else covariates
    if isinstance(layers, xr.Dataset):
        layers = {name: layer for name, layer in layers.data_vars.items() if layer.ndim}
    if not isinstance(layers, Mapping) or not layers:
        return covariates
    columns = {name: _sampled(layer, places, crs) for name, layer in layers.items()}
    if any(column is None for column in columns.values()):
        return covariates
    if None in columns:
        return columns[None]
    return pd.DataFrame(columns, places.index)


def _sampled(layer: Given, places: pd.DataFrame, crs: str | None) -> np.ndarray | None:
    if not isinstance(layer, xr.DataArray):
        return None
    own, layer = crs_of(layer), layer.squeeze()
    if not layer.ndim or not all(
        k in layer.indexes and layer.indexes[k].is_unique for k in layer.dims
    ):
        return None
    if own and places.shape[1] > 1:
        # A CRS says which axes are east and north, whatever the places call them.
        places = (
            places.iloc[:, [1, 0, *range(2, places.shape[1])]]
            if is_north_first(places.columns[:2])
            else places
        )
        moved = reprojected(places.to_numpy(), crs or own, own)
        places = pd.DataFrame(moved, columns=["x", "y", *places.columns[2:]])
    if (names := find_names(layer.dims, list(places.columns))) is None:
        return None
    cells = []
    for dim, name in zip(layer.dims, names, strict=True):
        wraps = bearing(dim) == "east" and bool(own or crs) and is_geographic(own or crs or "")
        cells.append(_cells(as_floats(str(dim), layer[dim].values), places[name].to_numpy(), wraps))
    values = pd.Series(layer.values[tuple(cells)])
    is_void = (np.min(cells, axis=0) < 0) | (values == layer.attrs.get("_FillValue", np.nan))
    return values.mask(is_void).to_numpy()


def _cells(centres: Vector, at: Vector, wraps: bool) -> Indices:
    """The position of the nearest centre, or −1 beyond the outer cells."""
    order = np.argsort(centres)
    middles = (centres[order][1:] + centres[order][:-1]) / 2
    low, high = 2 * centres[order[[0, -1]]] - middles[[0, -1]]
    at = low + (at - low) % 360 if wraps else at
    return np.where((low <= at) & (at <= high), order[np.searchsorted(middles, at)], -1)
