"""Fitting with the model chosen by the data."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import FEW_KNOTS, Specification, checked
from jaxspec.workflow.candidates import (
    MARGIN,
    candidates,
    has_ceiling,
    is_ceiling_shown,
    left_out_crps,
)
from jaxspec.workflow.draft import Draft
from jaxspec.workflow.fitting import DATA_ARGUMENTS, check, read, sampled, searching
from jaxspec.workflow.result import Fit
from jaxspec.workflow.weighing import (
    INGREDIENTS,
    Ingredient,
    starting_scales,
    weighed,
    without_the_absent,
)

# Rows that the observations are compared on.
_MOST_COMPARED = 640
# In widths of the data. A slope across the region says little of what lies far beyond it.
_TREND_REACH = 0.25

# In the log of the CRPS, the score of a candidate that is plainly wrong.
_WORST = 700.0

Changes = dict[str, Any]


def auto_fit(x: Given, y: Given, *, progress: bool = True, **options: Any) -> Fit:
    """`fit`, with the model chosen from the data. `Fit.explain` says what was found.

    It tells counts, yes-or-no values, amounts with zeros and bounded values from plain ones. One
    model then holds smooth effects of any covariates, wild values, a trend, a direction, a
    transform, local variance and cycles, and each acts as far as the data believe it.

    A trend, an ellipse and a skew are normal parameters that are zero where absent. Their prior sd
    is 0.02, 0.3 or 1 times its largest, with chances ½, ¼ and ¼. Where the posterior is normal,
    the evidence for each has a closed form. The fit then uses the one sd that gives the same
    posterior mean square as the three together. Wild values and local variance are scaled by their
    probabilities, which come from penalised gains in likelihood, and so are rough.

    The kind of value is chosen by these rules. Values crowd against a bound if 5% of them lie
    within 0.3 sds of it, and none beyond. Those that only crowd against 1 or 100 get that ceiling
    if it makes them 20 times as probable, as it does for shares, which vary less as they near it.
    A candidate whose left-out predictions average over three times too much or too little loses.

    Only the kind of value, and each line, is in or out. The slope levels off a quarter of the
    data's width beyond them.

    It takes every argument of `fit`. An option that is given is fixed, and `method` is "laplace"
    unless it is given::

        fit = js.auto_fit(table[["x", "y"]], table["zinc"])
        print(fit.explain())
    """
    given = {name: options.pop(name) for name in DATA_ARGUMENTS if name in options}
    if unknown := set(options) - set(ABOUT):
        raise TypeError(f"auto_fit() got an unexpected keyword argument {unknown.pop()!r}")
    options.setdefault("method", "laplace")
    asked, data = read(checked(Options(**options)), x, y, **given)
    Specification.choose(asked, data)
    fixed = set(options)
    is_free = bool(data.covariate_names) and "effects" not in fixed
    if is_free and _suits(asked, data, {"effects": "smooth"}):
        asked = replace(asked, effects="smooth")
    kinds = _observations(asked, data, fixed)
    _check(replace(asked, **kinds[0]), data)
    with searching(asked, progress) as bar:
        if progress:
            bar.write(f"Weighing models for {len(data.x):,} locations.", sys.stderr)
        draft, tried = _best(asked, data, fixed, kinds, bar)
        draft = weighed(draft, tried)
        return sampled(draft, without_the_absent(draft.problem, tried), bar, progress)


def _observations(asked: Options, data: Data, fixed: set[str]) -> list[Changes]:
    """The candidates that `fit` would take beside the options that were given."""
    if fixed & {"likelihood", "bounds"} or asked.log:
        return [{}]
    every = candidates(data)
    return [each for each in every if _suits(asked, data, each)] or [{}]


def _best(
    asked: Options, data: Data, fixed: set[str], kinds: list[Changes], bar: tqdm
) -> tuple[Draft, list[Ingredient]]:
    """The model with every ingredient at its mode, under the observation that predicts best."""

    def drafted(kind: Changes, data: Data) -> tuple[Draft, list[Ingredient]]:
        problem, tried = _with_everything(replace(asked, **kind), data, fixed)
        return Draft.of(problem, bar), tried

    best, scores, drafts = 0, [0.0], []
    if len(kinds) > 1:
        rows = np.sort(np.random.default_rng(0).permutation(len(data.x))[:_MOST_COMPARED])
        part = data if len(rows) == len(data.x) else data.taken(rows)
        drafts = [drafted(kind, part) for kind in kinds]
        if has_ceiling(kinds[-1]) and not is_ceiling_shown(drafts[-1][0], drafts[-2][0]):
            kinds, drafts = kinds[:-1], drafts[:-1]
        scores = [np.log(left_out_crps(draft)) for draft, _ in drafts]
        scores = np.nan_to_num(scores, nan=_WORST, posinf=_WORST).tolist()
        best = int(np.argmin(scores + MARGIN * np.arange(len(kinds))))
    draft, tried = drafts[best] if drafts and part is data else drafted(kinds[best], data)
    order = sorted(range(len(kinds)), key=lambda k: k != best)
    compared = tuple((_spelled(kinds[k]), float(scores[k] - scores[best])) for k in order)
    return draft.noting(observations=compared if kinds != [{}] else ()), tried


def _spelled(changes: Changes) -> str:
    return ", ".join(f"{k}={v!r}" for k, v in (changes or {"likelihood": "gaussian"}).items())


def _with_everything(
    asked: Options, data: Data, given: set[str]
) -> tuple[Problem, list[Ingredient]]:
    free = [each for each in INGREDIENTS if not {each.option, each.overlaps} & given]
    is_gaussian, is_between = asked.likelihood == "gaussian", None not in (asked.bounds or [None])
    tried = [each for each in free if _suits(asked, data, {each.option: each.value})]
    tried = [each for each in tried if each.option != "likelihood" or is_gaussian]
    asked = replace(asked, **{each.option: each.value for each in tried})
    # Between two bounds the transform is another, which has no site that turns it off.
    tried = [each for each in tried if each.option != "transform" or not is_between]
    if asked.kernel == "spline" and data.x.shape[1] > 1:
        # Each knot costs an evaluation at every step, and more add nothing to a map.
        asked = replace(asked, num_knots=asked.num_knots or FEW_KNOTS)
    problem = Problem(Specification.choose(asked, data, report_idle=False), data)
    fixed = tuple((each.option, None) for each in INGREDIENTS if each not in free)
    reach = _TREND_REACH if "trend" in [each.option for each in tried] else None
    scales = starting_scales(problem, tried)
    return problem.estimated(weighed=fixed, scales=scales, trend_reach=reach), tried


def _check(options: Options, data: Data) -> None:
    check(Problem(Specification.choose(options, data, report_idle=False), data))


def _suits(asked: Options, data: Data, changes: Changes) -> bool:
    """Whether `fit` would take these options too."""
    try:
        _check(replace(asked, **changes), data)
    except ValueError:
        return False
    return True
