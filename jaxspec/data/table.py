"""The data of a fit, checked and put in one shape."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import check_finite, name_rows
from jaxspec.arrays.types import Given
from jaxspec.data import times
from jaxspec.data.columns import LABELS, Column, column_kind, without_categories
from jaxspec.data.covariates import Covariates, Levels
from jaxspec.data.crs import DEGREES, crs_of, in_crs_units, settled
from jaxspec.data.frames import as_locations_table, as_numbers, column_names, observed_cells
from jaxspec.data.labels import aligned, east_first
from jaxspec.data.measures import EFFORTS, MEASURES, as_measures, as_secondary, with_limits
from jaxspec.data.names import east_first_order
from jaxspec.data.rasters import at_places
from jaxspec.data.schema import Schema
from jaxspec.io.options import option, tell
from jaxspec.io.totals import summary_rows
from jaxspec.space.locations import as_locations, median_spacing, merged_by_rounding
from jaxspec.space.sphere import check_degrees, chordal_coordinates, unwrapped

_MIN_SITES, _MAX_SITES = 5, 10_000_000
_BY_ROW = "x", "y", "covariates", "time", "secondary", *MEASURES


class Entries(NamedTuple):
    rows: np.ndarray
    variables: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Data:
    """Locations `(n, d)`, values `(n,)` or `(replicates, n)`, and covariates `(n, p)`.

    A categorical covariate holds positions in its `levels`. `known_noise`, `time` and the other
    columns are None or `(n,)`. `secondary` is None or `(n, k)`; there and in `y`, NaN is a gap.
    """

    x: np.ndarray
    y: np.ndarray
    covariates: np.ndarray
    coordinate_names: tuple[str, ...]
    value_name: str
    covariate_names: tuple[str, ...]
    levels: Levels
    known_noise: np.ndarray | None = None
    lonlat: bool = False
    # The positions of the coordinates that are dates, held as days since 1970.
    date_axes: tuple[int, ...] = ()
    exposure: np.ndarray | None = None
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None
    # The positions of the coordinates that are durations, held as days.
    duration_axes: tuple[int, ...] = ()
    crs: str | None = None
    time: np.ndarray | None = None
    time_name: str = "time"
    time_kind: str = times.NUMBERS
    secondary: np.ndarray | None = None
    secondary_names: tuple[str, ...] = ()
    # The date axes that had a time zone.
    zoned_axes: tuple[int, ...] = ()
    # Where each coordinate was among the columns that were given, if they had to be reordered.
    given_order: tuple[int, ...] = ()
    # For the exposure and the trials, the names of their columns.
    measure_names: tuple[tuple[str, str], ...] = ()
    # Fit files before format 3 kept no zone from a file, and took packed rasters as they came.
    is_literal: bool = False
    up_to: np.ndarray | None = None
    covariate_kinds: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        x: Given,
        y: Given,
        covariates: Given = None,
        known_noise: Given = None,
        lonlat: bool | None = None,
        *,
        categorical: Given = None,
        crs: Any = None,
        time: Given = None,
        secondary: Given = None,
        **measures: Given,
    ) -> "Data":
        """From arrays, lists, or labelled tables and grids, whose labels are kept and matched."""
        own = crs_of(x)
        if isinstance(x, xr.Coordinates):
            x, y = observed_cells(x, in_crs_units(y))
        x = as_locations_table(x)
        crs, lonlat = settled(x, own, crs, lonlat)
        order = east_first_order(list(x)) if isinstance(x, pd.DataFrame) and (lonlat or crs) else []
        x = east_first(x) if order else x
        locations = as_locations(x).copy()
        n, dim = locations.shape
        if lonlat:
            check_degrees(locations)
        by_row = aligned(
            x, y=y, time=time, secondary=secondary, known_noise=known_noise, **measures
        )
        y, time, secondary = (by_row.pop(name) for name in ("y", "time", "secondary"))
        y, by_row["censored"], by_row["up_to"] = with_limits(
            y, by_row.get("censored"), by_row.get("up_to")
        )
        value_names, kinds = column_names(y, "y", 1), times.kinds_of(x, dim)
        columns: Any = as_measures(n, **by_row)
        values = as_values(y, n, has_gaps=secondary is not None).copy()
        data = cls(
            merged_by_rounding(locations, np.nan_to_num(np.atleast_2d(values)).T),
            values,
            np.zeros((n, 0)),
            column_names(x, "x", dim),
            value_names[0] if len(value_names) == 1 else "y",
            (),
            (),
            lonlat=lonlat,
            crs=crs,
            date_axes=tuple(k for k, kind in enumerate(kinds) if kind.startswith(times.DATES)),
            duration_axes=tuple(k for k, kind in enumerate(kinds) if kind == times.DURATIONS),
            zoned_axes=tuple(k for k, kind in enumerate(kinds) if kind == times.ZONED_DATES),
            given_order=() if order == sorted(order) else tuple(order),
            measure_names=tuple(
                (kind, column_names(by_row[kind], kind, 1)[0])
                for kind in EFFORTS
                if kind in columns
            ),
            **columns,
        )
        data._refuse_totals(x)
        data = data._with_time(time)._with_secondary(secondary)
        covariates = at_places(covariates, data.places(x, locations, data.time), data.known_crs)
        covariates = aligned(x, y=y, covariates=covariates)["covariates"]
        matrix, names, levels, own_kinds = Covariates.of(covariates, n, categorical)
        return replace(
            data, covariates=matrix, covariate_names=names, levels=levels, covariate_kinds=own_kinds
        )

    def _refuse_totals(self, x: Given) -> None:
        is_named = isinstance(x, pd.DataFrame | pd.Series) and x.index.inferred_type != "integer"
        labels = x.index.to_frame(index=False) if is_named else pd.DataFrame()
        if self.y.ndim == 1 and (
            rows := summary_rows(pd.DataFrame(self.x).assign(y=self.y), labels)
        ):
            raise ValueError(
                f"The locations and {self.value_name} in {name_rows(rows)} (counting from 0) are "
                "totals or statistics of the others, and not a sample. Drop them."
            )

    def _with_time(self, time: Given) -> "Data":
        if self.x.shape[1] > 1 and (axes := self.date_axes + self.duration_axes):
            tell(
                f"The coordinate {self.coordinate_names[axes[0]]!r} is a time, so a day will count "
                f"as one unit of distance. To keep it apart from space, give {option('time')}."
            )
        if time is None:
            return self
        column = without_categories(times.as_series("time", time, len(self.x)))
        (name,) = column_names(time, "time", 1)
        # Text is dates in ISO 8601, with a time zone or without.
        column = (
            Column(name, times.DATES).parsed(column) if column_kind(column) == LABELS else column
        )
        kind = times.kind_of(column)
        values = np.full(len(self.x), Column(name, kind).numbers(column))
        if np.ptp(values) == 0:
            raise ValueError(
                "Every row has the same time, so there is none to model. Leave it out."
            )
        if self.y.ndim > 1 or name in self.coordinate_names:
            raise ValueError("With time, give one row for each value, and time apart from x.")
        return replace(self, time=values, time_name=name, time_kind=kind)

    def _with_secondary(self, secondary: Given) -> "Data":
        if secondary is None:
            return self
        values, names = as_secondary(secondary, self.y, self.value_name)
        return replace(self, secondary=values, secondary_names=names)

    @property
    def axis_kinds(self) -> list[str]:
        kinds = dict.fromkeys(self.date_axes, times.DATES)
        kinds |= dict.fromkeys(self.zoned_axes, times.ZONED_DATES)
        kinds |= dict.fromkeys(self.duration_axes, times.DURATIONS)
        return [kinds.get(axis, times.NUMBERS) for axis in range(self.x.shape[1])]

    @property
    def known_crs(self) -> str | None:
        return self.crs or (DEGREES if self.lonlat else None)

    @property
    def schema(self) -> Schema:
        """That of the coordinates."""
        return Schema.of_numbers(self.coordinate_names, self.axis_kinds, self.x, self.known_crs)

    @property
    def fitted_covariates(self) -> Covariates:
        return Covariates(self.covariates, self.covariate_names, self.levels, self.covariate_kinds)

    @property
    def variable_names(self) -> tuple[str, ...]:
        return self.value_name, *self.secondary_names

    def variable(self, variable: str | int | None) -> int:
        """The number of a variable that is given by its name or its number. y is 0."""
        names = self.variable_names
        if variable in names:
            return names.index(variable)
        if variable is None or (
            isinstance(variable, int | np.integer) and 0 <= variable < len(names)
        ):
            return int(variable or 0)
        raise ValueError(f"variable must be one of {list(names)}, but got {variable!r}.")

    def alone(self, variable: int) -> "Data":
        """The rows that have this variable, with it as the only one."""
        if self.secondary is None:
            return self
        y = self.secondary[:, variable - 1] if variable else self.y
        own: dict[str, Any] = {} if variable == 0 else dict.fromkeys(MEASURES)
        name = self.variable_names[variable]
        whole = replace(self, y=y, value_name=name, secondary=None, secondary_names=(), **own)
        return whole.taken(~np.isnan(y))

    def taken(self, rows: np.ndarray) -> "Data":
        arrays = {k: v[rows] for k in _BY_ROW if k != "y" and (v := getattr(self, k)) is not None}
        return replace(self, y=self.y[..., rows], **arrays)

    @cached_property
    def entries(self) -> "Entries":
        """One for each value of each variable, y's first. Replicates share theirs."""
        if self.secondary is None:
            return Entries(np.arange(len(self.x)), np.zeros(len(self.x), int), self.y)
        table = np.vstack([self.y, self.secondary.T])
        variables, rows = np.nonzero(~np.isnan(table))
        return Entries(rows, variables, table[variables, rows])

    @property
    def positions(self) -> np.ndarray:
        """Where each row's y is among the `entries`. A gap has another's place."""
        return (
            np.arange(len(self.x))
            if self.secondary is None
            else (self.observed.cumsum() - 1).clip(0)
        )

    @property
    def points(self) -> np.ndarray:
        """What the kernel sees of the `entries`."""
        rows, time = self.entries.rows, self.time
        return self.point(
            self.x[rows], None if time is None else time[rows], self.entries.variables
        )

    def point(self, x: np.ndarray, time: np.ndarray | None, variable: Given) -> np.ndarray:
        """Sites, then any time, then the variable's number if there are several."""
        later: list[Any] = [time] * (time is not None) + [np.full(len(x), variable)] * bool(
            self.secondary_names
        )
        return np.column_stack([self.place(x), *later])

    def places(self, given: Given, x: np.ndarray, time: np.ndarray | None) -> pd.DataFrame:
        """Locations and times under their names, with the index that they were `given` with."""
        index = given.index if isinstance(given, pd.DataFrame | pd.Series) else None
        table = pd.DataFrame(x, index, list(self.coordinate_names))
        return table if time is None else table.assign(**{self.time_name: time})

    @property
    def sites(self) -> np.ndarray:
        """The locations, in the space where distances are measured."""
        return self.place(self.x)

    @property
    def aspect(self) -> Any:
        """How a map should scale its second coordinate against its first."""
        if self.lonlat:
            return 1 / max(np.cos(np.radians(self.x[:, 1].mean())), 0.05)
        width, height = np.ptp(self.x[:, :2], axis=0)
        return 1.0 if max(width, height) < 20 * min(width, height) else "auto"

    def place(self, x: np.ndarray) -> np.ndarray:
        return chordal_coordinates(x) if self.lonlat else x

    def on_map(self, x: np.ndarray) -> np.ndarray:
        """Locations as a trend or a plot needs them, with no jump in longitude."""
        return unwrapped(x, self.x) if self.lonlat else x

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def is_exact(self) -> np.ndarray:
        """Where y is the value itself, and not a limit on it or one end of an interval."""
        is_limit = self.columns.get("censored", 0) != 0
        return ~(is_limit | (self.columns.get("up_to", self.y) > self.y))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """What is known of how each row was measured."""
        return {name: vars(self)[name] for name in MEASURES if vars(self)[name] is not None}

    def response(self, log: bool) -> np.ndarray:
        """The values, or their logarithms."""
        return np.log(self.y) if log else self.y

    def check_informative(self) -> None:
        """Refuse data from which no covariance can be learned."""
        if len(self.x) > _MAX_SITES:
            raise ValueError(
                f"A fit takes at most {_MAX_SITES:,} rows, but there are {len(self.x):,}."
            )
        median_spacing(self.sites)
        sites = len(np.unique(self.x[np.atleast_2d(self.observed).any(0)], axis=0))
        if sites < _MIN_SITES:
            raise ValueError(f"A fit needs at least {_MIN_SITES} distinct locations, not {sites}.")
        if self.censored is not None and self.censored.all() and np.ptp(self.censored) == 0:
            raise ValueError("Every value is censored, so there is no covariance to fit.")
        if np.nanmin(self.y) == np.nanmax(self.y):
            always = "all zero" if np.nanmax(self.y) == 0 else f"always {np.nanmax(self.y):g}"
            raise ValueError(
                f"{self.value_name} is constant ({always}), so it has no covariance to fit."
            )


def as_values(y: Given, n: int, has_gaps: bool = False) -> np.ndarray:
    y = as_numbers("y", y)
    if y.shape == (n, 1):
        y = y[:, 0]
    if y.ndim not in (1, 2) or y.shape[-1] != n or y.size == 0:
        raise ValueError(
            f"y must have shape ({n},), one value for each location, or (replicates, {n}), "
            f"but has shape {y.shape}."
        )
    # Among replicates, NaN marks a missing value.
    check_finite("y", np.where(np.isnan(y), 0.0, y) if has_gaps or y.ndim == 2 else y, row_axis=-1)
    return y
