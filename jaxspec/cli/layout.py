"""How results at some places are laid out in each kind of file."""

from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats
from jaxspec.cli.options import SHAPES, format_of
from jaxspec.cli.targets import Places
from jaxspec.data.crs import is_geographic
from jaxspec.data.labels import east_first
from jaxspec.data.times import NUMBERS, as_kind, kind_of
from jaxspec.io import raster, vector
from jaxspec.io.extras import geo_library
from jaxspec.io.writing import write_csv
from jaxspec.space.lattice import Lattice
from jaxspec.space.sphere import unwrapped

MAP_FORMATS = "CSV", "netCDF", "GeoTIFF", *SHAPES


def writer(places: Places, path: Path) -> Callable[[pd.DataFrame], None]:
    """What writes results, indexed as the places are. Any reason not to is raised now."""
    kind, x, crs = format_of(path), east_first(places.x), places.crs
    is_plane = x.shape[1] == 2 and all(kind_of(column) == NUMBERS for _, column in x.items())
    axes = tuple(x.columns) if is_plane else ()
    if kind in (None, "CSV"):
        return lambda results: write_csv(beside(places.given, results), path)
    if kind in SHAPES:
        vector.check_output(path, crs)
        if x.shape[1] < 2:
            raise ValueError(f"A {kind} needs places in two coordinates. Write CSV or netCDF.")
        return lambda results: vector.write_shapes(
            vector.as_points(beside(places.given, results), x.iloc[:, 0], x.iloc[:, 1], crs).loc[
                results.index
            ],
            path,
        )
    grid = _grid(x.dropna(), places.time, is_plane and is_geographic(crs))
    if kind == "netCDF":
        return lambda results: raster.write_netcdf(_dataset(places, results, grid), axes, crs, path)
    geo_library("rioxarray", f"Writing {path}")
    if grid is None or not is_plane or min(grid[0].sizes[name] for name in axes) < 2:
        raise ValueError(
            "A GeoTIFF needs targets on a regular grid in the plane. Write .nc or .csv."
        )
    return lambda results: raster.write_geotiff(_dataset(places, results, grid), axes, crs, path)


def beside(given: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    renamed = {name: f"input_{name}" for name in results if name in given.columns}
    if renamed:
        click.echo(f"Renamed input columns that the results need: {renamed}.", err=True)
    return pd.concat([given.rename(columns=renamed), results], axis=1)


def _grid(
    x: pd.DataFrame, time: pd.Series | None, is_lonlat: bool
) -> tuple[xr.Coordinates, pd.DataFrame] | None:
    """The grid that the places lie on, with time and then the last coordinate first; and nodes."""
    x = x if time is None else x[time[x.index].notna()]
    values = as_floats("x", x)
    if (
        is_lonlat
        and np.ptp((across := unwrapped(values, values))[:, 0]) < np.ptp(values[:, 0]) - 1e-6
    ):
        values = across + np.array([360, 0]) * (across[:, 0].min() < -180)
    if (lattice := Lattice.of(values)) is None:
        return None
    nodes, axes = pd.DataFrame(lattice.locate(values)[0][:, ::-1], x.index), {}
    if time is not None:
        axes[str(time.name)], steps = np.unique(time[x.index].values, return_inverse=True)
        nodes.insert(0, "time", steps)
    for k, name in reversed(list(enumerate(x))):
        count = nodes[x.shape[1] - 1 - k].max() + 1
        axes[name] = as_kind(
            lattice.origin[k] + lattice.step[k] * np.arange(count), kind_of(x[name])
        )
    return None if nodes.duplicated().any() else (xr.Coordinates(axes), nodes)


def _dataset(
    places: Places, results: pd.DataFrame, grid: tuple[xr.Coordinates, pd.DataFrame] | None
) -> xr.Dataset:
    if grid is None:
        labels = pd.concat([places.x, places.time], axis=1).loc[results.index]
        coords = {name: ("target", np.asarray(values.values)) for name, values in labels.items()}
        return xr.Dataset({name: ("target", v.to_numpy()) for name, v in results.items()}, coords)
    axes, nodes = grid
    cells = np.full((results.shape[1], *axes.sizes.values()), np.nan)
    cells[:, *nodes.loc[results.index].to_numpy().T] = results.to_numpy(float).T
    return xr.Dataset(
        {name: (tuple(axes.sizes), v) for name, v in zip(results, cells, strict=True)}, axes
    )
