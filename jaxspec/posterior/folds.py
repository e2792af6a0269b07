"""Cross-validation by whole folds, from the draws that all the data gave.

Given the parameters θ, a fold's density given the rest is p(y | θ)/p(rest | θ), with the field
integrated out of both. Importance weights p(rest | θ)/p(y | θ) then take the fold out of the draws.
"""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy import special
from tqdm import tqdm

from jaxspec.arrays.types import Draw, Floats, Mask, Records
from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.numerics.importance import pareto_limit, pareto_smooth
from jaxspec.posterior.pointwise import Observed
from jaxspec.posterior.replay import Replay
from jaxspec.runtime.batches import length, map_rows, take
from jaxspec.solvers.dense import Unchosen

# Rows, of a process that has no solver.
_MOST_DENSE = 4000


def _log_densities(process: Replay, masks: Mask, draw: Draw) -> Floats:
    """Of the values that each mask keeps."""
    measured = process(draw)

    def of_kept(mask: Mask) -> Floats:
        field = replace(measured.field, observed=measured.field.observed & mask)
        return replace(measured, field=field).log_density()

    return jax.lax.map(of_kept, masks)


def cross_validate(
    site: Observed, draws: Records, folds: pd.Series, future: bool, independent: float, bar: tqdm
) -> pd.DataFrame:
    """`draws` lie along one axis, and are worth `independent` ones that are not correlated."""
    codes, labels = folds.factorize(sort=True)
    if len(labels) < 2:
        raise ValueError("Cross-validation needs at least two folds, but all rows are in one.")
    order, limit = np.arange(len(labels))[:, None], pareto_limit(length(draws))
    # The last keeps every row.
    masks = codes <= order if future else np.vstack([codes != order, codes >= 0])
    if site.process is None:
        own = site.pointwise(take(draws, None))
        densities = np.where(own.is_counted, own.terms[0], 0.0) @ masks.T
    else:
        # A field that was sampled is integrated out too. Its draws are too close to a fold's own
        # values to be reweighted, and their Pareto k does not always show it.
        if type(site.process.outline.field.solver) is Unchosen and len(codes) > _MOST_DENSE:
            raise ValueError(
                f"Folds of {len(codes):,} rows need a solver for large data. Give the process "
                "solver=Vecchia(...), or fit without a fold and use scores."
            )
        bar.total, shared = length(draws), (site.process, masks)
        densities = map_rows(_log_densities, shared, draws, 8, on_progress=bar.update)
    if not np.isfinite(densities).all():
        raise ValueError("The density of the values outside a fold is not finite at some draw.")
    rest, whole = densities[:, :-1], densities[:, -1:]
    terms = (densities[:, 1:] if future else whole) - rest
    scores = [_score(*pair, independent) for pair in zip(terms.T, (rest - whole).T, strict=True)]
    table = pd.DataFrame(scores, labels[int(future) :], ["elpd", "error", "pareto_k"])
    if len(bad := table.index[table["pareto_k"] > limit]):
        message = (
            f"Pareto k is above {limit:.2g} for {len(bad)} of {len(table)} folds, such as "
            f"{bad.tolist()[:5]}. The parameters depend too much on those, so their scores may be "
            "too high, by more than their error. Use smaller folds, or fit without them."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    table.insert(0, "size", np.bincount(codes)[int(future) :])
    table.index.name, table.attrs["pareto_limit"] = folds.name or "fold", limit
    return table


def _score(terms: Floats, log_weights: Floats, independent: float) -> tuple[float, float, float]:
    """log Σ w exp(term), its standard error by the delta method, and the weights' Pareto k."""
    weights, shape = pareto_smooth(log_weights)
    score = special.logsumexp(terms, b=weights)
    with np.errstate(divide="ignore"):
        shares = np.exp(np.log(weights) + terms - score)
    variance = np.square(shares - weights).sum() * max(len(terms) / max(independent, 1.0), 1.0)
    return score, variance**0.5, shape
