"""Ranking fits by how well they predict each observation from the others."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.numerics.importance import MAX_PARETO_K, pareto_smooth
from jaxspec.workflow.result import Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank named fits of the same values by leave-one-out score, best first.

    The score, `elpd`, is Σᵢ log p(yᵢ | the other values), by Pareto-smoothed importance sampling,
    and higher is better. `difference` is the score less the best one. Each has a standard error,
    √n times the sd of its n terms. `bad_k` counts the observations whose Pareto k is above 0.7.
    Any such observation, or a fit that has not `converged`, gives a `ConvergenceWarning`.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("fits must map names to fits, such as {'spline': fit, 'matern': other}.")
    if len(fits) < 2:
        raise ValueError(f"A comparison needs at least two fits, but got {len(fits)}.")
    (first, reference), *others = fits.items()
    for name, fit in others:
        if not np.array_equal(fit.data.y, reference.data.y, equal_nan=True):
            raise ValueError(
                f"{first} and {name} were fitted to different values, so their scores cannot be "
                "compared. Fit the same rows, and use the transform option to transform them."
            )
        if not np.array_equal(np.flatnonzero(fit._is_atom), np.flatnonzero(reference._is_atom)):
            raise ValueError(
                f"{first} and {name} give probabilities to different values, such as counts, zeros "
                "or censored ones, where the other gives densities. They cannot be compared."
            )
    scored = {name: _leave_one_out(name, fit) for name, fit in fits.items()}
    ranked = sorted(scored, key=lambda name: -scored[name][0].sum())
    best, rows = scored[ranked[0]][0], {}
    for name in ranked:
        terms, bad = scored[name]
        rows[name] = {
            "elpd": terms.sum(),
            "se": np.sqrt(len(terms) * terms.var()),
            "difference": (terms - best).sum(),
            "difference_se": np.sqrt(len(terms) * (terms - best).var()),
            "bad_k": bad,
            "converged": fits[name].converged,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def _leave_one_out(name: str, fit: Fit) -> tuple[np.ndarray, int]:
    """Each observation's score, and how many of them are unreliable."""
    given_draw = fit.to_arviz()["log_likelihood"]["y"].values
    given_draw = given_draw.reshape(-1, given_draw.shape[-1]).T
    weights, shapes = zip(*(pareto_smooth(-terms) for terms in given_draw), strict=True)
    bad = int(np.sum(np.array(shapes) > MAX_PARETO_K))
    if bad:
        message = (
            f"{name}: Pareto k is above {MAX_PARETO_K} for {bad} of {len(shapes)} observations, "
            "so its score may be too high. Look for outliers or rare levels, or hold data out."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if not fit.converged:
        message = f"{name}: the fit has not converged, so its rank is not to be trusted."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return special.logsumexp(given_draw, b=np.array(weights), axis=1), bad
