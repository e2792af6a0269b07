"""Maximum likelihood, REML and penalised likelihood for any kernel."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxspec.arrays.checks import check_choice, check_count
from jaxspec.arrays.types import Floats, Given
from jaxspec.estimation.likelihood import Likelihood, Penalty
from jaxspec.estimation.search_space import (
    SearchSpace,
    as_plain,
    free_parameters,
    name_and_columns,
    rescale_distances,
    rescale_variances,
)
from jaxspec.estimation.sites import Sites
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.intrinsic import as_proper
from jaxspec.numerics.ascent import BFGS, Curvature, Optimum, Scoring, ascend
from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.numerics.drift import Drift, Polynomials
from jaxspec.numerics.regression import Regression
from jaxspec.process.arguments import as_noise, check_repeats
from jaxspec.solvers.base import Solver
from jaxspec.solvers.low_rank import LowRank
from jaxspec.space.locations import check_apart

_STARTING_NOISE_SHARE = 0.2
# This close in log-likelihood, the estimates are within 1e-4 standard errors of the maximum.
_TOLERANCE = 1e-9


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


def fit_likelihood(
    kernel: Kernel,
    x: Given,
    y: Given,
    *,
    noise: Given = None,
    covariates: Given = None,
    trend: int = 0,
    fixed: str | Collection[str] = (),
    method: str = "ml",
    penalty: Penalty | None = None,
    optimizer: str = "lbfgs",
    max_steps: int = 500,
    solver: Solver | None = None,
) -> LikelihoodFit:
    """Estimate the kernel, noise and β in y ~ N(Xβ, kernel(x, x) + diag(noise)), in float64.

    Gives a `ConvergenceWarning` if the optimum is on a boundary, or is not reached.

    A spline's `kernel.spectrum.coefficients` are its values near `basis.knots`.

    The kernel's values are scaled to the data if they are far off. A product has one overall
    scale, so the variances of its later factors stay fixed.

    REML's log-likelihood is −((n − p) log 2π + log det Σ + log det X′Σ⁻¹X + r′Σ⁻¹r)/2, so such
    fits are comparable only if they have the same X, to which `ThinPlateSpline` adds a linear
    trend. Standard errors come from the observed information.

    A parameter on a boundary has a standard error of NaN, and the others take it as fixed. For a
    length scale the boundary is 1,000 diameters of the data. Under a penalty, standard errors come
    from the penalised information, and each direction counts towards `num_parameters` for the
    likelihood's share of its curvature. A spline has too many coefficients to fit without one, and
    its first is held at zero, since adding a constant to them all changes nothing::

        basis = js.SplineBasis.from_locations(x, num_knots=10)
        tent = -np.abs(basis.knots - basis.knots.mean())
        spline = js.SpectralKernel(js.SplineSpectrum(basis, tent), dim=2)


        def roughness(kernel, noise):
            return -js.RandomWalkPrior(basis, tau=0.5).log_prob(kernel.spectrum.coefficients)


        js.fit_likelihood(spline, x, y, method="reml", penalty=roughness)

    Args:
        kernel: The model, at the values that the search starts from.
        x: Locations, of shape `(n, d)` or `(n,)`; or a table, if the kernel names columns.
        y: Values, of shape `(n,)`.
        noise: The noise variance to start from. If it is fixed, it may have shape `(n,)`.
        covariates: Of shape `(n, p)` or `(n,)`. The mean always has a constant as well.
        trend: The degree of a polynomial in the coordinates to add to the mean.
        fixed: Parameters that keep their values, such as `["nu", "noise"]`. In a nested kernel,
            "left.variance" names one parameter, and "variance" every one so called.
        method: "ml", or "reml", which allows for estimating β and which intrinsic models need.
        penalty: A JAX function of `(kernel, noise)` to subtract from the log-likelihood, such as
            minus a log prior.
        optimizer: "lbfgs" for quasi-Newton steps, or "fisher" for Fisher scoring, which takes
            fewer but dearer ones. Terms that link distant rows beside `Vecchia` always use "lbfgs".
        max_steps: When to give up.
        solver: How to do the linear algebra. The default is dense and exact.

    >>> from jaxspec import Exponential
    >>> rng = np.random.default_rng(0)
    >>> x = np.arange(100.0)
    >>> y = np.sin(x / 5) + rng.normal(0.0, 0.5, 100)
    >>> result = fit_likelihood(Exponential(length_scale=5.0), x, y, method="reml")
    >>> list(result.summary().index)
    ['length_scale', 'variance', 'noise', 'intercept']
    """
    sites = Sites.for_kernel(kernel, x)
    _check_options(kernel, method, penalty, optimizer)
    check_count("trend", trend, minimum=0)
    check_count("max_steps", max_steps)
    kernel, x, (y, noise) = sites.kernel, sites.x, sites.by_row(y=y, noise=noise)
    y, terms = sites.values(y), sites.covariates(covariates).terms()
    kernel.check_locations(x)
    (solver := sites.solver(solver)).check(kernel, x)
    check_apart(x)
    free = free_parameters(kernel, fixed, has_noise=noise is not None)
    mean_inputs = x[:, sites.coordinates("trend" if trend else None)], terms.to_numpy(float)
    drift = Drift.of(*mean_inputs, max(trend, kernel.drift_degree))
    design = drift(*mean_inputs)
    ordinary, residual = _least_squares(design, y, len(free))
    variance = float(np.mean(np.square(residual)))
    noise = _starting_noise(noise, "noise" in free, len(x), variance)
    if "noise" not in free:
        check_repeats(x, noise, y)

    with jax.enable_x64(True):
        kernel = rescale_variances(rescale_distances(kernel, free, x), free, x, variance)
        space = SearchSpace.around(kernel, noise, free, x, variance)
        anchored = as_proper(space.kernel, x) if kernel.drift_degree >= 0 else None
        restricted = method == "reml"
        likelihood = Likelihood(space, x, residual, design, solver, anchored, penalty, restricted)
        point, num_steps, optimum = _maximize(likelihood, optimizer, max_steps)
        regression, log_likelihood = jax.device_get(likelihood.evaluate(point)[2])
        parameters, errors = _estimates(space, point, optimum)
        fitted, noise = space.model(parameters)
        # The effective number of parameters leaves out the penalty's share of the curvature.
        shares = np.linalg.eigvals(optimum.covariance @ _penalty_curvature(likelihood, point))

    names = {path: name_and_columns(kernel, path)[0] for path in parameters}
    parameters, errors = ({names[k]: v for k, v in each.items()} for each in (parameters, errors))
    labels = _labels(list(terms), taken=parameters)
    has_intercept = trend == 0 and kernel.drift_degree < 0
    coefficients, mean_errors = _mean(drift, ordinary, regression, labels, has_intercept)
    result = LikelihoodFit(
        kernel=fitted,
        noise=as_plain(noise),
        parameters=parameters,
        coefficients=coefficients,
        standard_errors=errors | mean_errors,
        log_likelihood=float(log_likelihood - restricted * _log_scale(drift)),
        num_parameters=float(len(point) + design.shape[1] - shares.real.clip(0, 1).sum()),
        boundary=tuple(dict.fromkeys(names[path] for path in space.owners[optimum.undetermined])),
        converged=optimum.converged,
        num_steps=num_steps,
        method=method,
    )
    _warn_if_doubtful(result)
    return result


def _check_options(kernel: Kernel, method: str, penalty: Any, optimizer: str) -> None:
    check_choice("method", method, ("ml", "reml"))
    check_choice("optimizer", optimizer, ("lbfgs", "fisher"))
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of (kernel, noise), but got {penalty!r}.")
    if kernel.drift_degree >= 0 and method != "reml":
        raise ValueError(
            f"This {type(kernel).__name__} is an intrinsic model: only its increments have a "
            "likelihood. Use method='reml'."
        )


def _least_squares(design: np.ndarray, y: np.ndarray, num_free: int) -> tuple[Any, np.ndarray]:
    """Ordinary coefficients and residuals. Fitting the residuals keeps a large mean harmless."""
    if len(y) <= (count := design.shape[1] + num_free):
        raise ValueError(
            f"The model has {count} parameters, but there are only {len(y)} observations. "
            "Fix some parameters, or use more data."
        )
    coefficients = np.linalg.lstsq(design, y)[0]
    residual = y - design @ coefficients
    if np.abs(residual).max() <= 1e-13 * np.abs(y).max():
        raise ValueError("y is constant, or equal to its mean, so it has no covariance to fit.")
    return coefficients, residual


def _starting_noise(noise: Given, is_free: bool, n: int, variance: float) -> np.ndarray:
    noise = as_noise("noise", _STARTING_NOISE_SHARE * variance if noise is None else noise, n)
    if is_free and noise.size > 1:
        raise ValueError("A noise for each location cannot be estimated: add 'noise' to fixed.")
    return noise.squeeze()


def _maximize(
    likelihood: Likelihood, optimizer: str, max_steps: int
) -> tuple[np.ndarray, int, Optimum]:
    def function(point: np.ndarray) -> tuple[float, np.ndarray]:
        return jax.device_get(likelihood.evaluate(point)[:2])

    def information(point: np.ndarray) -> np.ndarray:
        fisher = np.asarray(likelihood.fisher_information(point))
        return fisher + _penalty_curvature(likelihood, point)

    start, limits = likelihood.space.start, likelihood.space.limits
    if not np.isfinite(np.hstack(function(start))).all():
        raise ValueError(
            "The likelihood is not finite at the start. Locations that repeat, or are very close "
            "for so smooth a kernel, need a positive noise; and any penalty must be finite there."
        )
    # The information needs the kernel as a whole, and a low-rank solver takes it term by term.
    is_scoring = optimizer == "fisher" and not isinstance(likelihood.solver, LowRank)
    curvature: Curvature = Scoring(information) if is_scoring else BFGS()
    top = ascend(
        function, start, curvature, tolerance=_TOLERANCE, max_steps=max_steps, limits=limits
    )
    return top.point, top.steps, Optimum.at(function, top.point, limits)


def _penalty_curvature(likelihood: Likelihood, point: np.ndarray) -> np.ndarray:
    if likelihood.penalty is None:
        return np.zeros((len(point), len(point)))
    return np.asarray(likelihood.penalty_curvature(point))


@eqx.filter_jit
def _linearize(space: SearchSpace, point: np.ndarray) -> tuple[Any, Any]:
    return space.values(point), jax.jacfwd(space.values)(point)


def _estimates(space: SearchSpace, point: np.ndarray, optimum: Optimum) -> tuple[dict, dict]:
    """The parameters, and their standard errors by the delta method."""
    values, slopes = jax.device_get(_linearize(space, point))
    errors = {}
    for name in space.names:
        variance = np.sum(slopes[name] @ optimum.covariance * slopes[name], -1)
        is_known = name not in space.owners[optimum.undetermined]
        errors[name] = as_plain(np.where(is_known, np.sqrt(variance), np.nan))
    return {name: as_plain(values[name]) for name in space.names}, errors


def _labels(names: list[str], taken: Collection[str]) -> list[str]:
    """The covariates' own names, if they have them and these clash with nothing."""
    own = {name for name in names if not name.isdigit()} - {"intercept", "covariate", *taken}
    return names if len(own) == len(names) else [f"covariate{i + 1}" for i in range(len(names))]


def _mean(
    drift: Drift, ordinary: Any, regression: Regression, labels: list[str], has_intercept: bool
) -> tuple[dict[str, float], dict[str, float]]:
    """The coefficients of the covariates as they were given, and their standard errors."""
    unit = np.eye(len(ordinary))
    slopes = unit[len(unit) - len(labels) :] / drift.scale[:, None]
    rows = {"intercept": unit[0] - drift.centre @ slopes} if has_intercept else {}
    rows |= dict(zip(labels, slopes, strict=True))
    return (
        {name: float(row @ (ordinary + regression.coefficients)) for name, row in rows.items()},
        {name: float(np.linalg.norm(regression.root @ row)) for name, row in rows.items()},
    )


def _log_scale(drift: Drift) -> float:
    """How much scaling the design's columns has raised the restricted log-likelihood."""
    monomials = Polynomials(0.0, 1.0, drift.polynomials.degree)(drift.polynomials.scale)
    return np.log(monomials).sum() + np.log(drift.scale).sum()


def _warn_if_doubtful(result: LikelihoodFit) -> None:
    if not result.converged:
        problem = (
            f"The search stopped short of a maximum, after {result.num_steps} step(s). Raise "
            "max_steps, try the other optimizer, or start from other values."
        )
        warnings.warn(problem, ConvergenceWarning, stacklevel=3)
    if result.boundary:
        values = {name: result.parameters[name] for name in result.boundary}
        listed = ", ".join(n if np.ndim(v) else f"{n} = {v:.4g}" for n, v in values.items())
        problem = (
            f"The optimum is on a boundary, or the likelihood is flat there, for {listed}; so "
            "there is no standard error. Fix the parameter, or add a penalty. A length scale "
            "without bound suggests a trend, or an intrinsic model such as PowerVariogram."
        )
        warnings.warn(problem, ConvergenceWarning, stacklevel=3)
