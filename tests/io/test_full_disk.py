"""A write that runs out of room names its file, and leaves the older one."""

import subprocess
import sys

import pytest

pytest.importorskip("resource")

# A limit on the size of files stands for a full disk. It would hit pytest too, hence the child.
SCRIPT = """
import resource, sys, warnings
from pathlib import Path

import geopandas, numpy as np, xarray as xr
from matplotlib.figure import Figure

from jaxspec.io import delimited, raster, vector
from jaxspec.plot.style import save

values = np.random.default_rng(0).random((30, 30))
grid = xr.Dataset({"mean": (("y", "x"), values)}, {k: np.arange(30.0) for k in "xy"})
table = grid.to_dataframe().reset_index()
points = geopandas.GeoDataFrame(
    table[["mean"]], geometry=geopandas.points_from_xy(table.x, table.y), crs=28992
)
(figure := Figure((2, 2))).figimage(values)
writers = {
    "csv": lambda path: delimited.write_csv(table, path),
    "tif": lambda path: raster.write_geotiff(grid, ("x", "y"), "EPSG:28992", path),
    "nc": lambda path: raster.write_netcdf(grid, ("x", "y"), "EPSG:28992", path),
    **dict.fromkeys(["gpkg", "geojson", "shp"], lambda path: vector.write_shapes(points, path)),
    **dict.fromkeys(["png", "pdf"], lambda path: save(figure, path)),
}
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for suffix, write in writers.items():
    (folder := Path(sys.argv[1], suffix)).mkdir()
    write(folder / f"old.{suffix}")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    size = max(map(len, before.values()))
    for name, limit in [("old", size // 3), ("old", size - 9), ("new", size - 9)]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
        try:
            with warnings.catch_warnings(record=True) as seen:
                write(path := folder / f"{name}.{suffix}")
        except OSError as error:
            assert f"Cannot write {path}" in str(error) and not seen, (error, seen)
        else:
            sys.exit(f"{path} was written in {limit} of {size} bytes.")
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        assert {path: path.read_bytes() for path in folder.iterdir()} == before, path
"""


def test_every_writer_fails_cleanly(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
