import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxspec.inference.whitening import averaging
from jaxspec.inference.whitening.averaging import averaged
from jaxspec.inference.whitening.coordinates import Survey
from jaxspec.inference.whitening.objective import Evaluation
from jaxspec.inference.whitening.surrogate import Surrogate


def pair():
    numpyro.sample("f", dist.Normal(0.0, 1.0).expand([2]).to_event(1))


def draws_of(surrogate, gradient_at, covariance):
    normal = stats.qmc.MultivariateNormalQMC(np.zeros(2), covariance, seed=0)
    features = normal.random(2**12)
    return surrogate, Evaluation(None, None, None, features, gradient_at(features))


def unit():
    return Surrogate.flat(Survey.of(pair).coordinates)


@pytest.fixture
def unclipped(monkeypatch):
    """Clipping large gradients shrinks a step, which hides the closed forms."""
    monkeypatch.setattr(averaging, "_MAX_INFLUENCE", np.inf)


def test_a_step_goes_its_share_of_the_way_to_a_quadratic_likelihood(unclipped):
    slope, curvature = np.array([0.3, -0.2]), np.array([[3.0, 1.0], [1.0, 2.0]])
    trial = draws_of(unit(), lambda f: slope - f @ curvature, [[1.0, -0.3], [-0.3, 0.5]])
    for step in (0.25, 1.0):
        found = averaged(*trial, step)
        expected = step * curvature + (1 - step) * np.eye(2)
        np.testing.assert_allclose(found.curvature, expected, rtol=1e-3)
        np.testing.assert_allclose(found.gradient, step * slope, atol=0.01)


def test_a_likelihood_that_is_flat_at_its_mode_gets_its_average_curvature(unclipped):
    # Under a standard normal, 2 log(1 + f²) less 2f² has no curvature at 0, and 2.62 on average.
    def curvature(f):
        return 4 - 4 * (1 - f**2) / (1 + f**2) ** 2

    trial = draws_of(unit(), lambda f: 4 * f / (1 + f**2) - 4 * f, np.eye(2))
    expected = stats.norm.expect(curvature) * np.eye(2)
    np.testing.assert_allclose(averaged(*trial, 1.0).curvature, expected, atol=0.01)


def test_a_steep_slope_moves_the_centre_no_farther_than_the_draws_reach():
    found = averaged(*draws_of(unit(), lambda f: 100 - f, np.eye(2)), 1.0)
    peak = found.origin + np.linalg.solve(found.curvature, found.gradient)
    np.testing.assert_allclose(peak, 1, rtol=0.02)


def test_one_wild_gradient_hardly_counts():
    surrogate, exact = draws_of(unit(), lambda f: -2 * f, np.eye(2))
    exact.feature_gradient[7] = 1e9
    np.testing.assert_allclose(averaged(surrogate, exact, 1.0).curvature, 2 * np.eye(2), atol=0.02)
