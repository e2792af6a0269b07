"""The observations that some values could have come from, and how well each predicts them."""

from typing import Any

import numpy as np

from jaxspec.data.table import Data
from jaxspec.model.measurement import PILED
from jaxspec.posterior import pointwise
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import take
from jaxspec.workflow.draft import Draft

# Whole numbers with a larger median behave as continuous ones do.
MOST_COUNT = 20
# A bound is believed if a `PILED` share of the values lie within this many of their sds of it. A
# normal tail that happened to end there would have about a fifth as many.
_NEAR = 0.3
# The share of the CRPS that a later candidate must win by.
MARGIN = 0.02
# The CRPS is summed between these quantiles, and to these many times the range beyond the values.
_LEVELS, _BEYOND = np.linspace(0, 1, 33), np.geomspace(0.02, 5, 8)


def candidates(data: Data) -> list[dict[str, Any]]:
    """Options of `fit`, with the most restrictive first."""
    y = data.y[data.observed]
    is_whole, has_zeros = (y == y.round()).all(), np.mean(y == 0) >= PILED
    plain: list[dict] = [{}] if (bounds := _bounds(y)) is None else [{"bounds": bounds}, {}]
    if data.trials is not None:
        return [{"likelihood": "binomial"}]
    if data.exposure is not None:
        return [{"likelihood": "negative_binomial" if is_whole else "hurdle"}]
    if np.isin(y, [0, 1]).all():
        return [{"likelihood": "binomial"}, {}]
    if y.min() < 0 or (bounds and bounds[1]):
        return plain
    is_count = is_whole and (has_zeros or np.median(y) <= MOST_COUNT)
    is_amount = has_zeros and not (is_whole and np.median(y[y > 0]) <= MOST_COUNT)
    kinds = ["negative_binomial"] * bool(is_count) + ["hurdle"] * bool(is_amount)
    return [*({"likelihood": kind} for kind in kinds), *plain]


def _bounds(y: np.ndarray) -> tuple[float | None, float | None] | None:
    def piles_at(bound: float) -> bool:
        near = np.abs(y - bound) <= _NEAR * y.std()
        return bool(near.mean() >= PILED and near.sum() > 2)

    if y.min() < 0:
        return None
    high = next((bound for bound in (1.0, 100.0) if y.max() <= bound and piles_at(bound)), None)
    return (0.0, high) if high or piles_at(0.0) else None


def left_out_crps(draft: Draft) -> float:
    """Of each value given the others. Unlike a log score, it weighs a mass against a density."""
    found, cavities = pointwise.left_out(Site(draft.model, "y"), take(draft.mode.draw, None))
    y, own = found.values[0], draft.problem.own[0]
    edges = np.unique(
        np.r_[np.quantile(y[own], _LEVELS), y[own].min() + (span := np.ptp(y[own])) * _LEVELS]
    )
    if (y[own] % 1 == 0).all():
        edges = np.unique(np.r_[edges.round(), edges.round() + 1])
    edges = np.r_[edges[0] - span * _BEYOND[::-1], edges, edges[-1] + span * _BEYOND]
    squares = [(cavities.exceedance(v) - (y > v)) ** 2 for v in (edges[1:] + edges[:-1]) / 2]
    return float((np.diff(edges) @ squares)[own].mean())
