"""The NumPyro model behind `fit`."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np
import numpyro

from jaxspec.arrays.types import Draw, Indices, Locations, Mask, Values
from jaxspec.data.table import Data
from jaxspec.inference.sites import replay
from jaxspec.kernels.coordinates import Near
from jaxspec.model.prior import Prior
from jaxspec.model.problem import Problem
from jaxspec.model.scaling import build_solver
from jaxspec.observations import Several
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.widened import Widened
from jaxspec.posterior.rows import Parts, Rows
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.missing import Completer
from jaxspec.process.observed import ObservedProcess
from jaxspec.runtime.batches import take
from jaxspec.solvers.base import Solver


class FieldModel(eqx.Module):
    """y is an observation of a linear mean + a Gaussian field + noise, in the user's units.

    It is a pytree, so that the data are arguments of the compiled code, not constants in it. Rows
    that are not observed pad it to one of a few sizes, so that similar data share that code.
    """

    prior: Prior
    x: Locations
    y: Values
    columns: Columns
    observed: Mask | Completer
    solver: Solver

    @classmethod
    def of(cls, problem: Problem, given: Data | None = None) -> "FieldModel":
        """With priors scaled to the problem's data, of those data or of the `given` ones."""
        spec, data = problem.spec, given or problem.data
        name = "vecchia" if given and spec.solver == "grid" else spec.solver
        solver = build_solver(name, x := data.points, spec.num_neighbors, problem.metric)
        index = np.arange(solver.padded_size(len(x)))
        rows, y = index % len(x), data.entries.values
        is_informative = (Problem(spec, given) if given else problem).is_informative
        observed = (is_informative & ~np.isnan(y))[..., rows] & (index < len(x))
        shared = np.atleast_2d(observed).all(0)
        return cls(
            Prior.of(problem),
            x[rows],
            np.nan_to_num(y, nan=np.nanmax(y))[..., rows],
            take(problem.columns(data), rows),
            shared if (observed == shared).all() else Completer.of(observed),
            solver.padded(x[rows]),
        )

    def with_columns_of(self, problem: Problem) -> "FieldModel":
        rows = np.arange(len(self.x)) % len(problem.data.entries.rows)
        return replace(self, columns=take(problem.columns(problem.data), rows))

    def __call__(self) -> None:
        kernel, (mean, noise, observation) = self.prior(self.columns)
        if not self.solver.is_exact:
            kernel = Near.of(kernel, self.x.shape[1])
        process = GaussianProcess(kernel, self.x, mean, noise, self.solver, observed=self.observed)
        numpyro.sample(
            "y", ObservedProcess(process, _widened(observation, self.columns)), obs=self.y
        )


class FieldRows(Rows):
    """Targets of a `FieldModel`. If they are all of one of several variables, that is named."""

    prior: Prior
    columns: Columns
    variable: int | None = eqx.field(static=True, default=None)

    def take(self, index: Indices) -> Self:
        return replace(self, x=self.x[index], columns=take(self.columns, index))

    def parts(self, fitted: ObservedProcess, draw: Draw) -> Parts:
        mean, noise, observation = replay(lambda: self.prior(self.columns), draw)[1]
        if isinstance(observation, Several) and self.variable is not None:
            observation = observation.kinds[self.variable]
        return Parts(mean, noise, _widened(observation, self.columns))


def _widened(observation: Observation, columns: Columns) -> Observation:
    return Widened(observation, *columns["widening"].T) if "widening" in columns else observation
