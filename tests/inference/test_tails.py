"""The default sampler's tails, against long stock NUTS and against quadrature."""

import json
import runpy
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxspec as js

REFERENCES = runpy.run_path(str(Path(__file__).with_name("references.py")))
LEVELS = REFERENCES["LEVELS"]


def test_quantiles_are_those_of_nuts(optimised):
    posterior = js.sample(REFERENCES["low_noise"], progress=False)
    assert posterior.converged
    for site, theirs in json.loads(REFERENCES["PATH"].read_text())["low_noise"].items():
        shares = (posterior.draws[site][..., None] < theirs["quantiles"]).mean((0, 1))
        errors = np.sqrt(LEVELS * (1 - LEVELS) * (1 / 400 + 1 / np.array(theirs["ess"])))
        assert (np.abs(shares - LEVELS) < 3.5 * errors).all(), (site, shares)


def test_chains_reach_the_far_end_of_a_ridge_towards_no_noise(optimised):
    """On a lattice, a field with a short range is the same as noise."""
    x = np.indices((14, 14)).reshape(2, -1).T * 1.0
    y, lags = np.random.default_rng(0).normal(size=len(x)), cdist(x, x)

    def model():
        variance, length = (
            numpyro.sample(k, dist.LogNormal(-1.5, 1.0)) for k in ("sill", "length")
        )
        noise = js.sample_noise("noise", 2.0)
        numpyro.sample(
            "y", js.GaussianProcess(js.Exponential(4 * length, variance), x, noise=noise), obs=y
        )

    # Each node of the grid has the same prior mass.
    variances, lengths = (
        stats.lognorm.ppf((np.arange(n) + 0.5) / n, 1, 0, np.exp(-1.5)) for n in (400, 40)
    )
    noises, logs = stats.gamma.ppf((np.arange(80) + 0.5) / 80, 0.5), []
    for length in lengths:
        values, vectors = np.linalg.eigh(np.exp(-lags / (4 * length)))
        totals = variances[:, None, None] * values + noises[:, None]
        logs.append(-(np.log(totals) + (y @ vectors) ** 2 / totals).sum(-1) / 2)
    exact = special.softmax(logs).sum((0, 1))[:40].sum()
    posterior = js.sample(model, progress=False)
    share = np.mean(posterior.draws["noise"] < stats.gamma.ppf(0.5, 0.5))
    assert posterior.converged and abs(share - exact) < 3 * np.sqrt(exact * (1 - exact) / 400)
    # Left to find that end by chance, chains need ten times the proposals.
    assert posterior.diagnostics["proposals"] < 15_000
