"""Other libraries' tables and grids as pandas', with their labels kept; and back."""

import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from jaxspec.arrays.checks import as_floats, is_concrete
from jaxspec.arrays.types import Given
from jaxspec.data import cf
from jaxspec.data.names import east_first_names, find_names
from jaxspec.io.labels import ANSWERS, as_truths
from jaxspec.io.options import tell


def is_table(values: Given) -> bool:
    return isinstance(values, Mapping) or hasattr(values, "columns")


def is_polars(values: Given) -> bool:
    return type(values).__module__.startswith("polars")


def is_geopandas(values: Given) -> bool:
    return type(values).__module__.startswith("geopandas")


def has_points(table: Given) -> bool:
    has_geometry = is_geopandas(table) and getattr(table, "active_geometry_name", True)
    return bool(has_geometry and (table.geom_type == "Point").all())


def has_names(values: Given) -> bool:
    """Whether this is a pandas table or column that is labelled by text."""
    if isinstance(values, pd.DataFrame):
        return any(isinstance(label, str) for label in values.columns)
    return isinstance(values, pd.Series) and isinstance(values.name, str)


def as_table(values: Given, names: tuple[str, ...] | None = None) -> Any:
    """From polars, xarray or a dict. A grid gives a row for each cell, with `names` if it has them.

    A dict is left alone if its arrays are traced or have batch axes.
    """
    if is_polars(values):
        return _from_polars(values)
    if not isinstance(values, cf.Grid):
        # A sparse array of keys is a dict too, but not of columns.
        is_dict = isinstance(values, Mapping) and not sparse.issparse(values)
        is_plain = is_dict and is_concrete([*values.values()])
        is_flat = is_plain and all(np.ndim(column) < 2 for column in values.values())
        return _from_dict(values) if is_flat else values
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


def as_frame(table: Given, names: tuple[str, ...] = ()) -> Any:
    """`as_table`, with a lone column as a table, and the coordinates of any points as x and y."""
    table = as_table(table, _held(table, names))
    if has_points(table) and not {"x", "y"} & set(getattr(table, "columns", ())):
        table = table.to_frame("geometry") if table.ndim == 1 else table
        table = table.assign(x=table.geometry.x, y=table.geometry.y)
    return table.to_frame() if isinstance(table, pd.Series) else table


def as_pandas(table: Given, names: tuple[str, ...] = ()) -> pd.DataFrame:
    """Any table as a DataFrame, whatever is in it. Of a dict, only the entries with `names`.

    Without names, a dict gives the entries that are as long as most are. An entry with further
    axes gives a column of arrays.
    """
    if isinstance(table, cf.Grid):
        table = as_table(table, _held(table, names))
    elif isinstance(table, Mapping):
        sizes = {k: len(v) for k, v in table.items() if pd.api.types.is_list_like(v)}
        usual = [size for size, _ in Counter(sizes.values()).most_common(1)]
        kept = [k for k in names if k in table] or [k for k in sizes if sizes[k] in usual]
        table = _from_dict({name: table[name] for name in kept})
    if not isinstance(table := as_table(table), pd.DataFrame | pd.Series):
        raise TypeError(f"This needs a table or a dict of columns, not {type(table).__name__}.")
    return table.to_frame() if isinstance(table, pd.Series) else table


def as_native(frame: pd.DataFrame, like: Given) -> Any:
    """The inverse of `as_pandas`: the frame in the library, and with the types, of that table."""
    if is_polars(like):
        types = like.schema if hasattr(like, "columns") else {}
        return type(like)([_to_polars(column, types.get(k)) for k, column in frame.items()])
    if isinstance(like, Mapping) and not isinstance(like, xr.Dataset):
        # What was not a column, such as a number of groups, stays as it was.
        rest = {k: like[k] for k in like.keys() - set(as_pandas(like))}
        entries = rest | {k: _to_entry(column, like.get(k)) for k, column in frame.items()}
        return {name: entries[name] for name in [*like, *entries] if name in entries}
    if is_geopandas(like) and (name := getattr(like, "active_geometry_name", None)) in frame:
        frame = type(like)(frame, geometry=name, crs=like.crs)
    frame.attrs = getattr(like, "attrs", {})
    return frame


def _held(table: Given, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the names that a grid has, so that one that it lacks does not hide the rest."""
    if not isinstance(table, cf.Grid):
        return names
    known = table.variables if isinstance(table, xr.Dataset) else table.coords
    return tuple(name for name in names if name in known)


def _from_polars(values: Given) -> Any:
    if hasattr(values, "columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in values})
    # Otherwise integers with gaps would become floats, and long ones would lose digits.
    has_gaps = values.dtype.is_integer() and values.has_nulls()
    return values.to_pandas(use_pyarrow_extension_array=has_gaps)


def _to_polars(column: pd.Series, dtype: Any) -> Any:
    polars = sys.modules["polars"]
    if dtype == polars.Object:
        return polars.Series(column.name, column.tolist(), dtype)
    series = polars.from_pandas(column)
    if dtype == polars.Enum:
        return series.cast(polars.String).cast(polars.Enum([*map(str, column.cat.categories)]))
    with suppress(polars.exceptions.PolarsError, TypeError):
        is_blank = series.null_count() == len(series)
        cast = (series.clear(len(series)).cast(polars.Null) if is_blank else series).cast(dtype)
        if is_blank or dtype == polars.Categorical or cast.cast(series.dtype).equals(series):
            return cast
    return series


def _from_dict(entries: Mapping[Any, Any]) -> pd.DataFrame:
    def column(values: Given) -> Any:
        if is_polars(values):
            return _from_polars(values).array
        values = np.asarray(values) if isinstance(values, jax.Array | xr.DataArray) else values
        return list(np.asarray(values)) if getattr(values, "ndim", 1) > 1 else values

    columns = {name: column(values) for name, values in entries.items()}
    is_one_row = not any(map(pd.api.types.is_list_like, columns.values()))
    return pd.DataFrame(columns, [0] if is_one_row else None)


def _to_entry(column: pd.Series, like: Given) -> Any:
    """A column as the kind of array that this entry of a dict was."""
    if is_polars(like):
        return _to_polars(column, like.dtype)
    if isinstance(like, pd.Series | pd.api.extensions.ExtensionArray):
        return column if isinstance(like, pd.Series) else column.array
    if isinstance(like, list):
        return column.tolist()
    values = np.stack(column.tolist()) if getattr(like, "ndim", 1) > 1 else column.to_numpy()
    is_text = isinstance(like, np.ndarray) and like.dtype.kind == "U" and column.notna().all()
    if isinstance(like, jax.Array):
        return jax.numpy.asarray(values)
    return values.astype(str) if is_text else values


def _index(grid: xr.DataArray | xr.Dataset) -> pd.Index:
    axes = [grid.get_index(dim) for dim in grid.sizes]
    if len(axes) < 2:
        return axes[0] if axes else pd.RangeIndex(1)
    return pd.MultiIndex.from_product(axes).reorder_levels(sorted(grid.sizes, key=str))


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
    points = pd.DataFrame({east: x.geometry.x, north: x.geometry.y})
    # This is how `read_table` records a CRS too.
    points.attrs = {"crs": x.crs.srs, "geometry": (east, north)} if x.crs else {}
    return points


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
