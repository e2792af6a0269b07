"""The NumPyro model behind `fit`."""

import equinox as eqx
import numpy as np
import numpyro

from jaxspec.arrays.types import Draw, Locations, Mask, Values
from jaxspec.data.table import Data
from jaxspec.kernels.coordinates import Near
from jaxspec.model.prior import Prior
from jaxspec.model.problem import Problem
from jaxspec.observations import Several
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.mixtures import Widened
from jaxspec.posterior.replay import run_at
from jaxspec.posterior.rows import Parts, Rows
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.measured import MatchedAtMode
from jaxspec.process.missing import Completer
from jaxspec.process.observed import ObservedProcess
from jaxspec.runtime.batches import take
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense

_FEW_ROWS = 32


class _MatchedAtMode(ObservedProcess):
    _measured_type = MatchedAtMode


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
    kind: type[ObservedProcess] = eqx.field(static=True, default=ObservedProcess)

    @classmethod
    def of(cls, problem: Problem, given: Data | None = None) -> "FieldModel":
        """With priors scaled to the problem's data, of those data or of the `given` ones."""
        spec, data = problem.spec, given or problem.data
        name = "vecchia" if given and spec.solver == "grid" else spec.solver
        x, solver = (
            problem.inputs(data),
            problem.solver_for(data, name) if given else problem.solver,
        )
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
            _MatchedAtMode if spec.format < 3 else ObservedProcess,
        )

    @property
    def miniature(self) -> "FieldModel":
        """The same priors on a few rows, so that code for those alone serves data of any size."""
        y = np.reshape(self.y, (-1, len(self.x)))[0]
        rows = np.argsort(y)[np.linspace(0, len(y) - 1, _FEW_ROWS).astype(int)]
        y, observed = y[rows], np.ones(len(rows), bool)
        return FieldModel(self.prior, self.x[rows], y, take(self.columns, rows), observed, Dense())

    def __call__(self) -> None:
        kernel, (mean, noise, observation, _) = self.prior(self.columns)
        if not self.solver.is_exact and self.prior.effects is None:
            kernel = Near.of(kernel, self.x.shape[1])
        process = GaussianProcess(kernel, self.x, mean, noise, self.solver, observed=self.observed)
        numpyro.sample("y", self.kind(process, _widened(observation, self.columns)), obs=self.y)

    def rows(self, x: Locations, columns: Columns, variable: int | None = None) -> Rows:
        """Targets. If they are all of one of several variables, that is named."""
        return Rows(x, columns, _AtTargets(self.prior, variable))


class _AtTargets(eqx.Module):
    prior: Prior
    variable: int | None = eqx.field(static=True)

    def __call__(self, columns: Columns, draw: Draw) -> Parts:
        results: list[Parts] = []
        run_at(lambda: results.append(self.prior(columns)[1]), draw)
        mean, noise, observation, _ = results[0]
        if isinstance(observation, Several) and self.variable is not None:
            observation = observation.kinds[self.variable]
        return Parts(mean, noise, _widened(observation, columns))


def _widened(observation: Observation, columns: Columns) -> Observation:
    return Widened(observation, *columns["widening"].T) if "widening" in columns else observation
