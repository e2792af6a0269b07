"""Ranking fits by how well they predict each observation from the others."""

import warnings
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy import special

from jaxspec.arrays.types import Given
from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.numerics.importance import pareto_limit, pareto_smooth
from jaxspec.posterior.pointwise import Pointwise
from jaxspec.posterior.posterior import Posterior


@runtime_checkable
class Scored(Protocol):
    """A `Posterior` or a `Fit`."""

    @property
    def converged(self) -> bool: ...

    def leave_one_out(self) -> dict[str, Pointwise]: ...


def compare(
    fits: Mapping[str, Scored], *, folds: Given = None, site: str | None = None, **options: Any
) -> pd.DataFrame:
    """Rank named fits or posteriors of the same values by leave-one-out score, best first.

    The score, `elpd`, is Σᵢ log p(yᵢ | the other values), by Pareto-smoothed importance sampling,
    and higher is better. `difference` is the score less the best one. Each has a standard error,
    √n times the sd of its n terms. `bad_k` counts the observations whose Pareto k is above
    min(1 − 1/log₁₀ S, 0.7), for S draws. Any such observation, or a fit that has not `converged`,
    gives a `ConvergenceWarning`.

    The standard errors treat the terms as independent.

    With `folds`, posteriors are ranked by `Posterior.cross_validate(site, folds, **options)`, and
    each fold takes the place of an observation::

        js.compare({"spline": js.fit(x, y), "matern": js.fit(x, y, kernel="matern")})
        js.compare({"a": one_posterior, "b": another}, folds="year", future=True)
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Scored) for fit in fits.values()):
        raise TypeError(
            "fits must map names to fits or posteriors, such as {'spline': a, 'matern': b}."
        )
    if len(fits) < 2:
        raise ValueError(f"A comparison needs at least two fits, but got {len(fits)}.")
    if folds is None and (options or site):
        raise TypeError(f"Without folds, compare takes no {', '.join(options) or 'site'}.")
    if folds is not None and not all(isinstance(fit, Posterior) for fit in fits.values()):
        raise TypeError("folds need the posteriors that sample gives, and not fits.")
    found = {
        name: _joined(name, fit.leave_one_out() if folds is None else fit._values(site))  # type: ignore[attr-defined]
        for name, fit in fits.items()
    }
    (first, reference), *others = found.items()
    for name, each in others:
        if not np.array_equal(each.values, reference.values):
            raise ValueError(
                f"{first} and {name} were fitted to different values, so their scores cannot be "
                "compared. Fit the same rows, and use the transform option to transform them."
            )
        if not np.array_equal(each.has_density, reference.has_density):
            raise ValueError(
                f"{first} and {name} give probabilities to different values, such as counts, zeros "
                "or censored ones, where the other gives densities. They cannot be compared."
            )
    scored = {}
    for name, fit in fits.items():
        if folds is None:
            scored[name] = _scores(name, found[name].terms)
        else:
            table = fit.cross_validate(site, folds, **options)  # type: ignore[attr-defined]
            is_bad = table["pareto_k"] > table.attrs["pareto_limit"]
            scored[name] = table["elpd"].to_numpy(), int(is_bad.sum())
        if not fit.converged:
            message = f"{name}: the fit has not converged, so its rank is not to be trusted."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    ranked = sorted(scored, key=lambda name: -scored[name][0].sum())
    best, rows = scored[ranked[0]][0], {}
    for name in ranked:
        terms, bad = scored[name]
        # One fold says nothing of how folds vary.
        count = len(terms) if len(terms) > 1 else np.nan
        rows[name] = {
            "elpd": terms.sum(),
            "se": np.sqrt(count * terms.var()),
            "difference": (terms - best).sum(),
            "difference_se": np.sqrt(count * (terms - best).var()),
            "bad_k": bad,
            "converged": fits[name].converged,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def _joined(name: str, sites: dict[str, Pointwise]) -> Pointwise:
    """The values that count, of all the sites, along one axis."""
    if not sites:
        raise ValueError(f"{name} has no observed values to be scored on.")
    each = [
        (
            site.counted(site.terms).reshape(np.prod(site.terms.shape[:2]), -1),
            site.counted(site.values, 0).ravel(),
            site.counted(site.has_density, 0).ravel(),
        )
        for site in sites.values()
    ]
    terms, values, has_density = (np.concatenate(v, axis=-1) for v in zip(*each, strict=True))
    return Pointwise(terms, values, has_density, np.True_)


def _scores(name: str, terms: np.ndarray) -> tuple[np.ndarray, int]:
    """Each observation's score, and how many of them are unreliable."""
    given_draw = terms.T
    weights, shapes = zip(*(pareto_smooth(-terms) for terms in given_draw), strict=True)
    bad = int(np.sum(np.array(shapes) > (limit := pareto_limit(len(terms)))))
    if bad:
        message = (
            f"{name}: Pareto k is above {limit:.2g} for {bad} of {len(shapes)} observations, "
            "so its score may be too high. Look for outliers or rare levels, or hold data out."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return special.logsumexp(given_draw, b=np.array(weights), axis=1), bad
