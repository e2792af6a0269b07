"""Where `jaxspec predict` predicts, and how its results are laid out in each kind of file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.cli.samples import open_table
from jaxspec.data.frames import as_table
from jaxspec.data.times import as_datetimes
from jaxspec.io import writing
from jaxspec.numerics.checks import as_floats
from jaxspec.numerics.lattice import Lattice
from jaxspec.workflow.result import Fit


@dataclass(frozen=True)
class Places:
    """All the input's columns, and the locations and covariates of its complete rows."""

    given: pd.DataFrame
    x: pd.DataFrame
    covariates: pd.DataFrame | None
    measures: dict[str, pd.Series]

    @classmethod
    def read(
        cls, fit: Fit, path: Path, reading: dict[str, Any], measures: dict[str, str]
    ) -> "Places":
        table, data = open_table(path, reading), fit.data
        pairs = zip(data.covariate_names, data.levels, strict=True)
        x = table.columns(data.coordinate_names)
        covariates = table.columns(data.covariate_names, [name for name, levels in pairs if levels])
        counts = table.columns(list(measures.values()))
        complete = pd.concat([x, covariates, counts], axis=1).notna().all(axis=1)
        if not complete.any():
            raise ValueError(f"No row of {path} has all of {[*x, *covariates, *counts]}.")
        if skipped := (~complete).sum():
            click.echo(f"Left {skipped} of {len(x)} rows blank: missing values.", err=True)
        return cls(
            table.cells,
            x[complete],
            covariates[complete],
            {k: counts[name][complete] for k, name in measures.items()},
        )

    @classmethod
    def on_grid(cls, fit: Fit, spacing: tuple[float, ...], bounds: tuple[float, ...]) -> "Places":
        if names := fit.data.covariate_names:
            raise ValueError(
                f"This fit needs its covariates {list(names)}: give a file of targets."
            )
        x = as_table(fit.grid(spacing or None, bounds or None), fit.data.coordinate_names)
        return cls(x, x, None, {})

    def writer(self, path: Path, crs: str | None) -> Callable[[dict[str, Any]], None]:
        """What writes columns of results to `path`. Any reason not to is raised now."""
        suffix, axes = path.suffix.lower(), tuple(self.x.columns)
        if suffix in (".xls", ".xlsx", ".parquet", ".png", ".pdf", ".svg", ".html"):
            raise ValueError(
                f"The output can be CSV, netCDF (.nc) or GeoTIFF (.tif), not {suffix}."
            )
        if suffix not in writing.NETCDF + writing.GEOTIFF:
            return lambda columns: writing.write_csv(self._table(columns), path)
        raster = self._raster()
        if suffix in writing.NETCDF:
            attrs = {"crs": crs} if crs else {}
            return lambda c: writing.write_netcdf(
                self._dataset(c, raster).assign_attrs(attrs), path
            )
        writing.check_geotiff(path, crs)
        is_plane = len(axes) == 2 and all(kind.kind == "f" for kind in self.x.dtypes)
        if raster is None or not is_plane or min(raster[0].sizes.values()) < 2:
            raise ValueError(
                "A GeoTIFF needs targets on a regular grid in the plane. Write .nc or .csv."
            )
        return lambda c: writing.write_geotiff(
            self._dataset(c, raster), (axes[0], axes[1]), crs, path
        )

    def _table(self, columns: dict[str, Any]) -> pd.DataFrame:
        renamed = {name: f"input_{name}" for name in columns if name in self.given.columns}
        if renamed:
            click.echo(f"Renamed input columns that the results need: {renamed}.", err=True)
        results = pd.DataFrame({name: np.asarray(v) for name, v in columns.items()}, self.x.index)
        return pd.concat([self.given.rename(columns=renamed), results], axis=1)

    def _raster(self) -> tuple[xr.Coordinates, np.ndarray] | None:
        """The grid that the locations lie on, last coordinate first, and each one's node."""
        x = as_floats("x", self.x)
        if (lattice := Lattice.of(x)) is None:
            return None
        nodes, axes = lattice.locate(x)[0], {}
        for k, name in reversed(list(enumerate(self.x))):
            axis = lattice.origin[k] + lattice.step[k] * np.arange(nodes[:, k].max() + 1)
            axes[name] = as_datetimes(axis) if self.x[name].dtype.kind == "M" else axis
        is_distinct = len(np.unique(nodes, axis=0)) == len(nodes)
        return (xr.Coordinates(axes), nodes[:, ::-1]) if is_distinct else None

    def _dataset(self, columns: dict[str, Any], raster: Any) -> xr.Dataset:
        if raster is None:
            coords = {name: ("target", values.to_numpy()) for name, values in self.x.items()}
            return xr.Dataset({n: ("target", np.asarray(v)) for n, v in columns.items()}, coords)
        coords, nodes = raster
        cells = np.full((len(columns), *coords.sizes.values()), np.nan)
        cells[:, *nodes.T] = list(columns.values())
        return xr.Dataset(
            {n: (tuple(coords.sizes), v) for n, v in zip(columns, cells, strict=True)}, coords
        )
