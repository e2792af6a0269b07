"""The rows at which a fit predicts, as its schema reads them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspec.arrays.types import Given, Locations, Mask, Matrix, Vector
from jaxspec.data import cf, times
from jaxspec.data.frames import as_locations_table, has_names
from jaxspec.data.labels import aligned, column_of
from jaxspec.data.measures import MEASURES, as_measures
from jaxspec.data.schema import Schema
from jaxspec.data.table import Data, as_values
from jaxspec.space.locations import diameter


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
            if (time := column_of(x_new, data.time_name)) is None:
                raise ValueError(
                    f"This fit has a time: give new_time, or targets with {data.time_name!r}."
                )
            labels = None if labels is None else labels.assign(**{str(time.name): time.array})
        for kind, name in data.measure_names:
            if kind in data.columns and kind in measures and measures[kind] is None:
                held = (column_of(x_new, each) for each in (name, kind))
                measures[kind] = next((column for column in held if column is not None), None)
        by_row = aligned(given, new_time=time, **{f"new_{k}": v for k, v in measures.items()})
        if (time := by_row.pop("new_time")) is not None:
            time = new_times(data, time, len(x), is_in_grid)

        covariates = data.fitted_covariates.at(
            x_new,
            given,
            data.places(given, x, time),
            covariates,
            data.known_crs,
            takes_new_levels,
            unpack=not data.is_literal,
        )
        measures = as_measures(len(x), "new_", **{k: by_row[f"new_{k}"] for k in measures})
        if labels is not None and isinstance(x_new, cf.Grid):
            labels = labels.reset_index(drop=True)
        return cls(x, time, covariates, measures, labels)

    def within_range(self, data: Data) -> tuple["NewData", Mask]:
        """With stand-ins wherever a covariate is far out of range; and which rows those are."""
        is_far = data.fitted_covariates.out_of_range(self.covariates, self.labels)
        covariates = np.where(is_far[:, None], data.covariates[0], self.covariates)
        return self._replace(covariates=covariates), is_far


def new_times(data: Data, time: Given, n: int, is_in_grid: bool = False) -> Vector:
    """Of the kind that the data's are. A grid cannot hold a time zone, so it is in UTC."""
    if data.time is None:
        raise ValueError("This fit has no time, so it takes none. Fit with time=.")
    schema = Schema.of_numbers([data.time_name], [data.time_kind], data.time[:, None])
    column = times.as_series("new_time", time, n)
    values = schema.columns[data.time_name].numbers(column, is_in_grid or data.is_literal)
    schema.tell_if_far(values[:, None])
    return np.full(n, values)


def locations(data: Data, x_new: Given) -> Locations:
    """With the columns, the units and the CRS of the data."""
    return located(data, x_new)[1]


def located(data: Data, x_new: Given) -> tuple[Any, Locations]:
    """The part of `x_new` that says where it is, and its `locations`."""
    schema = data.schema
    given, x = schema.locate(x_new, any_zone=data.is_literal, needs_crs=True)
    schema.tell_if_far(x := x if has_names(given) else in_data_order(data, x, "x_new"))
    return given, x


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
