"""The values as the Gaussian field sees them, for empirical variograms."""

from dataclasses import replace

import numpy as np

from jaxspec.arrays.types import Locations
from jaxspec.data.table import Data
from jaxspec.model.measurement import choose_observation
from jaxspec.observations import Bounded, Squash, Warp
from jaxspec.space.locations import diameter
from jaxspec.workflow.result import Fit


def rough_values(fit: Fit, variable: int = 0) -> np.ndarray:
    """Rough values of a variable's process, less its mean, with NaN in the rows that lack it."""
    data, spec, suffix = fit.data, fit.problem.spec, f"_of_{variable}" * bool(variable)
    typical = {name: values.mean((0, 1)) for name, values in fit.draws.items()}
    own = data.alone(variable) if variable else data
    observation, values = choose_observation(
        replace(spec, likelihood="gaussian", local_variance=False, bounds=None)
        if variable
        else spec,
        own,
        None if variable else fit.problem.estimates.outlier_noise,
    )
    if isinstance(observation, Bounded):
        observation = observation.inner
    learned = {
        k: typical.get(f"transform_{k}{suffix}") for k in ("skew", "tails", "low_pad", "high_pad")
    }
    if isinstance(observation, Warp | Squash):
        shape = {k: v for k, v in learned.items() if v is not None}
        values = replace(observation, **shape).backward(values)[0]
    found = values
    if data.secondary_names:
        found = np.full(len(data.x), np.nan)
        found[data.entries.rows[data.entries.variables == variable]] = values
    for name, levels, column in zip(
        data.covariate_names, data.levels, data.covariates.T, strict=True
    ):
        if fit.problem.effects is not None:
            values, mean = fit.effect(name).to_numpy().T[:2]
            found = found - np.interp(
                column, range(len(mean)) if levels else values.astype(float), mean.astype(float)
            )
    terms = fit.problem.design(data.x, data.covariates)
    return found - typical[f"intercept{suffix}"] - terms @ typical.get(f"slope{suffix}", [])


def apart_in_time(data: Data, x: Locations) -> Locations:
    """With a further coordinate that leaves only rows of one time within a diameter."""
    if data.time is None:
        return x
    return np.column_stack([x, 2 * diameter(x) * np.unique(data.time, return_inverse=True)[1]])
