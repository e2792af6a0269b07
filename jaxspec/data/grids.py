"""Regular grids over the data."""

import numpy as np
import xarray as xr

from jaxspec.arrays.checks import as_floats, check_finite, check_positive
from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.data.targets import in_data_order, new_times
from jaxspec.data.times import as_kind
from jaxspec.space.locations import diameter
from jaxspec.space.neighbors import search_tree

MAX_GRID_NODES = 20_000_000
_DEFAULT_NODES = {1: 2000, 2: 10_000}
_DEFAULT_NODES_IN_SPACE = 30


def grid_over(data: Data, spacing: Given, bounds: Given, times: Given = None) -> xr.Dataset:
    """With any times first, and then the coordinates from the last to the first."""
    if data.given_order and bounds is not None and np.size(bounds) == 2 * data.x.shape[1]:
        bounds = in_data_order(data, as_floats("bounds", bounds).reshape(-1, 2).T, "bounds").T
    axes = regular_axes(data.on_map(data.x), spacing, bounds)
    if data.lonlat:
        axes[1] = axes[1][np.abs(axes[1]) <= 90]
    axes = [as_kind(axis, kind) for axis, kind in zip(axes, data.axis_kinds, strict=True)]
    coords = dict(zip(data.coordinate_names[::-1], axes[::-1], strict=True))
    if times is None:
        return xr.Dataset(coords=coords)
    days = new_times(data, times, np.size(times))
    if (count := len(days) * np.prod([len(axis) for axis in axes])) > MAX_GRID_NODES:
        raise ValueError(
            f"The grid would have {count:,} nodes, and the limit is {MAX_GRID_NODES:,}."
        )
    return xr.Dataset(coords={data.time_name: as_kind(days, data.time_kind)} | coords)


def is_far(data: Data, x: np.ndarray) -> np.ndarray:
    """Whether the nearest site is beyond twice the sites' wider gaps, and 5% of their diameter."""
    tree = search_tree(sites := np.unique(data.sites, axis=0))
    reach = max(2 * np.quantile(tree.query(sites, [2])[0], 0.95), diameter(sites) / 20)
    return tree.query(data.place(x))[0] > reach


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
