"""Every parameter of `fit`'s model, with a prior that is scaled to the data."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.data.table import Data
from jaxspec.inference.predictive import Parts
from jaxspec.kernels.compact import Nugget
from jaxspec.model.families import Family, choose_family
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.geometry.cycles import Cycles
from jaxspec.model.geometry.local import Local
from jaxspec.model.geometry.stretch import Stretch
from jaxspec.model.geometry.time import Time
from jaxspec.model.mean import Design, LinearMean
from jaxspec.model.measurement import choose_observation
from jaxspec.model.repeats import repeats_of
from jaxspec.model.secondary import LEAST_NOISE, Coupling, noise_prior
from jaxspec.model.specification import Specification
from jaxspec.numerics.types import Floats, Scalar, Vector
from jaxspec.observations.base import Observation
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.layer import sample_noise

# Each by the option that asks for it. They apply in this order.
GEOMETRIES: dict[str, type[Geometry]] = {
    "nonstationary": Local,
    "anisotropic": Stretch,
    "has_time": Time,
    "found_lines": Cycles,
}

# Errors with this many times the variance of the values that contain them are in other units.
_IMPLAUSIBLE_NOISE = 25


class Prior(eqx.Module):
    family: Family
    geometries: tuple[Geometry, ...]
    mean: LinearMean
    observation: Observation
    # The variance of the process about its least-squares mean.
    unit: Scalar
    coupling: Coupling | None
    # If sites repeat, the least that each variable's own noise can be.
    least_noises: Vector | None

    @classmethod
    def of(cls, spec: Specification, data: Data) -> "Prior":
        geometries = tuple(kind.of(spec, data) for k, kind in GEOMETRIES.items() if vars(spec)[k])
        repeats, design = repeats_of(spec, data), Design(data, spec.trend)
        choose_observation(spec, data)
        if (repeats.sources < np.arange(len(repeats.sources))).any():
            data = data._taken(np.unique(data.entries.rows[repeats.sources]))
        observation, rough = choose_observation(spec, data)
        own = data.alone(0)
        mean, residuals = LinearMean.of(rough, design(own.x, own.covariates))
        _check_units(own.known_noise, mean.y_sd**2, spec.log)
        family = choose_family(spec, SplineBasis(*spec.knots), own.sites, np.nan_to_num(residuals))
        unit, coupling = np.nanvar(residuals), None
        if data.secondary_names:
            coupling = Coupling.of(spec, data, unit, observation.is_latent)
        least = None
        if repeats.is_split:
            others = (data.alone(k).y for k in range(1, len(data.variable_names)))
            least = np.array([repeats.least_noise(values) for values in (rough, *others)])
        return cls(family, geometries, mean, observation, unit, coupling, least)

    def __call__(self, columns: Mapping[str, Floats]) -> Parts:
        """Declare the sites, for rows with these `terms` of the mean and other columns."""
        variance = numpyro.sample("variance", dist.LogNormal(jnp.log(self.unit), 1.5))
        noise = sample_noise("noise", noise_prior(self.unit))
        kernel = self.family.sample(variance)
        for geometry in self.geometries:
            kernel = geometry.sample(kernel)
        mean = self.mean.sample(columns["terms"], variance + noise)
        if self.coupling is not None:
            first = Parts(kernel, mean, noise, self.observation)
            return self.coupling(first, variance, columns, self.least_noises)
        if self.least_noises is not None:
            kernel += Nugget(sample_noise("site_noise", noise_prior(self.unit)))
            noise += self.least_noises[0]
        observation, noise = self.observation.declare(noise + LEAST_NOISE * variance, columns)
        return Parts(kernel, mean, noise, observation)


def _check_units(known_noise: np.ndarray | None, variance: float, log: bool) -> None:
    if known_noise is not None and np.median(known_noise) > _IMPLAUSIBLE_NOISE * variance:
        units = "log y: (sd/y)², for an error of a given sd" if log else "y, in its units squared"
        raise ValueError(
            f"known_noise has median {np.median(known_noise):.3g}, far above the {variance:.3g} "
            f"that the values vary by in all. It must be the variance of the error in {units}."
        )
