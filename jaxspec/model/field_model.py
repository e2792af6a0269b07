"""The NumPyro model behind `fit`."""

import equinox as eqx
import numpy as np
import numpyro

from jaxspec.data.table import Data
from jaxspec.inference.predictive import Parts
from jaxspec.inference.sites import replay
from jaxspec.model.mean import Design
from jaxspec.model.measurement import choose_observation
from jaxspec.model.prior import Prior
from jaxspec.model.repeats import repeats_of
from jaxspec.model.scaling import build_solver, starting_metric
from jaxspec.model.specification import Specification
from jaxspec.numerics.types import Draw, Locations, Mask, Values
from jaxspec.observations.base import Columns
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.missing import Gaps
from jaxspec.process.observed import ObservedProcess
from jaxspec.runtime.batches import take
from jaxspec.solvers.base import Solver


def columns_of(design: Design, data: Data) -> Columns:
    """What the prior needs to know of each of the data's entries."""
    rows, variables, _ = data.entries
    columns = take({"terms": design(data.x, data.covariates), **data.columns}, rows)
    columns.pop("innovations", None)
    return columns | ({"variable": variables} if data.secondary_names else {})


class FieldModel(eqx.Module):
    """y is an observation of a linear mean + a Gaussian field + noise, in the user's units.

    It is a pytree, so that the data are arguments of the compiled code, not constants in it.
    """

    prior: Prior
    x: Locations
    y: Values
    columns: Columns
    gaps: Gaps | None
    solver: Solver
    present: Mask

    @classmethod
    def of(cls, spec: Specification, data: Data, given: Data | None = None) -> "FieldModel":
        """The model with priors scaled to `data`, of those data or of the `given` ones."""
        metric = starting_metric(data) if spec.metric is None else spec.metric
        prior, solver = (
            Prior.of(spec, data),
            build_solver(spec.solver, data.points, spec.num_neighbors, metric),
        )
        solver, given = (solver, data) if given is None else (solver.at(given.points), given)
        choose_observation(spec, given)
        observed = ~np.isnan(y := given.entries.values)
        return cls(
            prior,
            given.points,
            np.nan_to_num(y, nan=np.nanmax(data.y)),
            columns_of(Design(data, spec.trend), given),
            None if observed.all() else Gaps.of(observed),
            solver,
            repeats_of(spec, given).sources == np.arange(y.shape[-1]),
        )

    def padded(self) -> "FieldModel":
        """The same posterior, with silent rows added so that similar data share compiled code."""
        count = len(self.x)
        rows = np.arange(self.solver.padded_size(count))
        present, rows = rows < count, rows % count
        return FieldModel(
            self.prior,
            self.x[rows],
            self.y[..., rows],
            take(self.columns, rows),
            self.gaps and Gaps.of(self.gaps.observed[..., rows] | ~present),
            self.solver.padded(self.x[rows]),
            present & self.present[rows],
        )

    def __call__(self) -> None:
        numpyro.sample("y", self._process(self.prior(self.columns)), obs=self.y)

    def parts(self, draw: Draw, columns: Columns) -> Parts:
        return replay(lambda: self.prior(columns), draw)

    @property
    def num_fields(self) -> int:
        return self.y.size // len(self.x)

    def measured(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        return self.process(draw), self.y

    def process(self, draw: Draw) -> ObservedProcess:
        return self._process(self.parts(draw, self.columns))

    def _process(self, parts: Parts) -> ObservedProcess:
        kernel, mean, noise, observation = parts
        process = GaussianProcess(kernel, self.x, mean, noise, self.solver, observed=self.gaps)
        return ObservedProcess(process, observation, present=self.present)
