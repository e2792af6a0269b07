"""Everything that defines the model of a fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspec.arrays.types import Indices, Locations, Matrix, PerSite
from jaxspec.data.table import Data
from jaxspec.data.targets import NewData
from jaxspec.ingredients.local_variance import LocalVariance, Weighting
from jaxspec.model.effects import Effects, standardised
from jaxspec.model.mean import Design
from jaxspec.model.measurement import LIKELIHOODS, check_columns
from jaxspec.model.repeats import Repeats
from jaxspec.model.specification import Specification, build_solver, starting_metric
from jaxspec.observations.base import Columns
from jaxspec.runtime.batches import take
from jaxspec.solvers.base import Solver
from jaxspec.solvers.splitting import split


class Estimates(NamedTuple):
    """Arrays have an entry for each row of the data. The names are those of the fit file."""

    # The extra noise variance, which is zero except at wild values.
    outlier_noise: PerSite | None = None
    # For each line, the wave vector and the variance that its prior is centred on.
    found_lines: tuple[tuple[float, ...], ...] = ()
    # The matrix by which locations are multiplied to find Vecchia's neighbours.
    metric: tuple[tuple[float, ...], ...] | None = None
    # For local variance: the size of each value's standardised error, and their `Weighting`.
    innovations: PerSite | None = None
    weighting: tuple[float, ...] = ()
    # The power of its factors, which is below 1 where it is in doubt.
    widening: float = 1.0
    # For `auto_fit`, each ingredient's option, and the log of its odds or None if it was given.
    weighed: tuple[tuple[str, float | None], ...] = ()
    # A trend that the user did not ask for levels off this many widths beyond the data.
    trend_reach: float | None = None
    # The observations that it compared, the chosen one first, with the log of each CRPS over its.
    observations: tuple[tuple[str, float], ...] = ()
    # The prior sds of the normal sites that hold ingredients, each by its name.
    scales: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @property
    def outliers(self) -> np.ndarray:
        return np.flatnonzero([] if self.outlier_noise is None else self.outlier_noise)


@dataclass(frozen=True)
class Problem:
    """The model has a row for each of the data's `entries`, and `columns` of what is known."""

    spec: Specification
    data: Data
    estimates: Estimates = field(default_factory=Estimates)

    def estimated(self, **found: Any) -> "Problem":
        """With these estimates, and what has been worked out that they leave as it was."""
        problem = replace(self, estimates=self.estimates._replace(**found))
        return self._passed_to(problem, "repeats", "own", *["solver"] * ("metric" not in found))

    def with_options(self, **options: Any) -> "Problem":
        """For options that leave the solver as it is."""
        return self._passed_to(replace(self, spec=replace(self.spec, **options)), "solver")

    def _passed_to(self, problem: "Problem", *names: str) -> "Problem":
        vars(problem).update({k: v for k, v in vars(self).items() if k in names})
        return problem

    @cached_property
    def solver(self) -> Solver:
        return self.solver_for(self.data, self.spec.solver)

    def solver_for(self, data: Data, name: str) -> Solver:
        x, dim = self.inputs(data), data.points.shape[1]
        if self.effects is None or name == "dense":
            metric = np.pad(self.metric, [(0, x.shape[1] - dim), (0, 0)])
            return build_solver(name, x, self.spec.num_neighbors, metric)
        near = build_solver(name, x[:, :dim], self.spec.num_neighbors, self.metric)
        with jax.enable_x64(True):
            return split(near, self.effects.template(), x)

    @property
    def effects(self) -> Effects | None:
        is_smooth = self.spec.effects == "smooth" and self.data.covariate_names
        return Effects.of(self.data) if is_smooth else None

    def inputs(self, data: Data) -> Locations:
        """What the kernel sees of the entries of the problem's data, or of another realisation."""
        return self._beside(data.points, data.covariates)

    def _beside(self, points: Locations, covariates: Matrix) -> Locations:
        if self.effects is None:
            return points
        return np.hstack([points, standardised(covariates, self.data)])

    @cached_property
    def design(self) -> Design:
        is_linear = self.spec.effects == "linear"
        return Design(self.data, self.spec.trend, is_linear, self.estimates.trend_reach)

    @cached_property
    def repeats(self) -> Repeats:
        if self.spec.format < 3:
            return Repeats(False, False, np.arange(len(self.data.entries.rows)))
        return Repeats.of(self.data, LIKELIHOODS[self.spec.likelihood].is_discrete)

    @property
    def positions(self) -> Indices:
        """Where each row's y is, among the model's rows."""
        return self.repeats.sources[self.data.positions]

    @property
    def is_informative(self) -> np.ndarray:
        """For each of the model's rows."""
        return np.equal(self.repeats.sources, np.arange(len(self.repeats.sources)))

    @property
    def metric(self) -> Matrix:
        """What points are multiplied by to find their neighbours."""
        found = self.estimates.metric
        return starting_metric(self.data) if found is None else np.array(found)

    @cached_property
    def own(self) -> tuple[Indices, Indices]:
        """The model's rows that inform on y, and a row of the data for each."""
        rows = np.flatnonzero(np.atleast_2d(self.data.observed).any(0))
        entries, firsts = np.unique(self.positions[rows], return_index=True)
        return entries, rows[firsts]

    @cached_property
    def local_variance(self) -> LocalVariance | None:
        if self.estimates.innovations is None:
            return None
        entries, rows = self.own
        weighting = Weighting(*self.estimates.weighting) if self.estimates.weighting else None
        points = self.data.points[entries] @ self.metric
        return LocalVariance(points, self.estimates.innovations[rows], weighting)

    def columns(self, data: Data) -> Columns:
        """For the entries of the problem's data, or of another realisation."""
        rows, variables, _ = data.entries
        columns = {"terms": self.design(data.x, data.covariates), **data.columns}
        if data is self.data and self.estimates.outlier_noise is not None:
            columns["outlier_noise"] = self.estimates.outlier_noise
        columns = take(columns, rows) | ({"variable": variables} if data.secondary_names else {})
        if self.local_variance is not None:
            columns["widening"] = np.zeros((len(rows), 3))
            columns["widening"][self.own[0]] = (
                self.local_variance.factors_at_sites() * self._powers(0)
            )
        return columns

    def new_columns(self, new: NewData, variable: int) -> tuple[Locations, Columns]:
        """The inputs of some targets, and what else the model needs to know of them."""
        check_columns(self.spec, list(new.measures), "new_")
        points = self.data.point(new.x, new.time, variable)
        columns = {"terms": self.design(new.x, new.covariates)} | new.measures
        if self.data.secondary_names:
            columns["variable"] = np.full(len(new.x), variable)
        if self.local_variance is not None:
            columns["widening"] = self.local_variance.factors(points @ self.metric) * self._powers(
                variable
            )
        return self._beside(points, new.covariates), columns

    def _powers(self, variable: int) -> np.ndarray:
        """For the columns of the local variance's factors, which are of y alone."""
        return np.array([self.estimates.widening * (variable == 0)] * 2 + [1.0])
