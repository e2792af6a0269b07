"""Fitting a Gaussian process to data in one call."""

import inspect
import sys
import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from jaxspec.data.table import Data
from jaxspec.inference.methods import run_sampler
from jaxspec.model.field_model import FieldModel
from jaxspec.model.mean import Design, LinearMean
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.scaling import MAX_FOR_WEIGHTS
from jaxspec.model.specification import Specification, checked
from jaxspec.numerics.checks import name_rows
from jaxspec.numerics.types import Given
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow import monte_carlo
from jaxspec.workflow.outliers import warn_of_dominant_values
from jaxspec.workflow.preparation import prepared
from jaxspec.workflow.result import Fit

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
    known_noise: Given = None,
    exposure: Given = None,
    trials: Given = None,
    censored: Given = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit y = a linear mean + a Gaussian field + noise.

    Priors and knots are scaled to the data, so any units will do.

    Args:
        x: Locations, of shape `(n, d)` or `(n,)`.
        y: Values, of shape `(n,)`; or `(replicates, n)` for independent realisations at the same
            locations, among which NaN marks a missing value.
        covariates: Shape `(n, p)` or `(n,)`. A constant is always included. A text or pandas
            categorical column gets a slope for each level after its first.
        known_noise: Variances of known measurement errors, a scalar or of shape `(n,)`. They add
            to the fitted `noise`.
        exposure: For counts, the time, area or effort behind each; by default 1.
        trials: For the binomial, the number of trials behind each count of successes; by default 1.
        censored: True where the value is known only to be below that row's `y`, a detection limit.
        progress: Say which solver and method are used, and show a progress bar.
    """
    asked = checked(Options(**options))
    data = Data.of(
        x,
        y,
        covariates,
        known_noise,
        asked.lonlat,
        exposure=exposure,
        trials=trials,
        censored=censored,
    )
    data.check_informative()
    # Counts and zeros repeat by chance.
    data = data.without_copies() if asked.likelihood in ("gaussian", "robust") else data
    spec = Specification.choose(asked, data)
    Design(data, spec.trend).check()
    model = FieldModel.of(spec, data)
    if spec.likelihood == "gaussian" and spec.transform != "auto":
        warn_of_dominant_values(
            data, LinearMean.of(data.response(spec.log), model.columns["terms"])[1]
        )
    if progress:
        print(f"Fitting {len(data.x):,} locations with {spec}.", file=sys.stderr)
    with progress_bar("Finding the mode", progress) as bar:
        ready = prepared(spec, data, bar)
        if ready[0] is not spec or ready[1] is not data:
            (spec, data), model = ready, FieldModel.of(*ready)
        lengths = spec.num_chains, spec.max_draws, len(data.x) <= MAX_FOR_WEIGHTS
        chains = run_sampler(spec.method, model.padded(), spec.seed, bar, *lengths)
    if "gradients" in chains.diagnostics:
        spec = replace(spec, method="nuts")
    draws = {name: values for name, values in chains.draws.items() if not name.startswith("_")}
    if spec.kernel == "monte_carlo":
        chains.diagnostics["monte_carlo_se"] = monte_carlo.standard_error(model, draws)
    for geometry in model.prior.geometries:
        draws |= geometry.derive(draws)
    result = Fit(spec, data, chains._replace(draws=draws), model=model)
    if progress and len(result.outliers):
        print(f"Set aside {name_rows(result.outliers, 20)} (counting from 0).", file=sys.stderr)
    return result
