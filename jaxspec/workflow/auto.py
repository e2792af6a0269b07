"""Fitting with the model chosen by the data."""

import sys
from dataclasses import replace
from typing import Any

from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked
from jaxspec.workflow.draft import Draft
from jaxspec.workflow.fitting import DATA_ARGUMENTS, check, read, sampled, searching
from jaxspec.workflow.ingredients import INGREDIENTS, Ingredient
from jaxspec.workflow.result import Fit
from jaxspec.workflow.weighing import starting_scales, weighed, without_the_absent

# Small data cannot resolve more, and each knot costs an evaluation at every step.
_KNOTS, _MOST_FOR_FEW_KNOTS = 12, 5000


def auto_fit(x: Given, y: Given, *, progress: bool = True, **options: Any) -> Fit:
    """`fit`, with the model chosen from the data. `Fit.explain` says what was found.

    One model holds wild values, a trend, a direction, a transform, local variance and cycles. Each
    acts as far as the data believe it. It takes every argument of `fit`. An option that is given
    is fixed, and `method` is "laplace" unless it is given.
    """
    given = {name: options.pop(name) for name in DATA_ARGUMENTS if name in options}
    if unknown := set(options) - set(ABOUT):
        raise TypeError(f"auto_fit() got an unexpected keyword argument {unknown.pop()!r}")
    options.setdefault("method", "laplace")
    asked, data = read(checked(Options(**options)), x, y, **given)
    Specification.choose(asked, data)
    _check(asked, data)
    with searching(asked, progress) as bar:
        problem, tried = _with_everything(asked, data, set(options))
        if progress:
            words = ", ".join(each.words for each in tried)
            bar.write(
                f"Fitting {len(data.x):,} locations"
                + f", and weighing {words}" * bool(tried)
                + ".",
                sys.stderr,
            )
        draft = weighed(Draft.of(problem, bar), tried)
        return sampled(draft, without_the_absent(draft.problem, tried), bar, progress)


def _with_everything(
    asked: Options, data: Data, given: set[str]
) -> tuple[Problem, list[Ingredient]]:
    free = [each for each in INGREDIENTS if not {each.option, each.overlaps} & given]
    tried = [each for each in free if _applies(each, asked, data)]
    asked = replace(asked, **{each.option: each.value for each in tried})
    if asked.kernel == "spline" and data.x.shape[1] > 1 and len(data.x) <= _MOST_FOR_FEW_KNOTS:
        asked = replace(asked, num_knots=asked.num_knots or _KNOTS)
    problem = Problem(Specification.choose(asked, data, report_idle=False), data)
    fixed = tuple((each.option, None) for each in INGREDIENTS if each not in free)
    return problem.estimated(weighed=fixed, scales=starting_scales(problem, tried)), tried


def _check(options: Options, data: Data) -> None:
    check(Problem(Specification.choose(options, data, report_idle=False), data))


def _applies(ingredient: Ingredient, asked: Options, data: Data) -> bool:
    """Whether `fit` would take it for these data."""
    try:
        _check(replace(asked, **{ingredient.option: ingredient.value}), data)
    except ValueError:
        return False
    return True
