"""What follows a fit, against the closed forms of a Gaussian model."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js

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
