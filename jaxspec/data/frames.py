"""Other libraries' tables and grids as pandas', with their labels kept."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import Given
from jaxspec.data import cf
from jaxspec.data.names import east_first_names, find_names
from jaxspec.io.labels import ANSWERS, as_truths
from jaxspec.io.options import tell


def as_table(values: Given, names: tuple[str, ...] | None = None) -> Any:
    """From polars or xarray. A grid gives a row for each cell, with `names` if it has them."""
    if type(values).__module__.startswith("polars"):
        return values.to_pandas()
    if not isinstance(values, xr.DataArray | xr.Dataset):
        return values
    known = values.variables if isinstance(values, xr.Dataset) else values.coords
    wanted = find_names(names, list(known)) if names else None
    if wanted is None and isinstance(values, xr.DataArray):
        is_column = values.ndim == 1
        return pd.Series(values.values, _index(values), name=values.name) if is_column else values
    columns = {
        name: values[name].variable.set_dims(dict(values.sizes)).values.ravel()
        for name in wanted or values.data_vars
    }
    return pd.DataFrame(columns, _index(values))


def _index(grid: xr.DataArray | xr.Dataset) -> pd.Index:
    axes = [grid.get_index(dim) for dim in grid.sizes]
    if len(axes) < 2:
        return axes[0] if axes else pd.RangeIndex(1)
    return pd.MultiIndex.from_product(axes).reorder_levels(sorted(grid.sizes, key=str))


def is_geopandas(values: Given) -> bool:
    return type(values).__module__.startswith("geopandas")


def as_locations_table(x: Given, names: tuple[str, ...] | None = None) -> Any:
    """`as_table`, and for GeoPandas' points their coordinates, unless columns have the `names`."""
    if not is_geopandas(x):
        return as_table(x, names)
    if names and x.ndim == 2 and set(names) <= set(x.columns):
        return pd.DataFrame(x[list(names)])
    if len(kinds := set(x.geometry.geom_type.dropna()) - {"Point"}):
        raise ValueError(f"Locations must be points, not {kinds.pop()}. Use their centroids.")
    if x.geometry.has_z.any() and x.geometry.z.nunique() > 1:
        tell(
            "The points' heights are not used. To use them, give .get_coordinates(include_z=True)."
        )
    east, north = east_first_names(names) if names and len(names) == 2 else ("x", "y")
    return pd.DataFrame({east: x.geometry.x, north: x.geometry.y})


def observed_cells(coords: xr.Coordinates, y: Given) -> tuple[pd.DataFrame, pd.Series]:
    """The locations and values of the cells of an image that are not NaN."""
    if not isinstance(y, xr.DataArray) or not set(y.dims) <= set(coords):
        raise ValueError("With x=array.coords, y must be that DataArray, labelled on every axis.")
    y = y.squeeze("band", drop=True) if y.sizes.get("band") == 1 else y
    # Without names that tell, images run north and then east.
    axes = cf.horizontal_axes(y) or ()
    x = as_table(y, (*axes, *(str(dim) for dim in y.dims[::-1] if dim not in axes)))
    values = pd.Series(cf.decoded(y.to_numpy().ravel(), y), x.index, name=y.name)
    if count := values.isna().sum():
        tell(f"Dropped {count:,} of {len(values):,} cells with missing values.")
    return x[values.notna().to_numpy()], values.dropna()


def as_numbers(name: str, values: Given) -> Any:
    """`as_floats`, which also takes words such as true and no."""
    is_column = np.ndim(values) == 1 and not np.ma.isMaskedArray(values)
    truths = as_truths(pd.Series(values), ANSWERS) if is_column and len(values) else None
    return as_floats(name, values if truths is None else truths)


def column_names(values: Given, stem: str, count: int) -> tuple[str, ...]:
    """Its own, or else numbered ones."""
    if isinstance(values, pd.DataFrame):
        return tuple(map(str, values.columns))
    if isinstance(values, pd.Series) and values.name is not None:
        return (str(values.name),)
    return (stem,) if count == 1 else tuple(f"{stem}{i + 1}" for i in range(count))
