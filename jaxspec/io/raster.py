"""Rasters: reading one band, and writing maps as GeoTIFF or as netCDF by the CF conventions."""

import importlib.util
from pathlib import Path

import numpy as np
import xarray as xr

from jaxspec.io.atomic import PathLike, replacing
from jaxspec.io.extras import geo_library
from jaxspec.io.options import MAX_CELLS, check_size

# GDAL opens much else, some of which points to other files or hosts.
_DRIVERS = ["GTiff", "AAIGrid", "netCDF", "HFA"]


def read_raster(path: Path) -> xr.DataArray:
    """Its one band, on the axes `y` and `x`, with NaN where it has no data."""
    rioxarray, rasterio = (
        geo_library(name, f"Reading {path}") for name in ("rioxarray", "rasterio")
    )
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    with rasterio.Env(), rasterio.io.DatasetReader(path, driver=_DRIVERS) as file:
        check_size(path, file.width * file.height, MAX_CELLS, "cells")
        if file.count != 1 or not file.transform.is_rectilinear or file.transform.is_identity:
            raise ValueError(f"{path} must have one band, and a place, and not be rotated.")
        return rioxarray.open_rasterio(file, mask_and_scale=True).squeeze(drop=True).load()


def write_netcdf(
    dataset: xr.Dataset, axes: tuple[str, ...], crs: str | None, path: PathLike
) -> None:
    """`axes` are east and north, if it has them."""
    dataset = dataset.assign_attrs(Conventions="CF-1.8", **{"crs": crs} if crs else {})
    described = [{"axis": "X"}, {"axis": "Y"}]
    if crs and len(axes) == 2 and importlib.util.find_spec("pyproj"):
        system = geo_library("pyproj", "A CRS").CRS(crs)
        described = sorted(system.cs_to_cf()[:2], key=lambda attrs: attrs["axis"])
        dataset = dataset.assign_coords(spatial_ref=((), 0, system.to_cf()))
        for variable in dataset.data_vars.values():
            variable.attrs["grid_mapping"] = "spatial_ref"
    for name, attrs in zip(axes, described, strict=False):
        dataset[name].attrs |= attrs
    # To HDF5, a slash means a group.
    names = {name: str(name).replace("/", "_") for name in dataset.variables if "/" in str(name)}
    with replacing(path) as scratch:
        dataset.rename(names).to_netcdf(scratch, engine="h5netcdf")


def write_geotiff(
    dataset: xr.Dataset, axes: tuple[str, ...], crs: str | None, path: PathLike
) -> None:
    """A band for each variable, and time, on the evenly spaced, rising `axes`: east, then north."""
    rasterio = geo_library("rasterio", f"Writing {path}")
    east, north = (dataset[name].to_numpy() for name in axes)
    width, height = np.ptp(east) / (len(east) - 1), np.ptp(north) / (len(north) - 1)
    transform = rasterio.Affine(width, 0, east[0] - width / 2, 0, -height, north[-1] + height / 2)
    cube = dataset.to_dataarray().transpose("variable", ..., *axes[::-1])
    times = [f" {time}" for dim in cube.dims[1:-2] for time in cube.get_index(dim).astype(str)] or [
        ""
    ]
    bands = cube.to_numpy().reshape(-1, len(north), len(east))[:, ::-1]
    layout = {"count": len(bands), "height": len(north), "width": len(east), "dtype": "float64"}
    place = {"transform": transform, "crs": crs, "nodata": np.nan}
    with (
        replacing(path) as scratch,
        rasterio.open(scratch, "w", "GTiff", **layout, **place) as file,
    ):
        file.write(bands)
        file.descriptions = tuple(f"{name}{time}" for name in dataset.data_vars for time in times)
