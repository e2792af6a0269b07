"""What a fit with `log=True` predicts, against SciPy's log-normal."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxspec as js
from jaxspec.observations.transforms import Log

MEANS, SDS = np.array([0.2, 1.0, 0.6]), np.array([0.3, 0.5, 0.8])
PREDICTION = js.Prediction(MEANS[:, None], SDS[:, None] ** 2, Log())
PARTS = stats.lognorm(SDS, scale=np.exp(MEANS))


def test_moments_interval_and_density():
    mean = PARTS.mean().mean()
    assert PREDICTION.mean[0] == pytest.approx(mean)
    assert PREDICTION.variance[0] == pytest.approx(PARTS.moment(2).mean() - mean**2)
    assert [PARTS.cdf(end).mean() for end in PREDICTION.interval(0.8)] == pytest.approx([0.1, 0.9])
    assert PREDICTION.log_prob([2.5])[0] == pytest.approx(np.log(PARTS.pdf(2.5).mean()))
    assert PREDICTION.log_prob([0.0])[0] == -np.inf


@pytest.mark.parametrize("y", [2.5, -1.0])
def test_crps_is_its_integral(y):
    below = integrate.quad(lambda t: PARTS.cdf(t).mean() ** 2, min(y, 0), y)[0]
    above = integrate.quad(lambda t: PARTS.sf(t).mean() ** 2, y, np.inf)[0]
    assert js.scores(PREDICTION, [y])["crps"][0] == pytest.approx(below + above)
