"""Where to predict, read in the terms of the data that were fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.types import Given, Locations, Mask, Matrix, Vector
from jaxspec.data import cf, times
from jaxspec.data.covariates import as_columns, encode, out_of_range, with_new_levels
from jaxspec.data.crs import DEGREES, crs_of, in_crs_units, reprojected, settled
from jaxspec.data.frames import as_locations_table, as_table, is_geopandas
from jaxspec.data.labels import aligned, east_first, in_order
from jaxspec.data.measures import MEASURES, as_measures
from jaxspec.data.names import are_degrees, east_first_names, find_names
from jaxspec.data.rasters import at_places
from jaxspec.data.table import Data, as_values
from jaxspec.space.locations import as_locations, check_same_space, diameter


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
        takes_new_levels: bool = False,
        **measures: Given,
    ) -> "NewData":
        """What is not given is taken from the columns of `x_new`. So are the `measures` named."""
        given, x = located(data, x_new)
        labels = pd.DataFrame(given) if isinstance(given, pd.DataFrame | pd.Series) else None
        is_in_grid = time is None and isinstance(x_new, cf.Grid)
        if time is None and data.time is not None:
            if (time := _own_column(x_new, data.time_name)) is None:
                raise ValueError(
                    f"This fit has a time: give new_time, or targets with {data.time_name!r}."
                )
            labels = None if labels is None else labels.assign(**{str(time.name): time.array})
        for kind, name in data.measure_names:
            if kind in data.columns and kind in measures and measures[kind] is None:
                held = (_own_column(x_new, each) for each in (name, kind))
                measures[kind] = next((column for column in held if column is not None), None)
        found = aligned(given, new_time=time, **{f"new_{k}": v for k, v in measures.items()})
        if (time := found.pop("new_time")) is not None:
            time = new_times(data, time, len(x), is_in_grid)

        names, places = data.covariate_names, data.places(given, x, time)
        own = {name: _own_column(x_new, name) for name in names} if covariates is None else {}
        if own and all(column is not None for column in own.values()):
            covariates = pd.DataFrame(own)
            for name, column in own.items() if isinstance(x_new, xr.Dataset) else ():
                layer = x_new[column.name]  # type: ignore[union-attr]
                covariates[name] = cf.decoded(np.asarray(column), layer, not data.is_literal)
        covariates = at_places(covariates, places, data.known_crs, not data.is_literal)
        covariates = in_order(covariates, names, "new_covariates", "covariate")
        covariates = aligned(given, new_covariates=covariates)["new_covariates"]
        if len(columns := as_columns(covariates, len(x), "new_covariates")) != len(names):
            raise ValueError(
                f"The fit has {len(names)} covariate(s) {names}, "
                f"but new_covariates has {len(columns)}."
            )
        measures = as_measures(len(x), "new_", **{k: found[f"new_{k}"] for k in measures})
        if labels is not None and isinstance(x_new, cf.Grid):
            labels = labels.reset_index(drop=True)
        levels = (
            tuple(map(with_new_levels, columns, data.levels)) if takes_new_levels else data.levels
        )
        return cls(x, time, encode(columns, names, levels, len(x)), measures, labels)

    def within_range(self, data: Data) -> tuple["NewData", Mask]:
        """With stand-ins wherever a covariate is far out of range; and which rows those are."""
        rows = range(len(self.x)) if self.labels is None else self.labels.index.to_flat_index()
        numbers = np.where([each is None for each in data.levels], self.covariates, 0.0)
        is_far = out_of_range(numbers, data.covariates, data.covariate_names, rows)
        covariates = np.where(is_far[:, None], data.covariates[0], self.covariates)
        return self._replace(covariates=covariates), is_far


def _own_column(x_new: Given, name: str) -> pd.Series | None:
    table = as_table(x_new, (name,))
    found = find_names([name], list(table)) if isinstance(table, pd.DataFrame) else None
    return table[found[0]] if found else None


def new_times(data: Data, time: Given, n: int, is_in_grid: bool = False) -> Vector:
    """Of the kind that the data's are. A grid cannot hold a time zone, so it is in UTC."""
    if data.time is None:
        raise ValueError("This fit has no time, so it takes none. Fit with time=.")
    values, kind = times.as_times("new_time", time, n)
    times.check_same_kind("new_time", kind, data.time_kind, is_in_grid or data.is_literal)
    return values


def locations(data: Data, x_new: Given) -> Locations:
    """With the columns, the units and the CRS of the data."""
    return located(data, x_new)[1]


def located(data: Data, x_new: Given) -> tuple[Any, Locations]:
    """The part of `x_new` that says where it is, and its `locations`."""
    names, any_zone = data.coordinate_names, data.is_literal or isinstance(x_new, cf.Grid)
    given, crs = _where(data, in_crs_units(x_new))
    is_table = isinstance(given, pd.DataFrame)
    check_same_space(data.x.shape[-1], x := as_locations(given, "x_new").copy(), "x_new")
    is_labelled = is_table and any(isinstance(label, str) for label in given.columns)
    x = x if is_labelled else in_data_order(data, x, "x_new")
    for axis, kind in enumerate(data.axis_kinds):
        column = given.iloc[:, axis] if is_labelled else given if len(names) == 1 else x[:, axis]
        column = column.squeeze(axis=1) if isinstance(column, pd.DataFrame) else column
        x[:, axis] = times.on_axis(names[axis], column, data.x[:, axis], kind, any_zone)
    if is_labelled and data.known_crs and tuple(given.columns) != names:
        own, is_degrees = settled(given, crs) if are_degrees(list(given)) else (crs, False)
        crs = own or (DEGREES if is_degrees and not data.lonlat else None)
    return given, reprojected(x, crs, data.known_crs)


def _where(data: Data, x_new: Given) -> tuple[Any, str | None]:
    """The coordinates, in the order of the data's if they are labelled, and their CRS if known."""
    names, crs = data.coordinate_names, crs_of(x_new)
    # A CRS is that of the points or the axes, and not of other columns.
    axes = cf.horizontal_axes(x_new) if isinstance(x_new, cf.Grid) else None
    if is_geopandas(x_new):
        by_columns = x_new.ndim == 2 and set(names) <= set(x_new.columns) and not data.known_crs
        x_new, crs = (x_new, None) if by_columns else (x_new.geometry, crs)
    elif isinstance(x_new, pd.DataFrame) and data.known_crs:
        axes = x_new.attrs.get("geometry")
    if crs and axes and len(names) == 2:
        east, north = east_first_names(names)
        names = tuple({east: axes[0], north: axes[1]}[name] for name in names)
    given = in_order(as_locations_table(x_new, names), names, "x_new")
    is_east_first = east_first_names(names) == list(names)
    return east_first(given) if data.known_crs and is_east_first else given, crs


def in_data_order(data: Data, x: Locations, name: str) -> Locations:
    """Locations without names may be in the order that the data came in, or east first."""
    if not data.given_order:
        return x
    readings, centre = [x, x[:, data.given_order]], np.median(data.on_map(data.x), axis=0)
    reach = diameter(data.on_map(data.x))
    gaps = [np.median(np.linalg.norm(data.on_map(v) - centre, axis=1)) + reach for v in readings]
    if max(gaps) < 2 * min(gaps) and not np.array_equal(*readings):
        raise ValueError(
            f"The data did not come east first, so the order of {name} is in doubt. Give a table "
            f"with the columns {list(data.coordinate_names)}."
        )
    return readings[int(np.argmin(gaps))]


def another_realisation(
    data: Data, x: Given, y: Given, covariates: Given = None, known_noise: Given = None
) -> Data:
    """Other values of the same process, with the same columns as `data`."""
    for name in ("exposure", "trials", "time", "secondary"):
        if getattr(data, name) is not None:
            raise ValueError(f"given= cannot carry {name}. Fit those data instead.")
    new = NewData.of(data, x, covariates, known_noise=known_noise)
    y = as_values(aligned(as_locations_table(x), y=y)["y"], len(new.x))
    measures: dict[str, Any] = dict.fromkeys(MEASURES) | new.measures
    return replace(data, x=new.x, y=y, covariates=new.covariates, **measures)
