"""Covariates as terms of the kernel. They follow the points, as further columns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from jaxspec.arrays.types import Matrix, Scalar
from jaxspec.data.table import Data
from jaxspec.kernels.base import Kernel, Nugget
from jaxspec.kernels.coordinates import Near
from jaxspec.kernels.parametric import Exponential
from jaxspec.kernels.terms import Terms
from jaxspec.priors.terms import sample_effects

# The terms of the numeric covariates.
NUMERIC = "effect_slopes", "effect_smooth"


def group_term(covariate: int) -> str:
    return f"group_{covariate}"


def standardised(covariates: Matrix, data: Data) -> Matrix:
    """Numbers by the mean and the sd of the data's. Labels keep their codes."""
    is_number, sds = np.array([each is None for each in data.levels]), data.covariates.std(0)
    scaled = (covariates - data.covariates.mean(0)) / np.where(
        np.ptp(data.covariates, axis=0) > 0, sds, 1
    )
    return np.where(is_number, scaled, covariates)


class Effects(eqx.Module):
    """After `dim` columns of points, which covariates are labels."""

    dim: int = eqx.field(static=True)
    are_labels: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, data: Data) -> "Effects":
        if data.y.ndim > 1 or data.secondary_names:
            raise ValueError("effects='smooth' needs one field: no replicates, and no secondary.")
        return cls(data.points.shape[1], tuple(each is not None for each in data.levels))

    def sample(self, field: Kernel, variance: Scalar) -> Terms:
        terms = {"field": Near.of(field, self.dim)}
        if numbers := [self.dim + k for k, is_label in enumerate(self.are_labels) if not is_label]:
            own = sample_effects("effect", numbers, variance)
            terms |= {name: own[name] for name in NUMERIC}  # type: ignore[misc]
        for k in np.flatnonzero(self.are_labels).tolist():
            own = numpyro.sample(f"group_variance_{k}", dist.LogNormal(jnp.log(variance) - 2, 2.0))
            terms[group_term(k)] = Nugget(own).on(self.dim + k)  # type: ignore[assignment]
        return Terms(**terms)

    def template(self) -> Terms:
        """A kernel with these terms, for a solver to be built around."""
        with (
            handlers.block(),
            handlers.substitute(substitute_fn=lambda site: np.ones(site["fn"].shape())),
        ):
            return self.sample(Exponential(1.0), 1.0)
