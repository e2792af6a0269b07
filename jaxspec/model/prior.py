"""Every parameter of `fit`'s model, with a prior that is scaled to the data."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Floats, Scalar, Vector
from jaxspec.ingredients.shrinkage import Rescaled
from jaxspec.kernels.base import Kernel, Nugget
from jaxspec.model.effects import Effects
from jaxspec.model.families import Family, choose_family
from jaxspec.model.geometry import Cycles, Geometry, Local, Stretch, Time
from jaxspec.model.mean import LinearMean
from jaxspec.model.measurement import choose_observation
from jaxspec.model.problem import Problem
from jaxspec.model.secondary import LEAST_NOISE, Coupling, Secondary
from jaxspec.observations.base import Observation
from jaxspec.posterior.rows import Parts
from jaxspec.priors.terms import sample_noise
from jaxspec.spectrum.basis import SplineBasis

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
    # Rough sizes of the variance of the process about its mean, and of the noise.
    unit: Scalar
    noise_unit: Scalar
    coupling: Coupling | None
    # If sites repeat, the least that each variable's own noise can be.
    least_noises: Vector | None
    scales: dict[str, Vector]
    effects: Effects | None

    @classmethod
    def of(cls, problem: Problem) -> "Prior":
        spec, data, repeats, design = problem.spec, problem.data, problem.repeats, problem.design
        asked, wild = vars(spec) | problem.estimates._asdict(), problem.estimates.outlier_noise
        geometries = tuple(kind.of(problem) for name, kind in GEOMETRIES.items() if asked[name])
        observation, rough = choose_observation(spec, data, wild)
        if not problem.is_informative.all():
            data = data.taken(rows := np.unique(data.entries.rows[repeats.sources]))
            observation, rough = choose_observation(
                spec, data, None if wild is None else wild[rows]
            )
        own = data.alone(0)
        level = observation.level(own.y, rough, own.columns)
        mean, residuals = LinearMean.of(rough, design(own.x, own.covariates), level)
        _check_units(own.known_noise, mean.y_sd**2, spec.log)
        family = choose_family(spec, SplineBasis(*spec.knots), own.sites, np.nan_to_num(residuals))
        unit, noise_unit = np.array(
            observation.variances(own.y, np.nanvar(residuals).item(), own.columns)
        )
        coupling = None
        if data.secondary_names:
            coupling = Coupling.of(spec, data, unit, observation.is_latent)
        least = None
        if repeats.is_split:
            others = (data.alone(k).y for k in range(1, len(data.variable_names)))
            least = np.array([repeats.least_noise(values) for values in (rough, *others)])
        scales = {name: np.array(sds) for name, sds in problem.estimates.scales}
        return cls(
            family,
            geometries,
            mean,
            observation,
            unit,
            noise_unit,
            coupling,
            least,
            scales,
            problem.effects,
        )

    def __call__(self, columns: Mapping[str, Floats]) -> tuple[Kernel, Parts]:
        """Declare the sites, for rows with these `terms` of the mean and other columns."""
        with Rescaled(self.scales):
            return self._sample(columns)

    def _sample(self, columns: Mapping[str, Floats]) -> tuple[Kernel, Parts]:
        variance = numpyro.sample("variance", dist.LogNormal(jnp.log(self.unit), 1.5))
        noise = sample_noise("noise", self.noise_unit)
        kernel = self.family.sample(variance)
        for geometry in self.geometries:
            kernel = geometry.sample(kernel)
        if self.coupling is not None:
            first = Secondary(self.mean, self.observation, self.unit)
            return self.coupling(kernel, first, variance, noise, columns, self.least_noises)
        if self.least_noises is not None:
            kernel += Nugget(sample_noise("site_noise", self.unit))
            noise += self.least_noises[0]
        total = variance + self.observation.is_noise_additive * noise
        observation, noise = self.observation.declare(noise + LEAST_NOISE * variance, columns)
        mean = self.mean.sample(columns["terms"], total, observation.convexity)
        kernel = kernel if self.effects is None else self.effects.sample(kernel, self.unit)
        return kernel, Parts(mean, noise, observation)


def _check_units(known_noise: np.ndarray | None, variance: float, log: bool) -> None:
    if known_noise is not None and np.median(known_noise) > _IMPLAUSIBLE_NOISE * variance:
        units = "log y: (sd/y)², for an error of a given sd" if log else "y, in its units squared"
        raise ValueError(
            f"known_noise has median {np.median(known_noise):.3g}, far above the {variance:.3g} "
            f"that the values vary by in all. It must be the variance of the error in {units}."
        )
