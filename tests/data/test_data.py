"""Each form that data come in has its obvious meaning, or gets an error."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxspec as js
from jaxspec.data.table import Data
from jaxspec.data.targets import locations

X, Y = np.array([[0, 5], [1, 7], [3, 6]]), np.array([2, 4, 9])
LABELLED = xr.Dataset({"a": ("site", X[:, 0]), "b": ("site", X[:, 1]), "z": ("site", Y)})
DAYS = pd.to_datetime(X[:, 0], unit="D")


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X.tolist(), Y.tolist()),
        (X.astype(np.uint8), Y[:, None]),
        (pd.DataFrame(X, dtype="Int64"), pd.DataFrame(Y)),
        (pd.DataFrame({"day": DAYS, "b": X[:, 1]}), pd.Series(Y)),
        (LABELLED[["a", "b"]], LABELLED["z"]),
    ],
)
def test_containers(x, y):
    data = Data.of(x, y)
    assert (data.x.tolist(), data.y.tolist()) == (X.tolist(), Y.tolist())


@pytest.mark.parametrize(
    "x",
    [
        DAYS,
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        [datetime.date(1970, 1, 1 + d) for d in (0, 1, 3)],
    ],
)
def test_dates_are_days(x):
    assert Data.of(x, Y).x.ravel().tolist() == [0, 1, 3]


def test_an_image_gives_its_cells_and_counts_its_gaps():
    image = xr.DataArray(
        [[1, np.nan, 3], [4, 5, 6]], {"north": [9, 8], "east": [0, 2, 4]}, name="z"
    )
    with pytest.warns(js.DataWarning, match="Dropped 1 of 6"):
        data = Data.of(image.coords, image)
    assert (data.coordinate_names, data.value_name) == (("east", "north"), "z")
    assert [image.sel(east=east, north=north) for east, north in data.x] == data.y.tolist()
    assert locations(data, image.T)[:2].tolist() == [[0, 9], [0, 8]]


def test_mesh_arrays_and_infinite_values_are_refused():
    with pytest.raises(ValueError, match="column_stack"):
        js.fit(np.meshgrid(range(4), range(4)), np.ones((4, 4)))
    with pytest.raises(ValueError, match="row 1"):
        js.fit(X, [1, np.inf, 2])


def test_an_interrupted_save_leaves_the_old_fit(tmp_path, monkeypatch, request):
    saved = request.config.rootpath / "tests/fixtures/format_1.nc"
    (tmp_path / "fit.nc").write_bytes(saved.read_bytes())

    def interrupted(path, data):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(type(tmp_path), "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        js.load(saved).save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [saved.read_bytes()]
