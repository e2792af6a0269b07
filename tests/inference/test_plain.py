"""The prior's own coordinates are exact, and are used only where the data are weak."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import special, stats

from jaxspec.data.table import Data
from jaxspec.inference.samplers import independence
from jaxspec.inference.samplers.adaptive import Pool
from jaxspec.inference.whitening.plain import Corner
from jaxspec.inference.whitening.stages import Search
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import map_rows
from jaxspec.runtime.progress import progress_bar

pytestmark = pytest.mark.usefixtures("optimised")

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((40, 2)), RNG.normal(size=40)
BAR = progress_bar("", False)


def adapted(y):
    data, rng = Data.of(X, y), np.random.default_rng(0)
    model = FieldModel.of(Problem(Specification.choose(Options(), data), data))
    trial = (search := Search.of(model, BAR)).best_trial(rng)
    independence._adapt(pool := Pool(model, trial, rng, BAR))
    return pool, independence._plain_rival(search, trial, pool)


def log_likelihood(model, draw):
    return Site(model, "y").measured(draw)[0].log_prob(model.y)


def test_noise_alone_has_the_evidence_that_draws_from_the_prior_give():
    pool, plain = adapted(NOISE)
    independence._adapt(pool := Pool(model := pool.model, plain, pool.rng, BAR, free_axes=2))
    pool.grow(1500)

    draws = Predictive(model, num_samples=8000)(jax.random.key(0))
    del draws["y"], draws["intercept"]
    # Few levels from the prior are near enough to count.
    level = draws["_level"] = draws["_level"] / 8
    log_weights = stats.norm.logpdf(level, 0, 3) - stats.norm.logpdf(level, 0, 3 / 8)
    log_weights += map_rows(log_likelihood, (model,), draws)

    ours, theirs = pool.weighted()[1], log_weights - np.log(len(log_weights))
    error = np.sqrt(sum(np.square(special.softmax(each)).sum() for each in (ours, theirs)))
    assert error < 0.1
    assert special.logsumexp(ours) == pytest.approx(special.logsumexp(theirs), abs=3 * error)


def test_a_clear_field_keeps_the_quadratic():
    assert adapted(np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]) + 0.03 * NOISE)[1] is None


def test_the_corner_is_that_of_a_sum_and_a_ratio_and_keeps_volume():
    corner = Corner(np.array([0.0, 0.0, 1.0]), np.array([0.0, 0.5, 0.0]), np.float64(0.7))
    other, log_sd, log_variance = point = np.array([0.3, -0.4, 1.1])
    straight = corner.straightened(point)
    total = np.exp(log_variance) + np.exp(2 * log_sd - 0.7)
    np.testing.assert_allclose(straight, [other, log_sd - log_variance / 2, np.log(total)])
    np.testing.assert_allclose(corner(straight), point)
    assert np.linalg.det(jax.jacobian(corner)(straight)) == pytest.approx(1)
