"""Where a command predicts: the rows of a table, or a grid."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats
from jaxspec.cli.samples import open_table, sampled
from jaxspec.data.cf import horizontal_axes
from jaxspec.data.columns import FILE_ROWS
from jaxspec.data.crs import (
    DEGREES,
    check_comparable,
    crs_of,
    in_crs_units,
    is_geographic,
    settled,
)
from jaxspec.data.frames import as_table
from jaxspec.data.grids import MAX_GRID_NODES, grid_over
from jaxspec.data.labels import east_first
from jaxspec.data.levels import as_label, find_levels
from jaxspec.data.names import east_first_names, find_names
from jaxspec.data.table import Data
from jaxspec.data.targets import new_times
from jaxspec.data.times import DURATIONS, NUMBERS, as_column
from jaxspec.data.zones import is_inside
from jaxspec.io.raster import read_raster
from jaxspec.io.vector import read_shapes
from jaxspec.space.sphere import check_degrees


@dataclass(frozen=True)
class Places:
    """A row for each place and time. One that lacks anything that the fit needs is left blank.

    Attributes:
        given: The input's columns, as the output repeats them.
        x: The coordinates, in `crs`.
        time: Their times, if the fit has any.
        columns: Covariates and the like, by the names of `Fit.predict`'s arguments.
        is_wanted: False where a mask or a template leaves a place out.
    """

    given: pd.DataFrame
    x: pd.DataFrame
    crs: str | None
    time: pd.Series | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    is_wanted: Any = True

    @classmethod
    def read(
        cls,
        data: Data,
        path: Path,
        crs: str | None,
        reading: dict[str, Any],
        measures: dict[str, str],
        left_to_others: set[str],
    ) -> "Places":
        """`left_to_others` are the columns that rasters or `--times` will supply."""
        table = open_table(path, reading)
        points = table.place.get("geometry")
        names = find_names(data.coordinate_names, list(table.cells))
        x = table.columns((data.known_crs and points) or names or points or data.coordinate_names)
        for kind, name in data.measure_names if not reading["no_noise"] else ():
            held = find_names([name], list(table.cells)) or find_names([kind], list(table.cells))
            if kind in data.columns and held:
                measures = {f"new_{kind}": str(held[0])} | measures
        levels = dict(zip(data.covariate_names, data.levels, strict=True))
        wanted = [name for name in levels if name not in left_to_others]
        columns = {k: table.columns([name])[name] for k, name in measures.items()}
        columns["new_covariates"] = table.columns(wanted, [name for name in wanted if levels[name]])
        has_time = data.time is not None and data.time_name not in left_to_others
        time = table.columns([data.time_name])[data.time_name] if has_time else None
        return cls(table.cells, x, _crs_of_targets(data, x, crs_of(x), crs), time, columns)

    @classmethod
    def on_grid(
        cls, data: Data, spacing: Any, bounds: Any, like: Path | None, crs: str | None
    ) -> "Places":
        """A regular grid over the data, or the cells of the raster `like`."""
        if like and (spacing or bounds):
            raise click.UsageError(
                "--like gives the grid, so it does not go with --spacing or --bounds."
            )
        if like:
            return cls._like(data, like, crs)
        is_label = not data.crs and (not data.lonlat or is_geographic(crs))
        if crs and crs != data.crs and not is_label:
            raise ValueError(
                f"The fit is in {data.known_crs}, and so is its grid. For a map in {crs}, give a "
                "raster in that CRS as --like."
            )
        x = as_table(grid_over(data, spacing or None, bounds or None), data.coordinate_names)
        for axis in data.zoned_axes:
            x.isetitem(axis, x.iloc[:, axis].dt.tz_localize("UTC"))
        return cls(x := x.reset_index(drop=True), x, _crs_of_targets(data, x, None, crs))

    @classmethod
    def _like(cls, data: Data, path: Path, crs: str | None) -> "Places":
        """The cells of a raster. Those where it has no data are left blank."""
        if data.x.shape[1] != 2:
            raise ValueError(f"--like needs a fit in two coordinates, not {data.x.shape[1]}.")
        template = in_crs_units(read_raster(path))
        if (axes := horizontal_axes(template)) is None:
            raise ValueError(f"{path} does not say which of its axes is east, and which north.")
        template = template.transpose(*axes[::-1])
        x = as_table(template, axes).reset_index(drop=True)
        crs = _crs_of_targets(data, x, crs_of(template), crs)
        return cls(x, x, crs, is_wanted=template.notnull().to_numpy().ravel())

    def completed(
        self, data: Data, layers: dict[str, xr.DataArray], mask: Path | None, times: tuple[str, ...]
    ) -> "Places":
        """With the covariates of rasters, within the polygons of `mask`, and at each of `times`."""
        from_rasters = sampled(layers, self.x, self.crs)
        for name, levels in zip(data.covariate_names, data.levels, strict=True):
            if levels and name in layers:
                from_rasters[name] = _known_levels(from_rasters[name], levels)
        covariates = self.columns.get("new_covariates", self.x[[]]).join(from_rasters)
        if lacking := [name for name in data.covariate_names if name not in covariates]:
            raise ValueError(
                f"This fit needs its covariates {lacking}: give a file of targets, or --rasters."
            )
        is_wanted = np.full(len(self.x), self.is_wanted)
        if mask is not None:
            points = as_floats("x", east_first(self.x.iloc[:, :2]))
            is_wanted &= is_inside(read_shapes(mask), points, self.crs)
        if not times and data.time is not None and self.time is None:
            raise ValueError("This fit has a time: give --times, or targets that have its column.")
        columns = self.columns | {"new_covariates": covariates}
        places = replace(self, columns=columns, is_wanted=is_wanted)
        return places._at_times(data, times) if times else places

    def arguments(self, data: Data) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The complete rows, as `Fit.predict` takes them."""
        columns = self.columns | ({} if self.time is None else {"new_time": self.time})
        is_complete = pd.concat([self.x, *columns.values()], axis=1).notna().all(axis=1)
        if not (rows := is_complete & self.is_wanted).any():
            raise ValueError("No target has all that the fit needs, and lies within any mask.")
        if skipped := (~is_complete & self.is_wanted).sum():
            click.echo(f"Left {skipped} of {len(rows)} rows blank: missing values.", err=True)
        x = self.x[rows]
        if not _has_fitted_names(data, x):
            x = east_first(x).set_axis(east_first_names(data.coordinate_names), axis=1)
        # Without the fit's own CRS, --crs only labels the output.
        x.attrs = {"crs": self.crs} if data.known_crs and self.crs != data.known_crs else {}
        # Messages then count the rows of the file, and not only these.
        columns = {k: v[rows].rename_axis(FILE_ROWS) for k, v in columns.items()}
        return x.rename_axis(FILE_ROWS), columns

    def _at_times(self, data: Data, times: tuple[str, ...]) -> "Places":
        if len(times) * len(self.x) > MAX_GRID_NODES:
            raise ValueError(f"That is over {MAX_GRID_NODES:,} targets. Give fewer --times.")
        rows = np.tile(np.arange(len(self.x)), len(times))
        time = pd.Series(parsed_times(data, times).repeat(len(self.x)), name=data.time_name)

        def tiled(table: Any) -> Any:
            return table.iloc[rows].reset_index(drop=True)

        given = tiled(self.given).assign(**{data.time_name: time})
        columns = {name: tiled(values) for name, values in self.columns.items()}
        return Places(given, tiled(self.x), self.crs, time, columns, self.is_wanted[rows])


def _has_fitted_names(data: Data, x: pd.DataFrame) -> bool:
    return find_names(data.coordinate_names, list(x)) == list(data.coordinate_names)


def _crs_of_targets(data: Data, x: pd.DataFrame, own: str | None, given: str | None) -> str | None:
    check_comparable(own, data.known_crs)
    if not (own or given or data.known_crs):
        return None
    # Columns that are named as a planar fit's are what those were.
    is_planar = not data.lonlat and _has_fitted_names(data, x)
    crs, lonlat = settled(x, own or given, lonlat=False if is_planar else None)
    if lonlat:
        check_degrees(as_floats("x", east_first(x).dropna()))
    return crs or (DEGREES if lonlat and not data.lonlat else data.known_crs)


def _known_levels(column: pd.Series, levels: tuple[str, ...]) -> pd.Series:
    """A raster may well have a class, such as water, that no sample has."""
    codes = column.dropna().unique()
    if len(unseen := codes[find_levels(column.name, codes, levels) < 0]):
        listed = ", ".join(map(as_label, unseen[:10]))
        click.echo(f"No sample has {column.name} {listed}, so those places get no value.", err=True)
    return column.mask(column.isin(unseen))


def parsed_times(data: Data, times: tuple[str, ...]) -> pd.Index:
    """The command's words, as times of the fit's kind."""
    if data.time is None:
        raise ValueError("--times needs a fit that was made with --time.")
    read: Any = {NUMBERS: pd.to_numeric, DURATIONS: pd.to_timedelta}.get(data.time_kind, list)
    try:
        return as_column(new_times(data, read(list(times)), len(times)), data.time_kind)
    except ValueError as error:
        raise ValueError(f"--times must be {data.time_kind}, like the fit's: {error}") from None
