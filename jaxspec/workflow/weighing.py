"""How far the data believe each ingredient of one model that has them all.

Each then acts in proportion to that belief, so that the map changes smoothly with the data. Lines
alone are in or out. To try something else, add a row to `INGREDIENTS`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxspec.arrays.types import Vector
from jaxspec.ingredients import shrinkage
from jaxspec.model.mean import SLOPE_SCALE
from jaxspec.model.problem import Problem
from jaxspec.observations.transforms import SKEW_SCALE
from jaxspec.priors.anisotropy import PRIOR_SCALES
from jaxspec.workflow.draft import Draft, measured, scan_of

# A trend is as large as the values' sd for each sd of a coordinate, at most.
_TREND_SCALE = 1.0
# No smaller error could repay the odds against any one value being wild.
_SUSPECT = 4.0
# Log odds, after one refit, that further ones would not turn.
_HOPELESS = -50.0
# Within this of 0 or 1, a probability counts as that.
_NEGLIGIBLE = 0.05
# A look for lines, in sites times frequencies; and the log odds that call for a search.
_GLANCE, _PROMISING = 5e6, -0.7


class Ingredient(NamedTuple):
    """An option of `fit`, at the value that turns it on.

    Attributes:
        option: Its name.
        value: Its value.
        words: What it means for the data.
        site: The normal site that is zero where it is absent. An ingredient with none has a
            function of its own in `weighing`.
        overlaps: Another option that settles it, if that is given.
    """

    option: str
    value: Any
    words: str
    site: str = ""
    overlaps: str = ""


INGREDIENTS = (
    Ingredient("likelihood", "robust", "a few wild values"),
    Ingredient("trend", 1, "a slope across the region", "_effects"),
    Ingredient("anisotropic", True, "a preferred direction", "anisotropy"),
    Ingredient("transform", "auto", "skewed values", "_skew", "log"),
    Ingredient("local_variance", True, "rough places and calm ones"),
    Ingredient("lines", "auto", "cycles or stripes"),
)


def starting_scales(problem: Problem, tried: Sequence[Ingredient]) -> tuple[tuple[str, tuple], ...]:
    """Those under which each ingredient is large."""
    dim, names = problem.data.x.shape[1], problem.design.names
    scales = {
        "_effects": tuple(_TREND_SCALE if k.startswith("trend:") else SLOPE_SCALE for k in names),
        "anisotropy": (PRIOR_SCALES.get(dim),) * (dim * (dim + 1) // 2 - 1),
        "_skew": (SKEW_SCALE,),
    }
    return tuple((each.site, scales[each.site]) for each in tried if each.site)


def weighed(draft: Draft, tried: Sequence[Ingredient]) -> Draft:
    """With the log odds of each among its estimates, and at the mode that they lead to."""
    options, odds = {each.option for each in tried}, {}
    if "likelihood" in options:
        odds["likelihood"], draft = _wild_values(draft)
    elif draft.problem.spec.likelihood == "robust":
        draft = draft.with_outliers()
    draft = draft.with_metric()
    if "lines" in options:
        odds["lines"] = _glance(draft)
    if draft.problem.spec.lines and odds.get("lines", np.inf) > _PROMISING:
        draft, log_odds = draft.with_lines()
        odds |= {"lines": log_odds} if "lines" in options else {}
    scales = {site: np.array(sds) for site, sds in draft.problem.estimates.scales}
    start = draft.mode.state.place.point.copy()
    for each in (each for each in tried if each.site):
        odds[each.option], scales[each.site] = _shrunk(draft, each.site, scales[each.site], start)
    if scales:
        draft = draft.moved(
            draft.mode.density.target.split(start),
            scales=tuple((k, tuple(v.tolist())) for k, v in scales.items()),
        )
    if "local_variance" in options:
        odds["local_variance"] = draft.local_variance.evidence
        draft = draft.noting(widening=_strength(odds["local_variance"]))
    return draft.noting(
        weighed=(*draft.problem.estimates.weighed, *((k, float(v)) for k, v in odds.items()))
    )


def without_the_absent(problem: Problem, tried: Sequence[Ingredient]) -> Problem:
    """Options that came to nothing are turned off, which changes no parameter."""
    found = problem.estimates
    is_absent = {
        "likelihood": not len(found.outliers),
        "local_variance": not found.widening,
        "lines": not found.found_lines,
    }
    off: Any = {
        k.option: getattr(type(problem.spec), k.option) for k in tried if is_absent.get(k.option)
    }
    problem = problem.estimated(outlier_noise=None) if "likelihood" in off else problem
    return problem.with_options(**off)


def _strength(log_odds: float) -> float:
    return float(np.interp(special.expit(log_odds), [_NEGLIGIBLE, 1 - _NEGLIGIBLE], [0, 1]))


def _shrunk(draft: Draft, site: str, scales: Vector, start: Vector) -> tuple[float, Vector]:
    """The log odds and the new scales. The `start` of the next search is moved to suit those."""
    mode, target = draft.mode, draft.mode.density.target
    # The slopes of the user's covariates share a site with the trend's, and always stay.
    is_own = scales < SLOPE_SCALE
    places = target.split(np.arange(target.size))
    own = np.hstack([v[is_own] for k, v in places.items() if shrinkage.stem(k) == site])
    found = shrinkage.weigh(mode.state.place.point[own], mode.covariance()[np.ix_(own, own)])
    start[own] = found.mean
    return found.log_odds, np.where(is_own, found.share * scales, scales)


def _wild_values(draft: Draft) -> tuple[float, Draft]:
    """Against local variance, whose heavy tails explain large errors that come together."""
    price = np.log(draft.problem.data.observed.sum())
    if np.abs(draft.errors).max() < _SUSPECT or (robust := draft.with_outliers(1)) is draft:
        return -price, draft

    def odds_for(robust: Draft) -> float:
        scores = [v.mode.log_evidence + max(v.local_variance.evidence, 0) for v in (robust, draft)]
        return scores[0] - scores[1] - max(len(robust.problem.estimates.outliers), 1) * price

    if (log_odds := odds_for(robust)) > _HOPELESS:
        log_odds = odds_for(robust := robust.with_outliers())
    extra: Any = robust.problem.estimates.outlier_noise
    if 0 < (strength := _strength(log_odds)) < 1:
        return log_odds, robust.moved(outlier_noise=strength**2 * extra)
    return log_odds, robust if strength else draft


def _glance(draft: Draft) -> float:
    """Roughly, the log odds of the strongest line."""
    scan = scan_of(draft.problem, work=_GLANCE)
    regress = scan.regression(measured(draft.model, draft.draw))
    return scan.log_odds(regress(scan.frequencies)[0].max())
