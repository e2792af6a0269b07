"""What each covariate does, with the others averaged over the data: its partial dependence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxspec.arrays.types import Draw, Floats, Matrix, Records, Vector
from jaxspec.data.covariates import indicators
from jaxspec.inference.draws import flatten
from jaxspec.model.effects import NUMERIC, group_term, standardised
from jaxspec.model.field_model import FieldModel
from jaxspec.model.problem import Problem
from jaxspec.posterior.replay import Replay, process_of
from jaxspec.runtime.batches import map_rows, take
from jaxspec.solvers.base import Targets

# Values along a curve, and the rows of the data that stand for the other covariates.
_VALUES, _ROWS = 25, 12
# In sds: how far some part of a curve must be from a constant, or a line, to count.
_CLEAR = 2.5


class Effect(NamedTuple):
    """A curve on the scale of the Gaussian field, less its average over the data.

    Attributes:
        values: The covariate's, or its levels.
        shares: How much of the data each stands for.
    """

    values: Floats
    shares: Vector
    mean: Vector
    covariance: Matrix

    def table(self, name: str, level: float) -> pd.DataFrame:
        reach = special.ndtri((1 + level) / 2) * np.sqrt(self.covariance.diagonal().clip(0))
        found = pd.DataFrame(
            {"mean": self.mean, "lower": self.mean - reach, "upper": self.mean + reach}
        )
        found.insert(0, name, self.values, allow_duplicates=True)
        return found

    @property
    def size(self) -> float:
        """Its sd over the data."""
        return float(np.sqrt(self.shares @ self.mean**2))

    @property
    def verdict(self) -> str:
        is_number = self.values.dtype.kind == "f"
        if is_number and self._leaves(np.vander(self.values - self.shares @ self.values, 2)):
            return "matters, and bends"
        return "matters" if self._leaves(np.ones((len(self.mean), 1))) else "no clear effect"

    def _leaves(self, terms: Matrix) -> bool:
        """Whether the curve clearly leaves the nearest sum of these terms."""
        weights = np.sqrt(self.shares)
        rest = np.eye(len(terms)) - terms @ np.linalg.pinv(terms * weights[:, None]) * weights
        variances = (rest @ self.covariance * rest).sum(1) + 1e-12 * self.size**2
        return bool(np.any(np.square(rest @ self.mean) > _CLEAR**2 * variances))


def effect_of(problem: Problem, model: FieldModel, draws: Records, some: Records, k: int) -> Effect:
    """Of covariate `k`. A smooth one is averaged over `some` of the draws."""
    data, levels = problem.data, problem.data.levels[k]
    column = data.covariates[:, k]
    grid = (
        np.arange(len(levels), dtype=float)
        if levels
        else np.linspace(column.min(), column.max(), _VALUES)
    )
    place = np.interp(column, grid, np.arange(len(grid)))
    below, beyond = place.astype(int), place % 1
    shares = np.bincount(np.r_[below, below + 1], np.r_[1 - beyond, beyond], len(grid) + 1)[
        :-1
    ] / len(column)
    centring = np.eye(len(grid)) - shares
    is_smooth = problem.effects is not None
    rows = np.random.default_rng(0).integers(
        len(column), size=_ROWS if is_smooth and not levels else 1
    )
    covariates = np.tile(data.covariates[rows], (len(grid), 1))
    covariates[:, k] = grid.repeat(len(rows))
    if is_smooth:
        x = np.hstack([np.tile(data.points[rows], (len(grid), 1)), standardised(covariates, data)])
        targets = replace(model.solver.targets(x), terms=(group_term(k),) if levels else NUMERIC)
        shared = (
            process_of(model, "y", take(some, 0)),
            targets,
            centring.repeat(len(rows), 1) / len(rows),
        )
        means, covariances = map_rows(_averages, shared, some, batch=1)
    else:
        terms = centring @ indicators(covariates, data.covariate_names, data.levels).to_numpy(float)
        means = flatten(draws)["slope"][:, -terms.shape[1] :] @ terms.T
        covariances = np.zeros((1, len(grid), len(grid)))
    covariance = covariances.mean(0) + np.cov(means.T, bias=True)
    return Effect(np.array(levels, object) if levels else grid, shares, means.mean(0), covariance)


def _averages(
    process: Replay, targets: Targets, weights: Matrix, draw: Draw
) -> tuple[Vector, Matrix]:
    field, residual = process(draw).conditioned()
    return field.solver.averages(*field.floored(), residual, targets, weights)
