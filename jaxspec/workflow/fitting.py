"""Fitting a Gaussian process to data in one call."""

import inspect
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.checks import name_rows
from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.inference.methods import computing, run_sampler
from jaxspec.ingredients import outliers
from jaxspec.model.field_model import FieldModel
from jaxspec.model.mean import LinearMean
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.prior import Prior
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked
from jaxspec.posterior.posterior import Posterior
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow import monte_carlo
from jaxspec.workflow.draft import Draft, scan_of
from jaxspec.workflow.result import Fit

DATA_ARGUMENTS = (
    "covariates",
    "categorical",
    "known_noise",
    "exposure",
    "trials",
    "censored",
    "up_to",
    "secondary",
    "time",
    "crs",
)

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
    up_to: Given = None,
    secondary: Given = None,
    time: Given = None,
    crs: Any = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit y = a linear mean + a Gaussian field + noise.

    Priors and knots are scaled to the data, so any units will do::

        fit = js.fit(table[["x", "y"]], table["zinc"], covariates=table[["dist"]], log=True)
        fit.predict(targets).interval(0.9)

    Every row counts, and repeats at one site cost no more than the site. Their nugget has two
    parts: `site_noise`, which the values at a site share, and `noise`, which is each one's own. So
    values that tie lower only the second, and leave the map as it is. If every repeat ties, and
    not just by rounding, the second is exactly zero: a table that was pasted twice is then fitted
    as the table once, with one `noise`.

    With s² the variance of y about its least-squares fit on the covariates, the priors are these:

    - log `variance` ~ N(log s², 1.5²).
    - √`noise` ~ HalfNormal(s/2). The model adds 1e-8 × `variance`, so exact data can be fitted.
    - The mean at the covariates' centre is N(mean of y, 3²v), with v = `variance` + `noise`.
    - Under a log link it is N(log(mean of y) − v/2, 0.7²), or narrower if 3²v is. A learned
      transform lies between the two. For a Poisson it is lower by 0.7²/2.
    - `slope` ~ N(0, (5 × sd of y/sd of the covariate)²).
    - `transform_skew` is normal with sd 1.5, and `transform_tails` is log-normal about 0.2.
    - A Tweedie's `power` is uniform from 1.05 to 1.95.

    Far from the data, the mean under a log link is exp(level + v/2). With the prior on that, it
    exists and stays near the data's. For counts, s² is at least log(1 + d)/2, where d is their
    overdispersion, and a negative binomial's dispersion has the scale d.

    By default the spline has 32 knots on a line, and otherwise 20, or 12 in `auto_fit` and above
    5,000 sites.

    With D the data's diameter, a parametric kernel's distance has a log-normal prior with median
    0.18 D and log sd 1.2, or three times that median if the kernel ends at `length_scale`. A shape
    between two bounds is uniform. Any other shape is its least valid value in the data's
    dimension, plus a log-normal with median 1 and log sd 0.7. A `period` is log-normal about the
    periodogram's peak P, with log sd P/2D.

    In space, anisotropy has three angles and two ratios. With `lonlat`, its ellipse lies on the
    ground at the middle of the data.

    The search for `lines` runs from 2.5 cycles across the data to the Nyquist frequency, or less
    far on more than about 7,000 values. Each line must raise the evidence by 20 times the number
    of frequencies searched.

    From about 16,000 locations, the search runs on a weighted sample of Vecchia's terms, and ends
    with steps on the exact gradient. A latent field uses all the terms throughout. Above about
    5,000 values the posterior is so thin a ridge that importance weights fail. The fit then takes
    128 draws from the surrogate, checks each against the likelihood, or that sample of it, and
    drops those that are off by over 20 plus 0.001 for each value.

    With `secondary`, the correlation between variables changes with scale for a spline. With
    another kernel, or with `lines`, `time`, `nonstationary` or directions by scale, the
    correlation is the same at every scale. The nuggets share one effect at each site, which
    `include_noise=False` keeps.

    Each secondary variable has its own mean, noise and `transform`, but the `likelihood` and its
    columns are those of y. With a `time`, Vecchia's neighbours are found after scaling time by how
    fast the field changes.

    Among the covariates, true and false count as 1 and 0. Smooth effects widen the intervals where
    a target's covariates are unlike the data's.

    Args:
        x: Locations, of shape `(n, d)` or `(n,)`; or a GeoDataFrame of points.
        y: Values, of shape `(n,)`; or `(replicates, n)` for independent realisations at the same
            locations, among which NaN marks a missing value.
        covariates: Shape `(n, p)` or `(n,)`. A constant is always included. A text or pandas
            categorical column is of labels. Rasters are read at the locations. See `effects`.
        categorical: The names of covariates whose numbers are codes, as of land cover.
        known_noise: Variances of known measurement errors, a scalar or of shape `(n,)`. They add
            to the fitted `noise`.
        exposure: For counts and amounts with zeros, the time, area or effort; by default 1.
        trials: For the binomial, the number of trials behind each count of successes; by default 1.
        censored: True where the value is known only to be below that row's `y`, a detection limit;
            or "below", "above" and "no". The word "marked" reads cells such as "<0.5" in `y`.
        up_to: Where this is not NaN, the value is known only to lie between `y` and this.
        secondary: A table of other variables, row for row with `y`, which share its field to
            some degree. NaN in either marks what was not measured. A transform applies to each.
        time: Dates, durations or numbers, one for each row. It is kept apart from distance.
        crs: The coordinate reference system of `x`, such as "EPSG:28992", if it does not carry one.
            A geographic one implies `lonlat`.
        progress: Say which solver and method are used, and show a progress bar.
    """
    asked = checked(Options(**options))
    given = (
        covariates,
        categorical,
        known_noise,
        exposure,
        trials,
        censored,
        up_to,
        secondary,
        time,
        crs,
    )
    return fit_data(*read(asked, x, y, **dict(zip(DATA_ARGUMENTS, given, strict=True))), progress)


def read(asked: Options, x: Given, y: Given, **given: Any) -> tuple[Options, Data]:
    """The data, checked, and the options with what the data imply."""
    data = Data.of(x, y, lonlat=asked.lonlat, **given)
    data.check_informative()
    return replace(asked, lonlat=data.lonlat), data


def fit_data(asked: Options, data: Data, progress: bool) -> Fit:
    problem = Problem(spec := Specification.choose(asked, data), data)
    check(problem)
    _tell_of_dominant_values(problem)
    if progress:
        print(f"Fitting {len(data.x):,} locations with {spec}.", file=sys.stderr)
    with searching(spec, progress) as bar:
        draft = Draft.of(problem, bar)
        draft = (draft.with_outliers() if spec.likelihood == "robust" else draft).with_metric()
        draft = draft.with_lines()[0] if spec.lines else draft
        return sampled(draft, draft.problem, bar, progress)


def check(problem: Problem) -> None:
    """Refuse, before any computing, options that do not suit the data."""
    problem.design.check()
    Prior.of(problem)
    if problem.spec.lines:
        scan_of(problem)


@contextmanager
def searching(options: Options, progress: bool) -> Iterator[tqdm]:
    with computing(options.num_chains), progress_bar("Finding the mode", progress) as bar:
        yield bar


def sampled(draft: Draft, problem: Problem, bar: tqdm, progress: bool) -> Fit:
    """The fit of a problem that has the draft's posterior."""
    spec = problem.spec
    chains = run_sampler(spec.method, draft.mode, spec.seed, bar, spec.max_draws)
    bar.close()
    if spec.local_variance:
        weighting = tuple(draft.local_variance.weighting)
        problem = problem.estimated(innovations=np.abs(draft.errors), weighting=weighting)
    model = FieldModel.of(problem)
    draws = {name: values for name, values in chains.draws.items() if not name.startswith("_")}
    if spec.kernel == "monte_carlo":
        chains.diagnostics["monte_carlo_se"] = monte_carlo.standard_error(model, draws)
    for geometry in model.prior.geometries:
        draws |= geometry.derive(draws)
    result = Fit(problem, Posterior(model, chains._replace(draws=draws)))
    if progress and len(result.outliers):
        print(f"Set aside {name_rows(result.outliers, 20)} (counting from 0).", file=sys.stderr)
    return result


def _tell_of_dominant_values(problem: Problem) -> None:
    spec, own = problem.spec, problem.data.alone(0)
    if spec.likelihood == "gaussian" and spec.transform != "auto" and own.y.ndim == 1:
        residuals = LinearMean.of(own.response(spec.log), problem.design(own.x, own.covariates))[1]
        points, rows = problem.data.points[: len(own.y)], np.flatnonzero(problem.data.observed)
        outliers.tell_of_dominant(points @ problem.metric, residuals, own.value_name, rows)
