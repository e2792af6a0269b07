"""Every door checks a new table by the same schema."""

import geopandas as gpd
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.interop.sklearn import SpectralRegressor

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::jaxspec.DataWarning"),
]

RNG, UTM, LONG = np.random.default_rng(0), "EPSG:32631", 617700169958293503
ALL = pd.DataFrame([4e5, 5.5e6] + 1000 * RNG.random((28, 2)), columns=["x", "y"])
ALL["soil"] = np.resize(["01", "02", "03"], 28)
ALL["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(900, size=28), "D")
OLD, NEW = ALL[:24], ALL[24:].reset_index(drop=True)
Y = np.sin(OLD["x"].to_numpy() / 200) + OLD["soil"].astype(int).to_numpy() + RNG.random(24)
KERNEL = js.Terms(
    field=js.Exponential(300.0).on("x", "y"),
    soil=js.Nugget(2.0).on("soil"),
    drift=js.Exponential(400.0, 0.5).on("day"),
)
QUICK = {"kernel": "exponential", "method": "laplace", "max_draws": 20, "progress": False}


def covariance(a, b):
    days = np.subtract.outer(a["day"].to_numpy(), b["day"].to_numpy()) / np.timedelta64(1, "D")
    field = np.exp(-cdist(a[["x", "y"]], b[["x", "y"]]) / 300)
    is_same = np.equal.outer(a["soil"].to_numpy(), b["soil"].to_numpy())
    return field + 2 * is_same + 0.5 * np.exp(-np.abs(days) / 400)


EXPECTED = covariance(NEW, OLD) @ np.linalg.solve(covariance(OLD, OLD) + 0.1 * np.eye(24), Y)


def by_posterior(old, new):
    def model(data):
        noise = numpyro.sample("noise", dist.LogNormal())
        numpyro.sample("y", js.GaussianProcess(KERNEL, data, noise=noise), obs=Y)

    return js.Posterior(model, {"noise": np.full(4, 0.1)}, old).predict("y", new, num_draws=1).mean


def by_kernel(old, new):
    return KERNEL(old, new).T @ np.linalg.solve(KERNEL(old) + 0.1 * np.eye(24), Y)


DOORS = {
    "process": lambda old, new: js.GaussianProcess(KERNEL, old, noise=0.1).predict(Y, new).mean,
    "posterior": by_posterior,
    "krige": lambda old, new: js.krige(KERNEL, old, Y, new, 0.1, mean=0.0).mean,
    "kernel": by_kernel,
}


def with_ids(table, dtype):
    return table.assign(soil=(LONG + table["soil"].astype(int)).astype(dtype))


def in_zone(table, zone):
    return table.assign(day=table["day"].dt.tz_localize("UTC").dt.tz_convert(zone))


def as_points(table):
    points = gpd.points_from_xy(table["x"], table["y"], crs=UTM)
    return gpd.GeoDataFrame(table[["soil", "day"]], geometry=points)


def as_enum(table, levels):
    return pl.from_pandas(table).cast({"soil": pl.Enum(levels), "day": pl.Date})


SPELLINGS = {
    "numbers for text": (OLD, NEW.astype({"soil": float})),
    "text for numbers": (OLD.astype({"soil": int}), NEW),
    "a mixed column": (OLD.assign(soil=[1, "2", 3, "1", 2, "3"] * 4), NEW),
    "nullable types": (OLD.convert_dtypes(), NEW.astype({"soil": int}).convert_dtypes()),
    "long ids": (with_ids(OLD, "int64"), with_ids(NEW, str)),
    "enums": (as_enum(OLD, ["03", "01", "02"]), as_enum(NEW, ["02", "03", "01"])),
    "categories": (OLD.astype("category"), NEW.astype({"soil": int}).astype("category")),
    "zones": (in_zone(OLD, "Europe/Paris"), in_zone(NEW, "Asia/Tokyo")),
    "dates as text": (OLD, NEW.astype({"day": str})),
    "dicts": (OLD.to_dict("list"), {k: NEW[k].to_numpy() for k in list(NEW)[::-1]}),
    "another CRS": (as_points(OLD), as_points(NEW).to_crs(4326)),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_same_rows_in_another_form_get_the_same_values(name, door):
    assert_allclose(DOORS[door](*SPELLINGS[name]), EXPECTED, atol=1e-6)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(day=2022), "'day' holds numbers, but was fitted with dates"),
        (NEW.assign(x=NEW["day"]), "'x' holds dates, but was fitted with numbers"),
        (in_zone(NEW, "UTC"), "'day'.* time zone to both"),
        (NEW.assign(soil=["01", None, "02", " "]), "'soil', which is missing in rows 1, 3"),
        (NEW.assign(y=[1, 2, "deep", 4]), "'y' needs numbers.* row 2"),
    ],
)
def test_a_mistake_names_its_column_and_row(new, message, door):
    with pytest.raises(ValueError, match=message):
        DOORS[door](OLD, new)


@pytest.mark.parametrize("door", ["process", "posterior", "krige"])
def test_lost_labels_and_other_units_get_a_warning(door):
    with pytest.warns(js.DataWarning, match="No label in 'soil'"):
        DOORS[door](OLD, NEW.assign(soil=["clay", "sand"] * 2))
    with pytest.warns(js.DataWarning, match="far outside.*'y'.*units"):
        DOORS[door](OLD, NEW.assign(x=NEW["x"] / 1000, y=NEW["y"] / 1000))
    # One new group, and one stray target, are no cause for doubt.
    DOORS[door](OLD, NEW.assign(soil="99", x=[0.0, *NEW["x"][1:]]))


def test_a_process_that_has_lost_its_table_still_tells_text_from_numbers():
    process = jax.tree.map(lambda v: v, js.GaussianProcess(KERNEL, OLD, noise=0.1))
    assert_allclose(process.predict(Y, NEW).mean, EXPECTED, atol=1e-6)
    with pytest.raises(ValueError, match="'soil' was fitted with other kinds of label"):
        process.predict(Y, NEW.astype({"soil": int}))


def test_longitudes_are_near_in_either_convention():
    x = np.column_stack([RNG.uniform(-3, -2, 24), RNG.uniform(50, 51, 24)])
    kernel, turned = js.Chordal(js.Exponential(30.0)), x + np.array([360, 0])
    assert_allclose(js.krige(kernel, x, Y, turned).mean, Y, atol=1e-5)


def test_points_in_another_crs_are_moved_for_a_kernel_without_names():
    kernel, old, new = js.Exponential(300.0), as_points(OLD), as_points(NEW).to_crs(4326)
    matrix = np.exp(-cdist(ALL[["x", "y"]], OLD[["x", "y"]]) / 300)
    expected = matrix[24:] @ np.linalg.solve(matrix[:24] + 0.1 * np.eye(24), Y)
    assert_allclose(js.GaussianProcess(kernel, old, noise=0.1).predict(Y, new).mean, expected)
    assert_allclose(js.krige(kernel, old, Y, new, 0.1, mean=0.0).mean, expected)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    js.fit(OLD[["x", "y"]], Y, covariates=OLD[["soil", "day"]], **QUICK).save(path)
    return path


@pytest.mark.parametrize("name", ["numbers for text", "nullable types", "enums", "dicts"])
def test_a_fit_reads_the_same_rows_in_another_form(name, saved):
    fit = js.load(saved)
    found, expected = (fit.predict(new, num_draws=2).mean for new in (SPELLINGS[name][1], NEW))
    assert_allclose(found, expected)


def test_a_saved_fit_names_the_column_and_the_row_as_they_were_given(saved):
    fit, new = js.load(saved), NEW.set_axis(list("pqrs"))
    with pytest.raises(ValueError, match="'day' holds numbers, but was fitted with dates"):
        fit.predict(new.assign(day=2022))
    with pytest.raises(ValueError, match=r"'y' has NaN.* row 1 \(counting from 0; index 'q'\)"):
        fit.predict(new.assign(y=new["y"].mask(new.index == "q")))
    covariates = new[["soil", "day"]][::-1].assign(soil=["peat", "01", "01", "01"])
    with pytest.raises(ValueError, match=r"'soil' has the level 'peat'.* row 0 .*index 's'"):
        fit.predict(new, covariates)


def test_the_command_counts_the_rows_of_its_file(saved, tmp_path):
    def predicted(table):
        table.to_csv(tmp_path / "new.csv", index=False)
        words = ["predict", saved, tmp_path / "new.csv", "-o", tmp_path / "out.csv"]
        return CliRunner().invoke(main, [*map(str, words)]).stderr

    told = predicted(NEW.assign(x=[np.nan, *NEW["x"][1:]], soil=["1", "2", "peat", "3"]))
    assert "'soil' has the level 'peat', which the fit never saw, in row 2 (counting" in told
    assert "'day' holds numbers" in predicted(NEW.assign(day=2022))


def test_targets_in_other_units_get_a_warning_from_every_function(saved):
    fit, x, far = js.load(saved), OLD[["x", "y"]], NEW.assign(x=NEW["x"] / 1000)
    kernel, regressor = js.Exponential(300.0), SpectralRegressor(auto=False, options=QUICK)
    both = js.Coregional(kernel, np.eye(2))
    for call in [
        lambda: fit.predict(far, num_draws=2),
        lambda: js.GaussianProcess(kernel, x.to_numpy(), noise=0.1).predict(Y, far[["x", "y"]]),
        lambda: js.simulate(kernel, far, given=(x, Y)),
        lambda: js.cokrige(both, x, np.column_stack([Y, Y**2]), far),
        lambda: regressor.fit(x, Y).predict(far[["x", "y"]]),
    ]:
        with pytest.warns(js.DataWarning, match="far outside.*units") as told:
            call()
        assert [each.category for each in told].count(js.DataWarning) == 1


def test_a_terms_figure_keeps_long_ids_apart():
    def curve(table):
        def model(data):
            own = js.Nugget(numpyro.sample("variance", dist.LogNormal())).on("soil")
            kernel = js.Terms(curves=js.Exponential(300.0).on("x") * own)
            numpyro.sample("y", js.GaussianProcess(kernel, data, noise=0.1), obs=Y)

        posterior = js.Posterior(model, {"variance": np.ones(4)}, table[["x", "soil"]])
        return js.plot.terms(posterior).axes[0].lines[0].get_ydata()

    assert_allclose(curve(with_ids(OLD, "int64")), curve(OLD))
