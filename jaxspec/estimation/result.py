"""The result of a likelihood fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.types import Floats
from jaxspec.kernels.base import Kernel


@dataclass(frozen=True, repr=False)
class LikelihoodFit:
    """Estimates from `fit_likelihood`, in the units of the data.

    Attributes:
        kernel: The fitted kernel.
        noise: The fitted noise variance, or the fixed one.
        parameters: The estimated parameters of the kernel, and the noise, by name.
        coefficients: Those of the mean: "intercept", then each covariate. A polynomial trend, or
            the drift of an intrinsic model, is filtered out with the intercept and not reported.
        standard_errors: For each parameter and coefficient, by name. NaN on a boundary.
        log_likelihood: The restricted one for REML. It leaves out any penalty.
        num_parameters: Those of the covariance and the mean; under a penalty, the effective number.
        boundary: The parameters that are on a boundary, or that the data do not determine.
        converged: Whether the search reached a maximum, on a boundary or not.
        num_steps: How many steps the search took.
        method: "ml" or "reml".
    """

    kernel: Kernel
    noise: Floats
    parameters: dict[str, Any]
    coefficients: dict[str, float]
    standard_errors: dict[str, Any]
    log_likelihood: float
    num_parameters: float
    boundary: tuple[str, ...]
    converged: bool
    num_steps: int
    method: str

    @property
    def aic(self) -> float:
        """2 × (num_parameters − log_likelihood). Compare REML fits only if their means agree."""
        return 2 * (self.num_parameters - self.log_likelihood)

    def summary(self) -> pd.DataFrame:
        """The estimate and standard error of each parameter and coefficient."""
        rows = {}
        for name, value in (self.parameters | self.coefficients).items():
            for index, estimate in np.ndenumerate(value):
                label = f"{name}{list(index)}" if index else name
                rows[label] = estimate, np.asarray(self.standard_errors[name])[index]
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "standard_error"])

    def __repr__(self) -> str:
        lines = [
            f"{type(self.kernel).__name__} by {self.method.upper()}: "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}",
            self.summary().to_string(float_format="{:.5g}".format),
        ]
        if self.boundary:
            lines.append(f"On a boundary, or undetermined: {', '.join(self.boundary)}")
        return "\n".join(lines if self.converged else [*lines, "Not converged"])
