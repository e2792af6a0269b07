"""The observations that some values could have come from, and how well each predicts them."""

from typing import Any

import numpy as np

from jaxspec.arrays.types import Mask, Vector
from jaxspec.data.measures import ABOVE, BELOW
from jaxspec.data.table import Data
from jaxspec.model.measurement import PILED
from jaxspec.posterior import pointwise
from jaxspec.posterior.replay import process_of
from jaxspec.runtime.batches import take
from jaxspec.workflow.draft import Draft

# Whole numbers with a larger median behave as continuous ones do.
MOST_COUNT = 20
# Values crowd against a bound if a `PILED` share lie within this many of their sds of it. A normal
# tail that happened to end there would have about a fifth as many.
_NEAR = 0.3
# The evidence that a ceiling needs, if no values lie on it.
_CEILING_ODDS = 20.0
# A candidate is wrong if, on average, it predicts this many times too much or too little.
_MOST_BIAS = 3.0
# The share of the CRPS that a later candidate must win by.
MARGIN = 0.02
# The CRPS is summed between these quantiles, and to these many times the range beyond the values.
_LEVELS, _BEYOND = np.linspace(0, 1, 33), np.geomspace(0.02, 5, 8)


def candidates(data: Data) -> list[dict[str, Any]]:
    """Options of `fit`. The first is taken, unless a later one predicts clearly better."""
    values, is_exact = data.y[data.observed], data.is_exact[data.observed]
    if data.trials is not None:
        return [{"likelihood": "binomial"}]
    is_whole, has_zeros = (values == values.round()).all(), np.mean(values == 0) >= PILED
    if data.exposure is not None:
        return [{"likelihood": "negative_binomial" if is_whole else "hurdle"}]
    if values.min() < 0:
        return [{}]
    ranges = [{"bounds": each} if each else {} for each in _ranges(values, is_exact, data)]
    if not is_exact.all() or has_ceiling(ranges[0]):
        is_binary = is_exact.all() and np.isin(values, [0, 1]).all()
        return [{"likelihood": "binomial"}] if is_binary else ranges
    is_count = is_whole and (has_zeros or np.median(values) <= MOST_COUNT)
    is_amount = has_zeros and not (is_whole and np.median(values[values > 0]) <= MOST_COUNT)
    kinds = ["negative_binomial"] * bool(is_count) + ["hurdle"] * bool(is_amount)
    # An unbounded Gaussian competes only where it could not predict the impossible.
    rivals = [each for each in ranges if each or values.min() > 0]
    return [*({"likelihood": kind} for kind in kinds), *rivals] or ranges


def _ranges(values: Vector, is_exact: Mask, data: Data) -> list[tuple | None]:
    """The bounds that values which are not negative may have.

    That they end just below 1 or 100 may be an accident of their unit. So a ceiling is believed
    if several values lie on it, and otherwise only if `is_ceiling_shown`.
    """

    def crowd_at(bound: float) -> bool:
        near = np.abs(values - bound) <= _NEAR * values.std()
        return bool(near.mean() >= PILED and near.sum() > 2)

    # A value below a detection limit lies somewhere between zero and that limit.
    has_floor = crowd_at(0.0) or np.any(data.columns.get("censored") == BELOW)
    floor = (0.0, None) if has_floor else None
    is_open = np.any(data.columns.get("censored") == ABOVE)
    for ceiling in () if is_open else (1.0, 100.0):
        if np.max(data.columns.get("up_to", values)) <= ceiling and crowd_at(ceiling):
            is_reached = np.sum(is_exact & (values == ceiling)) > 2
            is_binary = np.isin(values, [0, ceiling]).all()
            return [(0.0, ceiling)] if is_reached or is_binary else [floor, (0.0, ceiling)]
    return [floor]


def has_ceiling(options: dict[str, Any]) -> bool:
    return options.get("bounds", [None])[-1] is not None


def is_ceiling_shown(bounded: Draft, unbounded: Draft) -> bool:
    """Shares vary ever less as they near their ceiling. Heights that end near 100 m do not."""
    return bounded.mode.log_evidence - unbounded.mode.log_evidence > np.log(_CEILING_ODDS)


def left_out_crps(draft: Draft) -> float:
    """Of each value given the others. Unlike a log score, it weighs a mass against a density."""
    found, cavities = pointwise.left_out(
        process_of(draft.model, "y", draft.draw), take(draft.draw, None)
    )
    y, own = found.values[0], draft.problem.own[0]
    is_average = y[own].min() >= 0 and draft.problem.data.is_exact.all()
    if is_average and abs(np.log(cavities.mean[own].mean() / y[own].mean())) > np.log(_MOST_BIAS):
        return np.inf
    edges = np.unique(
        np.r_[np.quantile(y[own], _LEVELS), y[own].min() + (span := np.ptp(y[own])) * _LEVELS]
    )
    if (y[own] % 1 == 0).all():
        edges = np.unique(np.r_[edges.round(), edges.round() + 1])
    edges = np.r_[edges[0] - span * _BEYOND[::-1], edges, edges[-1] + span * _BEYOND]
    squares = [(cavities.exceedance(v) - (y > v)) ** 2 for v in (edges[1:] + edges[:-1]) / 2]
    return float((np.diff(edges) @ squares)[own].mean())
