"""However labelled inputs are shuffled, every entry point gives the same answer, or an error."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxspec as js
from jaxspec.data.table import Data
from jaxspec.data.targets import NewData, locations

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG, KERNEL = np.random.default_rng(0), js.Exponential(0.5)
TABLE = pd.DataFrame(RNG.random((18, 6)), [f"s{i}" for i in range(18)], [*"xyzw", "depth", "error"])
TABLE["soil"] = pd.Categorical(np.resize([1, 2, 3], 18))
OLD, NEW = TABLE[:14], TABLE[14:]
SAVED = Path(__file__).parents[1] / "fixtures/format_1.nc"
TERMS = ["depth", "soil"]


def entry_points(rows, columns):
    """`rows` shuffles a table's rows, and `columns` its columns. The locations lead."""
    x, new = OLD[["x", "y"]], columns(NEW[["x", "y"]])
    y, terms, new_terms = rows(OLD["z"]), rows(OLD[TERMS]), rows(columns(NEW[TERMS]))
    process = js.GaussianProcess(KERNEL, x, rows(OLD["depth"]), rows(OLD["error"]))
    data = Data.of(
        x, y, terms, rows(OLD["error"]), time=rows(OLD["depth"]), secondary=rows(OLD[["w"]])
    )
    asked = NewData.of(data, new, new_terms, rows(NEW["depth"]), known_noise=rows(NEW["error"]))
    kriged = js.krige(KERNEL, x, y, new, 0.1, terms, new_terms)
    both = js.Coregional(KERNEL, [[1, 0.5], [0.5, 1]])
    return [
        *(data.y, data.covariates, data.known_noise, data.time, data.secondary),
        *(asked.x, asked.time, asked.covariates, asked.measures["known_noise"]),
        js.scores(kriged, rows(NEW["z"])).loc[NEW.index].astype(float),
        js.cokrige(both, x, rows(columns(OLD[["z", "w"]])), new, variable="w").mean,
        js.cross_validate(
            KERNEL, x, y, rows(OLD["error"]), terms, folds=rows(OLD["depth"].rank() % 7)
        ).mean,
        js.simulate(KERNEL, new, given=(x, y, terms), new_covariates=new_terms),
        js.variogram(x, y, 3, covariates=terms).semivariance,
        js.variogram_cloud(x, y).semivariance,
        js.cross_variogram(x, y, rows(OLD["w"]), 3).semivariance,
        process.log_prob(y),
        process.predict(y, new, new_mean=0.0, new_noise=0.0).mean,
        KERNEL(x, new),
    ]


def same(table):
    return table


@given(st.integers(0, 2**31))
def test_rows_and_columns_in_any_order(seed):
    rng = np.random.default_rng(seed)
    found = entry_points(
        lambda t: t.sample(frac=1, random_state=rng),
        lambda t: t.sample(frac=1, axis=1, random_state=rng),
    )
    for ours, expected in zip(found, entry_points(same, same), strict=True):
        assert_allclose(ours, expected, atol=1e-9)


def test_categories_are_levels_in_kriging():
    levels = [np.column_stack([t["soil"] == 2, t["soil"] == 3]) for t in (OLD, NEW)]
    given = KERNEL, OLD[["x", "y"]], OLD["z"], NEW, 0.1
    assert_allclose(js.krige(*given, OLD["soil"], NEW["soil"]).mean, js.krige(*given, *levels).mean)


@pytest.fixture(scope="module")
def fit():
    return js.load(SAVED)


@given(
    flips=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])), order=st.permutations("xy")
)
def test_grids_in_any_order_and_direction(fit, flips, order):
    grid = fit.grid(1, [0, 3, 0, 2])
    height = (10 * grid["y"] + grid["x"]).rename("height")
    turned = height[:: flips[0], :: flips[1]].transpose(*order)
    expected = fit.predict(grid, num_draws=1).to_xarray(grid)
    for targets, shape in [(turned, grid), (grid, turned)]:
        found = fit.predict(targets, num_draws=1).to_xarray(shape)
        assert_allclose(found["mean"].transpose("y", "x").sortby(["y", "x"]), expected["mean"])

    sites = pd.DataFrame({"x": [0.2, 2.9, 1.4], "y": [1.6, 0.1, 1.0]})
    data = Data.of(sites, [1, 2, 3], turned)
    assert data.covariates.ravel().tolist() == [20, 3, 11]
    assert (
        NewData.of(data, grid, turned.to_dataset()).covariates.ravel().tolist()
        == height.values.ravel().tolist()
    )


@given(st.sampled_from(["s", "ms", "us", "ns"]), st.sampled_from(["s", "ms", "us", "ns"]))
def test_times_in_any_unit(first, second):
    hours = pd.Series(np.arange(6).astype("timedelta64[h]"))
    for times in (hours, pd.Timestamp("2024-01-01") + hours):
        data = Data.of(times.dt.as_unit(first), np.arange(6))
        for spelled in (
            times.dt.as_unit(second),
            list(times),
            pl.from_pandas(times.dt.as_unit("ms")),
        ):
            assert_allclose(locations(data, spelled), data.x)
        assert_allclose(np.diff(data.x[:, 0]), 1 / 24)


def test_bare_numbers_for_dates_must_be_plainly_days():
    short, long = (
        Data.of(pd.date_range(start, "2024-01-06", periods=6), np.arange(6))
        for start in ("2024-01-01", "1958-01-01")
    )
    assert locations(short, [19_725.5]).tolist() == [[19_725.5]]
    # As a count of days, the year 2024 is in 1975.
    for data in (short, long):
        with pytest.raises(ValueError, match="holds numbers, but was fitted with dates"):
            locations(data, [2024.01])


def test_names_that_contradict_are_matched_or_refused():
    data = Data.of(
        pl.from_pandas(OLD[["x", "y"]]), OLD["z"].to_numpy(), pl.from_pandas(OLD[["depth"]])
    )
    assert_allclose(locations(data, NEW[["y", "x"]].rename(columns=str.upper)), NEW[["x", "y"]])
    with pytest.warns(js.DataWarning, match="'east', 'y'"):
        assert_allclose(
            locations(data, NEW[["y", "x"]].rename(columns={"x": "east"})), NEW[["x", "y"]]
        )
    with pytest.raises(ValueError, match="needs the columns"):
        locations(data, NEW[["y", "w"]])
    with pytest.warns(js.DataWarning, match="by position"):
        NewData.of(data, NEW, NEW[["w"]])
    with pytest.raises(ValueError, match="index of y is not"):
        Data.of(TABLE[:4][["x", "y"]], NEW["z"])
    with pytest.raises(ValueError, match="different orders"):
        Data.of(OLD[["x", "y"]].to_numpy(), OLD["z"], OLD["depth"][::-1])


def test_latitude_first_and_labelled_sites():
    table = OLD.rename(columns={"x": "lon", "y": "lat"})
    assert_allclose(Data.of(table[["lat", "lon"]], table["z"], lonlat=True).x, OLD[["x", "y"]])
    sites = xr.Dataset.from_dataframe(OLD[["x", "y", "z"]])
    assert_allclose(Data.of(sites[["x", "y"]], sites["z"][::-1]).y, OLD["z"])
