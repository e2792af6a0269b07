"""A prior over correlations by scale, which shrinks to one correlation and that to none."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.checks import as_floats, check_count, check_positive
from jaxspec.arrays.types import Given
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.coregional import Coregional, spline_of
from jaxspec.priors.roles import sample_coefficients, sample_hyperparameter


def sample_coregional(name: str, kernel: Kernel, scales: Given, num_bands: int = 6) -> Coregional:
    """Declare, inside a NumPyro model, how several variables share the field of `kernel`.

    Variable 0 has `kernel` itself. Each later one is a regression on those before it, plus a part
    of its own. The site `name` holds the slopes, and then the logs of those parts' sds; all are
    standard normal. A spline has bands, which depart from them by `{name}_coefficients`. Those are
    a random walk from coarse to fine, with steps of size `{name}_tau` ~ HalfNormal(0.7).

    Args:
        name: Prefix of the sites.
        kernel: The covariance of variable 0.
        scales: A rough sd of each variable. Only their ratios matter.
        num_bands: For a spline.

    >>> from jaxspec import Matern
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     kernel = sample_coregional("metals", Matern(1.5, 2.0), scales=[1.0, 30.0])
    >>> kernel([[0.0, 0], [0.0, 1]]).shape  # The last column is the variable's number.
    (2, 2)
    """
    check_positive("scales", scales := as_floats("scales", scales))
    if scales.ndim != 1 or (count := len(scales)) < 2:
        raise ValueError("scales must hold a rough sd for each of two or more variables.")
    check_count("num_bands", num_bands, minimum=2)
    below = np.tril_indices(count, -1)
    size = len(below[0]) + count - 1
    bands = numpyro.sample(name, dist.Normal().expand([size]).to_event(1))[None]
    if spline_of(kernel) is not None:
        tau = sample_hyperparameter(f"{name}_tau", dist.HalfNormal(0.7))
        walk = np.tri(num_bands)
        departures = sample_coefficients(name, 0.0, tau, np.kron(walk - walk.mean(0), np.eye(size)))
        bands = bands + departures.reshape(num_bands, size)
    slopes, log_sds = jnp.split(bands, [len(below[0])], axis=1)
    roots = jnp.tile(jnp.eye(count), (len(bands), 1, 1)).at[:, *below].set(slopes)
    roots *= jnp.exp(jnp.pad(log_sds, [(0, 0), (1, 0)]))[:, None] * (scales / scales[0])[:, None]
    return Coregional(kernel, roots @ roots.mT)
