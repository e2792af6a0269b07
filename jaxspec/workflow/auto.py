"""Fitting with the model chosen by the data."""

import sys
from dataclasses import replace
from typing import Any

from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.model.estimates import Estimates
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.prior import Prior
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow.fitting import DATA_ARGUMENTS, fit_data, read
from jaxspec.workflow.ingredients import INGREDIENTS, NEEDED_EVIDENCE, Ingredient
from jaxspec.workflow.preparation import scan_of, with_metric
from jaxspec.workflow.result import Fit
from jaxspec.workflow.scout import Scout


def auto_fit(x: Given, y: Given, *, progress: bool = True, **options: Any) -> Fit:
    """`fit`, with the model chosen from the data. `Fit.explain` says what was found.

    It weighs wild values, a trend, a direction, a transform, local variance and cycles by their
    evidence, and keeps those with odds of ten to one. It takes every argument of `fit`. An option
    that is given is fixed, and `method` is "laplace" unless it is given.
    """
    given = {name: options.pop(name) for name in DATA_ARGUMENTS if name in options}
    if unknown := set(options) - set(ABOUT):
        raise TypeError(f"auto_fit() got an unexpected keyword argument {unknown.pop()!r}")
    options.setdefault("method", "laplace")
    asked, data = read(checked(Options(**options)), x, y, **given)
    _check(asked, data)
    free = [each for each in INGREDIENTS if not {each.option, each.overlaps} & set(options)]
    tried = [each for each in free if _applies(each, asked, data)]
    weighed: dict[str, float | None] = {
        each.option: None for each in INGREDIENTS if each not in free
    }
    if not tried:
        return fit_data(asked, data, progress, Estimates(weighed=tuple(weighed.items())))
    if progress:
        print(f"Weighing {', '.join(each.words for each in tried)}.", file=sys.stderr)
    with progress_bar("Weighing", progress) as bar:
        bar.total = len(tried)
        scout = Scout.of(asked, data, tried, bar)
        for each in tried:
            evidence, scout = scout.weigh(each)
            weighed[each.option] = float(evidence)
            if evidence > NEEDED_EVIDENCE:
                asked = replace(asked, **{each.option: each.value})
            bar.update()
    spec = Specification.choose(asked, data, report_idle=False)
    found = Problem(spec, data, Estimates(weighed=tuple(weighed.items())))
    return fit_data(
        asked, data, progress, with_metric(found, scout.model, scout.peak.draw).estimates
    )


def _check(options: Options, data: Data) -> None:
    problem = Problem(Specification.choose(options, data, report_idle=False), data)
    problem.design.check()
    Prior.of(problem)
    if problem.spec.lines:
        scan_of(problem)


def _applies(ingredient: Ingredient, asked: Options, data: Data) -> bool:
    """Whether `fit` would take it for these data."""
    try:
        _check(replace(asked, **{ingredient.option: ingredient.value}), data)
    except ValueError:
        return False
    return True
