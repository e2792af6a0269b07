"""Fitting a Gaussian process to data in one call."""

import inspect
import sys
import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxspec.arrays.checks import name_rows
from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.inference.draws import spaced
from jaxspec.inference.methods import run_sampler
from jaxspec.model.estimates import Estimates
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.prior import Prior
from jaxspec.model.problem import Problem
from jaxspec.model.scaling import MAX_FOR_WEIGHTS
from jaxspec.model.specification import Specification, checked
from jaxspec.posterior.posterior import Posterior
from jaxspec.posterior.sites import Site
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow import monte_carlo
from jaxspec.workflow.preparation import prepared, tell_of_dominant_values, with_local_variance
from jaxspec.workflow.result import Fit

DATA_ARGUMENTS = (
    "covariates",
    "categorical",
    "known_noise",
    "exposure",
    "trials",
    "censored",
    "secondary",
    "time",
    "crs",
)
_TYPICAL_DRAWS = 8

Function = TypeVar("Function", bound=Callable[..., Fit])


def takes_options(function: Function) -> Function:
    """Spell out `**options` in a function's signature and docstring."""
    signature = inspect.signature(function)
    options = inspect.signature(Options).parameters.values()
    parameters = [*list(signature.parameters.values())[:-1], *options]
    vars(function)["__signature__"] = signature.replace(parameters=parameters)
    lines = [
        textwrap.fill(f"    {k}: {v.text}", 96, subsequent_indent=8 * " ") for k, v in ABOUT.items()
    ]
    function.__doc__ = "\n".join([inspect.getdoc(function) or "", *lines])
    return function


@takes_options
def fit(
    x: Given,
    y: Given,
    *,
    covariates: Given = None,
    categorical: Given = None,
    known_noise: Given = None,
    exposure: Given = None,
    trials: Given = None,
    censored: Given = None,
    secondary: Given = None,
    time: Given = None,
    crs: Any = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit y = a linear mean + a Gaussian field + noise.

    Priors and knots are scaled to the data, so any units will do.

    Args:
        x: Locations, of shape `(n, d)` or `(n,)`; or a GeoDataFrame of points.
        y: Values, of shape `(n,)`; or `(replicates, n)` for independent realisations at the same
            locations, among which NaN marks a missing value.
        covariates: Shape `(n, p)` or `(n,)`. A constant is always included. A text or pandas
            categorical column gets a slope for each level after its first. Rasters are read
            at the locations.
        categorical: The names of covariates whose numbers are codes, as of land cover.
        known_noise: Variances of known measurement errors, a scalar or of shape `(n,)`. They add
            to the fitted `noise`.
        exposure: For counts, the time, area or effort behind each; by default 1.
        trials: For the binomial, the number of trials behind each count of successes; by default 1.
        censored: True where the value is known only to be below that row's `y`, a detection limit.
        secondary: A table of other variables, row for row with `y`, which share its field to
            some degree. NaN in either marks what was not measured. A transform applies to each.
        time: Dates, durations or numbers, one for each row. It is kept apart from distance.
        crs: The coordinate reference system of `x`, such as "EPSG:28992", if it does not carry one.
            A geographic one implies `lonlat`.
        progress: Say which solver and method are used, and show a progress bar.
    """
    asked = checked(Options(**options))
    given = covariates, categorical, known_noise, exposure, trials, censored, secondary, time, crs
    return fit_data(*read(asked, x, y, **dict(zip(DATA_ARGUMENTS, given, strict=True))), progress)


def read(asked: Options, x: Given, y: Given, **given: Any) -> tuple[Options, Data]:
    """The data, checked, and the options with what the data imply."""
    data = Data.of(x, y, lonlat=asked.lonlat, **given)
    data.check_informative()
    return replace(asked, lonlat=data.lonlat), data


def fit_data(asked: Options, data: Data, progress: bool, estimates: Estimates | None = None) -> Fit:
    problem = Problem(spec := Specification.choose(asked, data), data, estimates or Estimates())
    problem.design.check()
    Prior.of(problem)
    tell_of_dominant_values(problem)
    if progress:
        print(f"Fitting {len(data.x):,} locations with {spec}.", file=sys.stderr)
    with progress_bar("Finding the mode", progress) as bar:
        model = FieldModel.of(problem := prepared(problem, bar))
        can_weight = len(np.unique(model.x, axis=0)) <= MAX_FOR_WEIGHTS
        chains = run_sampler(
            spec.method, model, spec.seed, bar, spec.num_chains, spec.max_draws, can_weight
        )
    problem = replace(problem, spec=replace(spec, method=chains.taken_over_by or spec.method))
    draws = {name: values for name, values in chains.draws.items() if not name.startswith("_")}
    if spec.kernel == "monte_carlo":
        chains.diagnostics["monte_carlo_se"] = monte_carlo.standard_error(Site(model, "y"), draws)
    if spec.local_variance:
        problem = with_local_variance(problem, model, spaced(draws, _TYPICAL_DRAWS))
        model = model.with_columns_of(problem)
    for geometry in model.prior.geometries:
        draws |= geometry.derive(draws)
    result = Fit(problem, Posterior(model, chains._replace(draws=draws)))
    if progress and len(result.outliers):
        print(f"Set aside {name_rows(result.outliers, 20)} (counting from 0).", file=sys.stderr)
    return result
