"""What follows a fit, against the closed forms of a Gaussian model."""

import re

import geopandas as gpd
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.posterior import totals
from jaxspec.posterior.description import departure

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG = np.random.default_rng(0)
ALL = pd.DataFrame(RNG.random((32, 3)) * [1, 2, 1], columns=["x", "y", "depth"])
ALL = ALL.assign(vessel=np.resize(list("abc"), 32), year=np.arange(32) % 4, area=RNG.random(32))
N, NOISE = 24, 0.2
TABLE, NEW = ALL[:N], ALL[N:]
FIELD = np.exp(-cdist(ALL[["x", "y"]], ALL[["x", "y"]]) / 0.5)
WHOLE = FIELD + 0.5 * (ALL[["vessel"]].to_numpy() == ALL["vessel"].to_numpy())
OWN, DEPTH = WHOLE[:N, :N] + NOISE * np.eye(N), ALL["depth"].to_numpy()
Y = RNG.multivariate_normal(DEPTH[:N], OWN)
# The slope is the one parameter. Its prior is standard normal, so its posterior is normal.
PRECISION = 1 + DEPTH[:N] @ np.linalg.solve(OWN, DEPTH[:N])
SLOPES = RNG.normal(DEPTH[:N] @ np.linalg.solve(OWN, Y) / PRECISION, PRECISION**-0.5, 2000)
WITH_SLOPE = WHOLE + np.outer(DEPTH, DEPTH)


def model(data, y, noise=NOISE, sites=("y",)):
    mean = numpyro.sample("slope", dist.Normal()) * data["depth"].to_numpy()
    terms = js.Terms(field=js.Exponential(0.5).on("x", "y"), vessel=js.Nugget(0.5).on("vessel"))
    for site in sites:
        numpyro.sample(site, js.GaussianProcess(terms, data, mean, noise), obs=y)


@pytest.fixture(scope="module")
def posterior():
    return js.Posterior(model, {"slope": SLOPES}, TABLE, Y)


def kriged(slope, covariance):
    """The mean and the covariance at the new rows of a part of the field, with the slope's."""
    gain = np.linalg.solve(OWN, covariance[:N, N:]).T
    mean = slope * DEPTH[N:] + gain @ (Y - slope * DEPTH[:N])
    return mean, covariance[N:, N:] - gain @ covariance[:N, N:]


@pytest.mark.parametrize(("without", "kept"), [("vessel", FIELD), (["field", "vessel"], 0 * FIELD)])
def test_without_terms_the_mean_and_the_noise_stay(posterior, without, kept):
    mean, covariance = kriged(SLOPES[0], kept)
    new, sd = NEW.drop(columns="vessel"), np.sqrt(covariance.diagonal() + NOISE)
    found = posterior.predict("y", new, without=without, num_draws=1)
    assert_allclose([found.mean, found.sd], [mean, sd], atol=1e-6)
    drawn = posterior.simulate("y", new, without=without, num_draws=1600, among=1)
    assert_allclose((drawn.mean(0) - mean) / sd, 0, atol=0.1)
    assert_allclose(drawn.std(0), sd, rtol=0.08)


def test_a_total_is_joint_over_the_field_and_the_parameters(posterior, monkeypatch):
    monkeypatch.setattr(totals, "_VALUES_HELD", 8 * 1000)
    found = posterior.total("y", NEW, "area", by="year", level=0.8, num_draws=1600, among=16)
    slopes = SLOPES[np.linspace(0, 1999, 16).round().astype(int)]
    weights = (NEW["year"].to_numpy() == np.arange(4)[:, None]) * NEW["area"].to_numpy()
    means = np.array([weights @ kriged(slope, WHOLE)[0] for slope in slopes])
    sd = np.sqrt((weights @ kriged(0, WHOLE)[1] @ weights.T).diagonal())
    assert (found.index.name, found.index.tolist()) == ("year", [0, 1, 2, 3])
    assert_allclose((found["mean"] - means.mean(0)) / sd, 0, atol=0.1)
    assert_allclose(found["sd"], np.hypot(sd, means.std(0)), rtol=0.08)
    for name, chance in {"lower": 0.1, "median": 0.5, "upper": 0.9}.items():
        assert_allclose(stats.norm.cdf(found[name], means, sd).mean(0), chance, atol=0.045)


def test_sites_multiply_with_the_same_parameters_and_their_own_fields(monkeypatch):
    monkeypatch.setattr(totals, "_VALUES_HELD", 8 * 600)
    both = js.Posterior(model, {"slope": np.array([-9.0, 9.0])}, TABLE, Y, sites=("a", "b"))
    found = both.total(["a", "b"], NEW, num_draws=2000).iloc[0]
    # Shared fields would add their variance, and slopes that differed would lose theirs.
    expected = np.mean([np.square(kriged(slope, WHOLE)[0]).sum() for slope in (-9, 9)])
    assert abs(found["mean"] - expected) < 4 * found["sd"] / 2000**0.5 < kriged(0, WHOLE)[1].trace()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "season"}, "by names the column 'season'"),
        ({"weights": [1.0, 2.0]}, "one value for each of the 8 rows"),
        ({"by": NEW["year"].where(NEW["year"] > 0)}, "by is missing in rows 0, 4"),
        ({"without": ["boat"]}, "no term"),
    ],
)
def test_a_total_refuses(posterior, options, message):
    with pytest.raises(ValueError, match=message):
        posterior.total("y", NEW, **options)


def log_density(rows, noise=NOISE):
    """Of some of the values, with the slope integrated out, as a new fit would have it."""
    covariance = (WITH_SLOPE[:N, :N] + noise * np.eye(N))[rows][:, rows]
    return stats.multivariate_normal(cov=covariance).logpdf(Y[rows])


@pytest.mark.parametrize("future", [False, True])
def test_folds_score_as_new_fits_would_within_their_error(posterior, future):
    year, parts = TABLE["year"], np.split(np.arange(2000), 5)
    found = [posterior.cross_validate("y", "year", future=future, num_draws=k) for k in parts]
    assert (found[0].index.tolist(), found[0]["size"].iloc[0]) == ([0, 1, 2, 3][future:], 6)
    pairs = [(year <= k, year < k) if future else (year >= 0, year != k) for k in found[0].index]
    expected = [log_density(both) - log_density(rest) for both, rest in pairs]
    misses = np.array([(each["elpd"] - expected) / each["error"] for each in found])
    assert 0.5 < np.mean(misses**2) ** 0.5 < 2


def test_folds_of_independent_values():
    def plain(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal()), 1.0), obs=y)

    levels = np.random.default_rng(0).normal(Y.sum() / (N + 1), (N + 1) ** -0.5, 400)
    found = js.Posterior(plain, {"level": levels}, Y).cross_validate("y", np.arange(N) // 3)
    joint = [stats.multivariate_normal(cov=np.eye(size) + 1) for size in (N, N - 3)]
    rests = [np.delete(Y, range(k, k + 3)) for k in range(0, N, 3)]
    assert (
        abs(joint[0].logpdf(Y) - joint[1].logpdf(rests) - found["elpd"]) < 4 * found["error"]
    ).all()
    assert (found["error"] < 0.25).all()


def test_folds_rank_models_and_warn_when_they_cannot_be_reweighted(posterior):
    # These draws are far too wide, so a few of them get all the weight.
    vague = js.Posterior(model, {"slope": 20 * SLOPES[:400]}, TABLE, Y, noise=9.0)
    with pytest.warns(js.ConvergenceWarning, match="Pareto k is above 0.57 for"):
        table = js.compare({"vague": vague, "right": posterior}, folds="year")
    assert table.index.tolist() == ["right", "vague"]
    assert table["bad_k"]["right"] == 0 < table["bad_k"]["vague"]
    assert table["elpd"]["right"] == posterior.cross_validate(None, TABLE["year"])["elpd"].sum()
    with pytest.raises(ValueError, match="at least two folds"):
        posterior.cross_validate("y", np.ones(N))


def test_each_term_has_its_sd_and_its_ranges():
    def yearly(data):
        field = js.sample_matern("field", 0.5, 2, (0.1, 0.05), (3.0, 0.05)).on("x", "y")
        terms = js.Terms(
            field=field * js.SquaredExponential(2.0).on("year"), tilt=js.Linear(4.0).on("depth")
        )
        numpyro.sample("y", js.GaussianProcess(terms, data, noise=0.09), obs=Y)

    steps = np.linspace(1, 3, 101)
    text = js.Posterior(yearly, {"field_range": steps, "field_sd": 2 * steps}, TABLE).explain(0.8)
    expected = {
        "field +sd": [4.0, 2.4, 5.6],
        "range in x, y": np.log(20) / 2 * np.array([2.0, 1.2, 2.8]),
        "range in year": [2 * np.sqrt(2 * np.log(20))] * 3,
        "tilt +sd": [2 * np.mean(DEPTH[:N] ** 2) ** 0.5] * 3,
        "noise +sd": [0.3] * 3,
    }
    for label, values in expected.items():
        assert_allclose(np.array(re.search(f"{label}(.*)", text)[1].split(), float), values, 5e-3)


@pytest.mark.parametrize("height", [0.0, 2.0])
def test_a_departure_from_a_matern_has_its_wavelengths(height):
    log_omega, rng = np.linspace(-2, 3, 48), np.random.default_rng(0)
    matern = -rng.uniform(1.5, 2.5, (200, 1)) * np.log(1 + np.exp(2 * log_omega))
    bump = height * np.exp(-(((log_omega - np.log(2 * np.pi / 3)) / 0.2) ** 2))
    text = departure(log_omega, matern + bump + 0.2 * rng.normal(size=matern.shape))
    ends = re.findall(r"more variance at wavelengths from (\S+) to (\S+),", text)
    assert [2 < float(a) < 3 < float(b) < 4.5 for a, b in ends] == [True] * bool(height)
    assert ("no clear departure" in text) == (height == 0)


def test_residuals_are_of_values_left_out_on_a_map_to_scale(posterior):
    precision = np.linalg.inv(WITH_SLOPE[:N, :N] + NOISE * np.eye(N))
    expected = precision @ Y / precision.diagonal() ** 0.5
    quantiles, plane, _, vessels = js.plot.residuals(posterior).axes
    assert_allclose(plane.collections[0].get_array(), expected, atol=0.1)
    assert_allclose(quantiles.collections[1].get_offsets()[:, 1], np.sort(expected), atol=0.1)
    assert (plane.get_aspect(), vessels.get_xlabel()) == (1.0, "vessel")


def test_a_report_has_the_terms_and_the_residuals(posterior, tmp_path):
    js.write_report(posterior, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "range in x, y" in page
    assert len(re.findall('alt="(Each term|Quantile residuals|Leave-one-out)', page)) == 3
    assert js.plot.terms(posterior).axes[0].get_aspect() == 1.0


def test_areas_are_drawn_with_and_without_data():
    boxes = gpd.GeoSeries([shapely.box(k, 0, k + 1, 1) for k in range(3)], list("cab"))

    def areal(data):
        terms = js.Terms(area=js.CAR(boxes, numpyro.sample("share", dist.Uniform())).on("area"))
        numpyro.sample("y", js.GaussianProcess(terms, data, noise=1e-6), obs=np.array([1.0, 3.0]))

    posterior = js.Posterior(areal, {"share": np.array([0.5])}, pd.DataFrame({"area": ["b", "c"]}))
    ax = js.plot.terms(posterior, polygons=boxes).axes[0]
    assert_allclose(ax.collections[0].get_array(), [3.0, 0.5 * 2.0, 1.0], rtol=1e-4)
    assert ax.get_aspect() == 1.0


def test_the_prior_of_a_matern_has_the_tails_that_were_asked_for():
    with numpyro.handlers.trace() as trace, numpyro.handlers.seed(rng_seed=0):
        kernel = js.sample_matern("f", 1.0, 3, range_below=(10.0, 0.1), sd_above=(2.0, 0.05))
    assert_allclose(2 * kernel.length_scale, trace["f_range"]["value"])
    reach, x = stats.invweibull(1.5, scale=10 * np.log(10) ** (1 / 1.5)), np.array([3.0, 40.0])
    assert_allclose(reach.cdf(10), 0.1)
    assert_allclose(trace["f_range"]["fn"].log_prob(x), reach.logpdf(x))
    assert_allclose(trace["f_sd"]["fn"].cdf(2.0), 0.95)
    with pytest.raises(ValueError, match="range_below must be a limit and a probability"):
        js.sample_matern("f", 1.0, 2, (0.05, 10.0), (2.0, 0.05))
