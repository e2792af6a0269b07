"""How results at some places are laid out in each kind of file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats
from jaxspec.cli.options import SHAPES, format_of
from jaxspec.cli.places import Places
from jaxspec.data.crs import is_geographic
from jaxspec.data.labels import east_first
from jaxspec.data.times import NUMBERS, as_kind, kind_of
from jaxspec.io import raster, vector
from jaxspec.io.delimited import write_csv
from jaxspec.io.labels import free_names
from jaxspec.io.options import geo_library
from jaxspec.space.lattice import Lattice
from jaxspec.space.sphere import unwrapped

MAP_FORMATS = "CSV", "netCDF", "GeoTIFF", *SHAPES
_FORBIDDEN = re.compile(r"[/\0-\x1f]|^\.$")


class _Grid(NamedTuple):
    """The values along each coordinate and then time, and each place's position along them."""

    axes: list[Any]
    nodes: pd.DataFrame


def writer(places: Places, path: Path) -> Callable[[pd.DataFrame], None]:
    """What writes results, indexed as the places are. Any reason not to is raised now."""
    kind, x, crs = format_of(path), east_first(places.x), places.crs
    is_plane = x.shape[1] == 2 and all(kind_of(column) == NUMBERS for _, column in x.items())
    if kind in (None, "CSV"):
        return lambda results: write_csv(beside(places.given, results), path)
    if kind in SHAPES:
        vector.check_output(path, crs)
        if x.shape[1] < 2:
            raise ValueError(f"A {kind} needs places in two coordinates. Write CSV or netCDF.")
        return lambda results: vector.write_shapes(_points(places, results), path)
    grid = _grid(x.dropna(), places.time, is_plane and is_geographic(crs))
    labels = pd.concat([x, places.time], axis=1)
    if kind == "netCDF":

        def write_netcdf(results: pd.DataFrame) -> None:
            # netCDF has one set of names for axes and results, and forbids some characters.
            names = [_FORBIDDEN.sub("_", str(name)) for name in labels]
            names = free_names(names, ["target", "spatial_ref", *results])
            dataset = _dataset(labels.set_axis(names, axis=1), results, grid)
            raster.write_netcdf(dataset, tuple(names[:2]) if is_plane else (), crs, path)

        return write_netcdf
    geo_library("rioxarray", f"Writing {path}")
    if grid is None or not is_plane or min(map(len, grid.axes[:2])) < 2:
        raise ValueError(
            "A GeoTIFF needs targets on a regular grid in the plane. Write .nc or .csv."
        )
    labels.columns = names = ("x", "y", "time")[: labels.shape[1]]
    return lambda results: raster.write_geotiff(
        _dataset(labels, results, grid), names[:2], crs, path
    )


def beside(given: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The input's columns, under names that the results leave free, and then the results."""
    taken = [name.lower() for name in map(str, [*given, *results])]
    renamed = {name: free_names([name], taken)[0] for name in results if name in given.columns}
    if renamed:
        click.echo(f"Renamed input columns that the results need: {renamed}.", err=True)
    return pd.concat([given.rename(columns=renamed), results], axis=1)


def _points(places: Places, results: pd.DataFrame) -> Any:
    geopandas = geo_library("geopandas", "Writing points")
    x, table = east_first(places.x), beside(places.given, results)
    table.columns = free_names(table.columns, ["geometry"])
    points = geopandas.points_from_xy(x.iloc[:, 0], x.iloc[:, 1], crs=places.crs)
    return geopandas.GeoDataFrame(table, geometry=points).loc[results.index]


def _grid(x: pd.DataFrame, time: pd.Series | None, is_lonlat: bool) -> _Grid | None:
    """The grid that the places lie on, if there is one."""
    x = x if time is None else x[time[x.index].notna()]
    values = as_floats("x", x)
    if (
        is_lonlat
        and np.ptp((across := unwrapped(values, values))[:, 0]) < np.ptp(values[:, 0]) - 1e-6
    ):
        values = across + np.array([360, 0]) * (across[:, 0].min() < -180)
    if (lattice := Lattice.of(values)) is None:
        return None
    nodes, axes = pd.DataFrame(lattice.locate(values)[0], x.index), []
    for k, (_, column) in enumerate(x.items()):
        steps = np.arange(nodes[k].max() + 1)
        axes.append(as_kind(lattice.origin[k] + lattice.step[k] * steps, kind_of(column)))
    if time is not None:
        times, nodes["time"] = np.unique(time[x.index].values, return_inverse=True)
        axes.append(times)
    return None if nodes.duplicated().any() else _Grid(axes, nodes)


def _dataset(labels: pd.DataFrame, results: pd.DataFrame, grid: _Grid | None) -> xr.Dataset:
    """`labels` are the coordinates and any time. On a grid, the last is the first dimension."""
    if grid is None:
        coords = {k: ("target", np.asarray(v.values)) for k, v in labels.loc[results.index].items()}
        return xr.Dataset({name: ("target", v.to_numpy()) for name, v in results.items()}, coords)
    axes = dict(zip(labels.columns[::-1], grid.axes[::-1], strict=True))
    cells = np.full((results.shape[1], *map(len, axes.values())), np.nan)
    cells[:, *grid.nodes.loc[results.index].to_numpy().T[::-1]] = results.to_numpy(float).T
    return xr.Dataset({k: (tuple(axes), v) for k, v in zip(results, cells, strict=True)}, axes)
