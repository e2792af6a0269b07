"""A prior on what covariates do: shrunk slopes, and a smooth part in which they may interact."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Scalar
from jaxspec.kernels.coordinates import Scaled
from jaxspec.kernels.matern import Matern
from jaxspec.kernels.terms import Linear, Terms

# The mean and the sd of the logarithm: of a relevance, and of each part's share of the variance.
_RELEVANCE, _SLOPES, _SMOOTH = (-1.2, 1.2), (-1.2, 1.5), (-1.5, 1.5)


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
