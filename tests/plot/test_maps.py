"""Where a map spends its colours."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.data.grids import is_far

FIT = Path(__file__).parents[1] / "fixtures" / "format_1.nc"


def test_a_steep_fringe_does_not_take_the_colours():
    fit = js.load(FIT)
    sites = fit.data.x
    low, span = sites.min(0), np.ptp(sites, axis=0)
    around = low + span * (np.indices((60, 60)).reshape(2, -1).T / 20 - 1)
    places = np.vstack([sites, around])
    # From 1 at the samples, it doubles with every twentieth of their extent.
    mean = 2 ** (20 * cdist(places, sites).min(1) / span.max())
    mean[0] = 0.5
    prediction = js.Prediction.of(mean, np.ones(len(mean)))

    figure = js.plot.prediction(fit, places, prediction, mark_far=True)
    bottom, top = figure.axes[0].collections[0].get_clim()
    near = mean[~is_far(fit.data, places)]
    assert bottom == 0.5
    assert np.median(near) < top < 0.8 * near.max()
