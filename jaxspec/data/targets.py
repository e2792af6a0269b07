"""Where to predict, read in the terms of the data that were fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.data import times
from jaxspec.data.covariates import as_columns, encode
from jaxspec.data.crs import crs_of, reprojected
from jaxspec.data.frames import as_locations_table, as_table, is_geopandas
from jaxspec.data.labels import aligned, east_first, in_order
from jaxspec.data.measures import MEASURES, as_measures
from jaxspec.data.names import find_names, is_north_first
from jaxspec.data.rasters import at_places
from jaxspec.data.table import Data, as_values
from jaxspec.numerics.locations import as_locations, check_same_space
from jaxspec.numerics.types import Given, Locations, Matrix, Vector


class NewData(NamedTuple):
    """Rows without values. `labels` is their place and time as they were given, if in a table."""

    x: Locations
    time: Vector | None
    covariates: Matrix
    measures: dict[str, np.ndarray]
    labels: pd.DataFrame | None

    @classmethod
    def of(
        cls,
        data: Data,
        x_new: Given,
        covariates: Given = None,
        time: Given = None,
        **measures: Given,
    ) -> "NewData":
        given, x = located(data, x_new)
        labels = pd.DataFrame(given) if isinstance(given, pd.DataFrame | pd.Series) else None
        is_in_grid = time is None and isinstance(x_new, xr.DataArray | xr.Dataset)
        if time is None and data.time is not None:
            time = _own_time(data, x_new)
            labels = None if labels is None else labels.assign(**{str(time.name): time.array})
        found = aligned(given, new_time=time, **{f"new_{k}": v for k, v in measures.items()})
        if (time := found.pop("new_time")) is not None:
            time = new_times(data, time, len(x), is_in_grid)

        names = data.covariate_names
        covariates = at_places(covariates, data.places(given, x, time), data.known_crs)
        covariates = in_order(covariates, names, "new_covariates", "covariate")
        covariates = aligned(given, new_covariates=covariates)["new_covariates"]
        if len(columns := as_columns(covariates, len(x), "new_covariates")) != len(names):
            raise ValueError(
                f"The fit has {len(names)} covariate(s) {names}, "
                f"but new_covariates has {len(columns)}."
            )
        measures = as_measures(len(x), "new_", **{k: found[f"new_{k}"] for k in measures})
        if labels is not None and isinstance(x_new, xr.DataArray | xr.Dataset):
            labels = labels.reset_index(drop=True)
        return cls(x, time, encode(columns, names, data.levels, len(x)), measures, labels)


def _own_time(data: Data, x_new: Given) -> pd.Series:
    table = as_table(x_new, (data.time_name,))
    if not isinstance(table, pd.DataFrame) or not (
        found := find_names([data.time_name], list(table))
    ):
        raise ValueError(f"This fit has a time: give new_time, or targets with {data.time_name!r}.")
    return table[found[0]]


def new_times(data: Data, time: Given, n: int, is_in_grid: bool = False) -> Vector:
    """Of the kind that the data's are. A grid cannot hold a time zone, so it is in UTC."""
    if data.time is None:
        raise ValueError("This fit has no time, so it takes none. Fit with time=.")
    values, kind = times.as_times("new_time", time, n)
    if not (is_in_grid and (kind, data.time_kind) == (times.DATES, times.ZONED_DATES)):
        times.check_same_kind("new_time", kind, data.time_kind)
    return values


def locations(data: Data, x_new: Given) -> Locations:
    """With the columns, the units and the CRS of the data."""
    return located(data, x_new)[1]


def located(data: Data, x_new: Given) -> tuple[Any, Locations]:
    """The part of `x_new` that says where it is, and its `locations`."""
    names, crs = data.coordinate_names, crs_of(x_new)
    if is_geopandas(x_new):
        # Its CRS is that of its points, and not of its columns.
        by_columns = x_new.ndim == 2 and set(names) <= set(x_new.columns) and not data.known_crs
        x_new, crs = (x_new, None) if by_columns else (x_new.geometry, crs)
    elif crs and len(names) == 2 and {"x", "y"} <= set(getattr(x_new, "dims", ())):
        names = "x", "y"
    given = in_order(as_locations_table(x_new, names), names, "x_new")
    given = east_first(given) if data.known_crs and not is_north_first(names) else given
    check_same_space(data.x, x := as_locations(given, "x_new").copy(), "x_new")
    is_table = isinstance(given, pd.DataFrame)
    for axis, kind in enumerate(data.axis_kinds):
        column = given.iloc[:, axis] if is_table else given if len(names) == 1 else x[:, axis]
        x[:, axis] = times.on_axis(names[axis], column, data.x[:, axis], kind)
    return given, reprojected(x, crs, data.known_crs)


def another_realisation(
    data: Data, x: Given, y: Given, covariates: Given = None, known_noise: Given = None
) -> Data:
    """Other values of the same process, with the same columns as `data`."""
    for name in ("exposure", "trials", "time", "secondary", "innovations"):
        if getattr(data, name) is not None:
            subject = "local_variance" if name == "innovations" else name
            raise ValueError(f"given= cannot carry {subject}. Fit those data instead.")
    new = NewData.of(data, x, covariates, known_noise=known_noise)
    y = as_values(aligned(as_locations_table(x), y=y)["y"], len(new.x))
    measures: dict[str, Any] = dict.fromkeys(MEASURES) | new.measures
    return replace(data, x=new.x, y=y, covariates=new.covariates, **measures)
