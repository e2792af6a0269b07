"""The kriging system: a Gaussian field, plus a drift with unknown coefficients.

With design F, every kind of kriging is simple kriging of y and of the columns of F, and then
`Regression.correction`.
"""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxspec.arrays.checks import as_floats, check_count
from jaxspec.arrays.types import Given, Mask, Matrix
from jaxspec.data.covariates import out_of_range
from jaxspec.data.frames import column_names
from jaxspec.kernels.anchored import as_proper
from jaxspec.kernels.base import Kernel, check_one_kernel
from jaxspec.kernels.parameters import with_array_scales
from jaxspec.numerics.drift import Drift
from jaxspec.numerics.regression import Regression
from jaxspec.process.arguments import (
    as_covariates,
    as_new_noise,
    as_noise,
    as_values,
    check_repeats,
    require_definite,
)
from jaxspec.process.field import Field
from jaxspec.solvers.base import Solver, Targets
from jaxspec.solvers.dense import as_solver
from jaxspec.space.locations import as_locations, check_same_space


@dataclass(frozen=True)
class System:
    """Checked data and their drift. Use it with float64 enabled."""

    field: Field
    drift: Drift
    offset: float
    stacked: Matrix  # y − offset, then the columns of F, as rows.

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        x: Given,
        y: Given,
        noise: Given,
        covariates: Given,
        mean: float | None,
        trend: int,
        solver: Solver | None,
    ) -> "System":
        check_count("trend", trend, minimum=0)
        x = as_locations(x)
        y, covariates = as_values(y, len(x)), as_covariates(covariates, len(x))
        field = proper_field(kernel, x, noise, solver)
        check_repeats(x, np.asarray(field.noise), y)
        degree = max(trend, kernel.drift_degree)
        if mean is None:
            offset = y.mean()
        elif trend or covariates.size or kernel.drift_degree >= 0:
            raise ValueError(
                "A known mean cannot be combined with covariates, a trend or an intrinsic kernel, "
                "which all need the mean to be estimated. Leave mean out."
            )
        else:
            offset, degree = as_known_mean(mean), -1
        drift = Drift.of(x, covariates, degree)
        stacked = np.vstack([y - offset, drift(x, covariates).T])
        return cls(field, drift, offset, stacked)

    def regress(self, values: Matrix) -> Regression:
        """The regression of each row of `values` on the drift."""
        white = require_definite(_whiten(self.field, np.vstack([self.stacked[1:], values])))
        return Regression.of(*np.vsplit(np.asarray(white), [len(self.stacked) - 1]))

    def targets(self, x_new: Given, new_covariates: Given) -> tuple[np.ndarray, np.ndarray]:
        x_new = as_locations(x_new, "x_new")
        check_same_space(self.field.x, x_new, "x_new")
        return x_new, as_covariates(new_covariates, len(x_new), "new_covariates")

    def out_of_range(self, new_covariates: Matrix, covariates: Given) -> Mask:
        fitted = as_covariates(covariates, len(self.field.x))
        names = column_names(covariates, "covariate", fitted.shape[1])
        return out_of_range(new_covariates, fitted, names, range(len(new_covariates)))

    def noise_at(self, count: int, include_noise: bool, new_noise: Given) -> np.ndarray:
        """The noise of each of `count` targets."""
        new_noise = as_new_noise(new_noise, self.field.noise, count, include_noise)
        return np.broadcast_to(new_noise, count)

    def krige(
        self, values: np.ndarray, targets: Targets, design: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The field's mean `(k, m)` given each row of `values`, and its variance `(m,)`."""
        simple, variance = self.field.predict(np.vstack([values, self.stacked[1:]]), targets)
        kriged = require_definite(np.asarray(simple))
        shift, spread = self.regress(values).correction(design.T - kriged[len(values) :])
        return self.offset + kriged[: len(values)] + shift, np.asarray(variance)[0] + spread


def proper_field(kernel: Kernel, x: np.ndarray, noise: Given, solver: Solver | None) -> Field:
    check_one_kernel(kernel)
    solver, locations = as_solver(solver), as_locations(x)
    kernel.check_locations(locations)
    kernel = as_proper(with_array_scales(kernel), x)
    return Field(kernel, locations, as_noise("noise", noise, len(x)), solver)


def as_known_mean(mean: Given) -> float:
    mean = as_floats("mean", mean)
    if mean.ndim or not np.isfinite(mean):
        raise ValueError(
            "mean must be one finite number. If it varies, subtract it from y and give mean=0."
        )
    return float(mean)


@eqx.filter_jit
def _whiten(field: Field, vectors: Any) -> Array:
    return field.factor().whiten(vectors)
