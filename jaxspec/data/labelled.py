"""xarray's objects as tables, and regular grids as xarray's objects."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.io.options import tell
from jaxspec.numerics.checks import as_floats, check_finite, check_positive
from jaxspec.numerics.types import Given

MAX_GRID_NODES = 20_000_000
_DEFAULT_NODES = {1: 2000, 2: 10_000}
_DEFAULT_NODES_IN_SPACE = 30


def as_table(values: Given, names: tuple[str, ...] | None = None) -> Any:
    """A Dataset, or a DataArray that has coordinates with these `names`, as a row for each cell."""
    if isinstance(values, xr.DataArray) and names and set(names) <= set(values.coords):
        grid = values.to_dataset(name="_values")
    elif isinstance(values, xr.Dataset):
        grid = values
    elif isinstance(values, xr.DataArray) and values.ndim == 1:
        return pd.Series(values.to_numpy(), name=values.name)
    else:
        return values
    wanted = list(grid.data_vars) if names is None else [name for name in names if name in grid]
    cells = {
        name: grid[name].variable.set_dims(dict(values.sizes)).values.ravel() for name in wanted
    }
    return pd.DataFrame(cells, range(int(np.prod(list(values.sizes.values())))))


def observed_cells(coords: xr.Coordinates, y: Given) -> tuple[pd.DataFrame, pd.Series]:
    """The locations and values of the cells of an image that are not NaN."""
    if not isinstance(y, xr.DataArray) or not set(y.dims) <= set(coords):
        raise ValueError("With x=array.coords, y must be that DataArray, labelled on every axis.")
    # Images run north, then east.
    x = as_table(y, tuple(map(str, y.dims[::-1])))
    values = pd.Series(y.to_numpy().ravel(), name=y.name)
    if count := values.isna().sum():
        tell(f"Dropped {count:,} of {len(values):,} cells with missing values.")
    return x[values.notna()], values.dropna()


def as_datetimes(days: Any) -> np.ndarray:
    return np.datetime64("1970-01-01", "ms") + np.round(days * 86_400_000).astype("timedelta64[ms]")


def regular_axes(x: np.ndarray, spacing: Given, bounds: Given) -> list[np.ndarray]:
    """Evenly spaced values along each coordinate, which cover `bounds` or else `x`."""
    dim = x.shape[1]
    bounds = (
        np.column_stack([x.min(0), x.max(0)]) if bounds is None else as_floats("bounds", bounds)
    )
    check_finite("bounds", bounds)
    if bounds.size != 2 * dim or (np.diff(bounds := bounds.reshape(dim, 2)) < 0).any():
        raise ValueError(
            f"bounds must be a lower and then an upper end for each of {dim} coordinate(s)."
        )
    extent = np.diff(bounds).ravel()
    spacing = _default_spacing(extent) if spacing is None else as_floats("spacing", spacing)
    check_positive("spacing", spacing)
    if spacing.size not in (1, dim):
        raise ValueError(f"spacing must be one number or {dim}, but there are {spacing.size}.")
    spacing = np.broadcast_to(spacing.ravel(), dim)
    counts = np.ceil(extent / spacing - 1e-6) + 1
    if counts.prod() > MAX_GRID_NODES:
        raise ValueError(
            f"The grid would have {counts.prod():,.0f} nodes, and the limit is {MAX_GRID_NODES:,}. "
            "Widen the spacing, or narrow the bounds."
        )
    return [
        low + step * np.arange(n)
        for low, step, n in zip(bounds[:, 0], spacing, counts, strict=True)
    ]


def _default_spacing(extent: np.ndarray) -> np.ndarray:
    """A round number: square cells in the plane, unless its axes are plainly in different units."""
    extent = np.where(extent > 0, extent, extent.max() or 1.0)
    if len(extent) == 2 and extent.max() < 20 * extent.min():
        step = np.sqrt(extent.prod(keepdims=True) / _DEFAULT_NODES[2])
    else:
        step = extent / _DEFAULT_NODES.get(len(extent), _DEFAULT_NODES_IN_SPACE ** len(extent)) ** (
            1 / len(extent)
        )
    unit = 10 ** np.floor(np.log10(step))
    return unit * np.array([1, 2, 5, 10])[np.searchsorted([1.4, 3.2, 7.1], step / unit)]
