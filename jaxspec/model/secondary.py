"""The other variables of a fit: each one's mean, noise and transform, and how all are coupled."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from jaxspec.arrays.types import Floats, Scalar, Vector
from jaxspec.data.table import Data
from jaxspec.kernels.base import Kernel, Nugget
from jaxspec.kernels.coregional import Coregional
from jaxspec.model.mean import Design, LinearMean
from jaxspec.model.measurement import choose_observation
from jaxspec.model.specification import Specification
from jaxspec.observations import Several
from jaxspec.observations.base import Observation
from jaxspec.posterior.rows import Parts
from jaxspec.priors.coregional import sample_coregional
from jaxspec.priors.terms import sample_noise

# Keeps the matrix definite when the data have no noise, as a fraction of the field's variance.
LEAST_NOISE = 1e-8


class _Suffix(Messenger):
    def __init__(self, variable: int) -> None:
        super().__init__()
        self.suffix = f"_of_{variable}"

    def process_message(self, msg: Any) -> None:
        msg["name"] += self.suffix


class Secondary(eqx.Module):
    """A variable after the first. Its sites are those of y, with `_of_1` and so on added."""

    mean: LinearMean
    observation: Observation
    unit: Scalar

    @classmethod
    def of(cls, spec: Specification, data: Data, variable: int, is_latent: bool) -> "Secondary":
        own = data.alone(variable)
        # A latent y leaves its noise to the observation, as a value that is never censored does.
        own = replace(own, censored=np.zeros(len(own.x))) if is_latent else own
        observation, rough = choose_observation(
            replace(spec, likelihood="gaussian", bounds=None), own
        )
        terms = Design(data, spec.trend)(own.x, own.covariates)
        mean, residuals = LinearMean.of(rough, terms, observation.level(own.y, rough, {}))
        return cls(mean, observation, residuals.var())


class Coupling(eqx.Module):
    """A linear model of coregionalisation over bands of the spline, and a shared nugget."""

    others: tuple[Secondary, ...]
    unit: Scalar
    # A value of each variable that its observation can take.
    possible: tuple[Scalar, ...]
    num_bands: int = eqx.field(static=True)

    @classmethod
    def of(cls, spec: Specification, data: Data, unit: Scalar, is_latent: bool) -> "Coupling":
        count = len(data.variable_names)
        others = tuple(Secondary.of(spec, data, k, is_latent) for k in range(1, count))
        possible = tuple(data.alone(k).y.min() for k in range(count))
        return cls(others, unit, possible, 3 if spec.format < 3 else 6)

    def __call__(
        self,
        kernel: Kernel,
        first: Secondary,
        variance: Scalar,
        noise: Scalar,
        columns: Mapping[str, Floats],
        least_noises: Vector | None,
    ) -> tuple[Kernel, Parts]:
        """All the variables, given the field, the variance and the noise of the `first`."""
        units = jnp.array([self.unit, *(other.unit for other in self.others)])
        kernel = sample_coregional("coupling", kernel, jnp.sqrt(units), self.num_bands)
        # Each nugget's correlation with what the variables share at a site.
        own = numpyro.sample("nugget_correlation", dist.Beta(3.0, 2.0))
        rest = numpyro.sample(
            "nugget_coupling", dist.Normal().expand([len(self.others)]).to_event(1)
        )
        correlations = jnp.append(own, jnp.tanh(rest))

        def measured(k: int, each: Secondary, noise: Scalar) -> Parts:
            independent = noise * (1 - correlations[k] ** 2) + LEAST_NOISE * units[k]
            independent += 0.0 if least_noises is None else least_noises[k]
            kind, independent = each.observation.declare(independent, {} if k else columns)
            total = variance * each.unit / self.unit + each.observation.is_noise_additive * noise
            return Parts(
                each.mean.sample(columns["terms"], total, kind.convexity), independent, kind
            )

        noises, parts = [noise], [measured(0, first, noise)]
        for k, other in enumerate(self.others, 1):
            with _Suffix(k):
                noises.append(sample_noise("noise", other.unit))
                parts.append(measured(k, other, noises[k]))
        shared = correlations * jnp.sqrt(jnp.array(noises))
        nugget = jnp.outer(shared, shared)
        for k, unit in enumerate(units) if least_noises is not None else ():
            own = sample_noise("site_noise" + f"_of_{k}" * bool(k), unit)
            nugget = nugget.at[k, k].add(own)
        is_own = [columns["variable"] == k for k in range(len(units))]
        means, independent, kinds, _ = zip(*parts, strict=True)
        return kernel + Coregional(Nugget(), nugget), Parts(
            jnp.select(is_own, means),
            jnp.select(is_own, independent),
            Several(kinds, columns["variable"], self.possible),
        )
