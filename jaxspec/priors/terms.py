"""Priors on what is added to a field: noise, covariates, cycles and time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Floats, Given, Scalar
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.coordinates import Scaled, SpaceTime
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.parametric import Matern
from jaxspec.kernels.terms import Linear, Terms

# The mean and the sd of the logarithm: of a relevance, and of each part's share of the variance.
_RELEVANCE, _SLOPES, _SMOOTH = (-1.2, 1.2), (-1.2, 1.5), (-1.5, 1.5)
# Of the variance, for each term but the main one.
_TYPICAL_SHARE = 0.1


def sample_noise(name: str, variance: Scalar) -> Floats:
    """Declare a noise variance inside a NumPyro model, for values of about this `variance`.

    √noise ~ HalfNormal(√variance/2). This is the prior of `fit`.

    >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
    ...     noise = sample_noise("noise", variance=8.0)
    >>> float(sites["noise"]["fn"].mean)
    2.0
    """
    return numpyro.sample(name, dist.Gamma(0.5, 2 / variance))


def sample_effects(name: str, columns: Sequence[str | int], variance: Scalar = 1.0) -> Terms:
    """Declare the terms `{name}_slopes` and `{name}_smooth` of covariates, in a NumPyro model.

    With z the columns times their relevances r, the covariance is a z·z′/r·r + b M(‖z − z′‖), where
    M is a Matérn-3/2. A covariate that does nothing gets a small relevance, and a strong slope
    escapes the shrinkage of the others. The sites `{name}_relevance`, `{name}_slope_variance` (a)
    and `{name}_smooth_variance` (b) are log-normal.

    Args:
        name: Prefix of the sites and the terms.
        columns: Of the table. Standardise them first, outside the model.
        variance: Roughly, that of the values on the scale of the Gaussian field.

    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     sample_effects("soil", ["clay", "depth"]).names
    ('soil_slopes', 'soil_smooth')
    """
    if isinstance(columns, str) or not len(columns):
        raise ValueError(f"columns must be a list of one or more columns, but got {columns!r}.")
    prior = dist.LogNormal(*_RELEVANCE).expand([len(columns)]).to_event(1)
    relevance = numpyro.sample(f"{name}_relevance", prior)
    slopes, smooth = (
        numpyro.sample(f"{name}_{part}_variance", dist.LogNormal(jnp.log(variance) + mean, sd))
        for part, (mean, sd) in {"slope": _SLOPES, "smooth": _SMOOTH}.items()
    )
    parts = {
        "slopes": Linear(slopes / jnp.square(relevance).sum()),
        "smooth": Matern(1.5, 1.0, smooth),
    }
    return Terms(**{f"{name}_{k}": Scaled(v, relevance).on(*columns) for k, v in parts.items()})


def sample_lines(name: str, frequencies: Given, variances: Given, extent: Scalar) -> Lines:
    """Declare `Lines` near these inside a NumPyro model, for locations of diameter `extent`.

    The likelihood has a mode for every cycle more or less across the data, so each of
    `{name}_frequency` keeps within about a quarter of a cycle of its start. `{name}_variance` and
    `{name}_coherence` are log-normal, about `variances` and three times the extent.

    Frequencies have shape `(lines, d)`, in radians per unit of distance. For a yearly cycle in ten
    years of days::

        season = js.sample_lines("season", [[2 * np.pi / 365.25]], [1.0], extent=3650.0)
    """
    start = Lines(frequencies, variances, extent)
    cycles = numpyro.sample(
        f"_{name}_cycles", dist.Normal(jnp.zeros(start.frequencies.shape), 0.25).to_event(2)
    )
    return Lines(
        numpyro.deterministic(f"{name}_frequency", start.frequencies + 2 * np.pi * cycles / extent),
        numpyro.sample(
            f"{name}_variance", dist.LogNormal(jnp.log(start.variances), 1.5).to_event(1)
        ),
        numpyro.sample(f"{name}_coherence", dist.LogNormal(jnp.log(3 * extent), 1.5)),
    )


def sample_space_time(
    name: str,
    kernel: Kernel,
    variance: Scalar,
    distances: tuple[Scalar, Scalar],
    durations: tuple[Scalar, Scalar],
) -> Kernel:
    """Declare, inside a NumPyro model, how the field of `kernel` changes in time.

    C = kernel(h) M(u) + lasting(h) + regional(u) + local(h) local(u), at distance h and time lag u.
    M is a Matérn-3/2 correlation over `{name}_duration`, and the others are exponential. The
    lasting map holds station effects, the regional series what all stations share, and the local
    product what is finer or briefer than the main term. Each has a `{name}_{term}_variance`, and a
    `_range` or a `_duration` or both.

    For stations 5 to 400 km apart, measured daily for 90 days::

        kernel = js.sample_space_time("time", js.Matern(1.5, 100.0), 1.0, (5, 400), (1, 90))

    Args:
        name: Prefix of the sites.
        kernel: The main covariance in space.
        variance: A rough variance of the values.
        distances: The least and the greatest that the data resolve. Ranges lie about between them.
        durations: The same, in time.
    """

    def scale(site: str, ends: tuple[Scalar, Scalar]) -> Scalar:
        low, high = jnp.log(ends[0]), jnp.log(ends[1])
        return numpyro.sample(
            f"{name}_{site}", dist.LogNormal((low + high) / 2, 0.5 + (high - low) / 4)
        )

    def size(term: str) -> Scalar:
        prior = dist.LogNormal(jnp.log(_TYPICAL_SHARE * variance), 1.5)
        return numpyro.sample(f"{name}_{term}_variance", prior)

    local = Matern(0.5, scale("local_range", distances), size("local"))
    return (
        SpaceTime(kernel, Matern(1.5, scale("duration", durations)))
        + SpaceTime(Matern(0.5, scale("lasting_range", distances), size("lasting")), 1.0)
        + SpaceTime(1.0, Matern(0.5, scale("regional_duration", durations), size("regional")))
        + SpaceTime(local, Matern(0.5, scale("local_duration", durations)))
    )
