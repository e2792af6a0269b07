"""Small models with awkward tails. Run it to record their quantiles under long stock NUTS."""

import json
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxspec as js
from jaxspec.numerics.convergence import import_arviz

PATH, LEVELS = Path(__file__).with_suffix(".json"), np.array([0.05, 0.5, 0.95])
RNG = np.random.RandomState(0)
X = RNG.rand(50, 2)
FIELD, NOISE = np.sin(5 * X[:, 0]) * np.cos(2 * X[:, 1]), RNG.normal(0, 0.5, 50)
BASIS = js.SplineBasis.from_locations(X, 8)


def spline():
    variance = numpyro.sample("variance", dist.LogNormal(-1.0, 1.0))
    return js.SpectralKernel(js.sample_spectrum("spectrum", BASIS, 2), 2, variance)


def low_noise():
    """So few sites cannot tell a rough field from the noise."""
    process = js.GaussianProcess(spline(), X, noise=js.sample_noise("noise", 0.5) + 1e-8)
    numpyro.sample("y", process, obs=FIELD + NOISE)


def several():
    """Two variables, of which the second is measured at the first's sites and at more.

    No test uses it, since the default sampler does not reliably converge on it.
    """
    kernel = js.sample_coregional("coupling", spline(), [1.0, 1.0], num_bands=2)
    rows, variable = np.r_[0:20, 0:30], np.repeat([0, 1], [20, 30])
    noises = jax.numpy.array([js.sample_noise(k, 0.5) for k in ("noise", "other_noise")])
    process = js.GaussianProcess(kernel, np.c_[X[rows], variable], noise=noises[variable] + 1e-8)
    numpyro.sample("y", process, obs=FIELD[rows] * (1 + variable) + NOISE / 2)


def recorded(model):
    """For each scalar, its quantiles and the effective draws behind each."""
    kernel = NUTS(model, dense_mass=True, target_accept_prob=0.9, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=600, num_samples=6000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    scalars = {k: np.array(v) for k, v in mcmc.get_samples(True).items() if v.ndim == 2}
    return {
        name: {
            "quantiles": np.quantile(draws, LEVELS).tolist(),
            "ess": [round(import_arviz().ess(draws, method="quantile", prob=q)) for q in LEVELS],
        }
        for name, draws in scalars.items()
    }


if __name__ == "__main__":
    numpyro.enable_x64()
    PATH.write_text(json.dumps({v.__name__: recorded(v) for v in (low_noise, several)}) + "\n")
