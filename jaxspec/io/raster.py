"""Rasters: reading one band, and writing maps as GeoTIFF or as netCDF by the CF conventions."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import xarray as xr

from jaxspec.io.atomic import replacing
from jaxspec.io.options import check_size, geo_library, reading

# GDAL opens many other formats, some of which point to other files or hosts.
_DRIVERS = ["GTiff", "AAIGrid", "HFA"]


def read_raster(path: Path) -> xr.DataArray:
    """Its one band, with NaN where it has no data."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    # Libraries would read a meaning into a relative path that begins with "~" or "zip:".
    path = path.absolute()
    if path.suffix.lower() in (".nc", ".nc4", ".cdf"):
        return _read_netcdf(path)
    rasterio = geo_library("rasterio", f"Reading {path}")
    with (
        reading(path, "a raster", rasterio.errors.RasterioError),
        # Without this, GDAL reads an ESRI grid's text as float32.
        rasterio.Env(AAIGRID_DATATYPE="Float64"),
        rasterio.io.DatasetReader(path, driver=_DRIVERS) as file,
    ):
        check_size(path, file.width * file.height, "cells")
        if file.driver == "AAIGrid":
            _check_esri_header(path)
        if file.count != 1 or file.transform.is_identity:
            raise ValueError(f"{path} must have one band, and a place.")
        if file.transform.b or file.transform.d:
            raise ValueError(f"{path} is rotated. Turn it north up first, as gdalwarp does.")
        bands = geo_library("rioxarray", f"Reading {path}").open_rasterio(file, mask_and_scale=True)
        return bands.isel({bands.dims[0]: 0}, drop=True).load()


def _read_netcdf(path: Path) -> xr.DataArray:
    """GDAL would lose the axes' names, which say which is east and whether it is in degrees."""
    with xr.open_dataset(path, decode_coords="all") as file:
        layers = [layer.squeeze(drop=True) for layer in file.data_vars.values() if layer.ndim]
        if len(layers) != 1 or layers[0].ndim != 2 or len(layers[0].indexes) != 2:
            raise ValueError(f"{path} must have one band, and a place.")
        check_size(path, layers[0].size, "cells")
        return layers[0].load()


def _check_esri_header(path: Path) -> None:
    """Without both corners, or both centres, GDAL would put the grid at the origin."""
    with path.open("rb") as file:
        kinds = re.findall(rb"[xy]ll(corner|center)", file.read(1000).lower())
    if len(kinds) != 2 or kinds[0] != kinds[1]:
        raise ValueError(f"{path} needs xllcorner and yllcorner, or xllcenter and yllcenter.")


def write_netcdf(dataset: xr.Dataset, axes: tuple[str, ...], crs: str | None, path: Path) -> None:
    """`axes` name the east and north coordinates, if the dataset has them."""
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
    with replacing(path) as scratch:
        # HDF5 crashes if the disk fills, so it works in memory.
        scratch.write_bytes(dataset.to_netcdf(engine="h5netcdf"))


def write_geotiff(dataset: xr.Dataset, axes: tuple[str, ...], crs: str | None, path: Path) -> None:
    """A band for each variable and time. `axes` are east and north, and rise in even steps."""
    rioxarray = geo_library("rioxarray", f"Writing {path}")
    cube = dataset.to_dataarray().rename(dict(zip(axes, "xy", strict=True)))
    cube = cube.stack(band=[dim for dim in cube.dims if dim not in ("x", "y")]).astype(float)
    names = tuple(cube.get_index("band").to_frame().astype(str).agg(" ".join, axis=1))
    image = cube.reset_index("band", drop=True).transpose("band", "y", "x")[:, ::-1]
    image = image.assign_attrs(long_name=names).rio.write_nodata(np.nan)
    with replacing(path) as scratch:
        (image.rio.write_crs(crs) if crs else image).rio.to_raster(scratch, driver="GTiff")
        # GDAL may report success when the disk is full, so the file is read back.
        with rioxarray.open_rasterio(scratch) as written:
            if not np.array_equal(written, image, equal_nan=True) or (crs and not written.rio.crs):
                raise OSError("the file came out incomplete")
