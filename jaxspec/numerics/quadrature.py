"""One-dimensional integrals at many sites at once, in NumPy or JAX as the arguments are."""

from collections.abc import Callable
from types import ModuleType

import jax.scipy.special
import numpy as np
import scipy.special

from jaxspec.arrays.checks import array_module, is_concrete
from jaxspec.arrays.types import Floats

# Nodes go on a new first axis.
Integrand = Callable[[Floats], Floats]

_HERMITE, _LEGENDRE = scipy.special.roots_hermitenorm(25), scipy.special.roots_legendre(40)
_COARSE, _RECENTRINGS = scipy.special.roots_legendre(22), 3


def special_module(*values: object) -> ModuleType:
    return scipy.special if is_concrete(*values) else jax.scipy.special


def _across(rule: tuple[np.ndarray, np.ndarray], *like: Floats) -> list[np.ndarray]:
    return [part.reshape(-1, *[1] * max(map(np.ndim, like))) for part in rule]


def expectation(function: Integrand, mean: Floats, variance: Floats) -> Floats:
    """E[function(f)] for normal f, if the function is smooth on the scale of its sd."""
    nodes, weights = _across(_HERMITE, mean, variance)
    return (weights * function(mean + variance**0.5 * nodes)).sum(0) / weights.sum()


def integral(function: Integrand, low: Floats, high: Floats, coarse: bool = False) -> Floats:
    nodes, weights = _across(_COARSE if coarse else _LEGENDRE, low, high)
    return (weights * function(low + (high - low) * (nodes + 1) / 2)).sum(0) * (high - low) / 2


def log_integral(log_function: Integrand, centre: Floats, sd: Floats) -> Floats:
    """log ∫ exp(log_function), for one peak that is near `centre` and about `sd` wide."""
    nodes, weights = _across(_HERMITE, centre, sd)
    for _ in range(_RECENTRINGS):
        # The integral does not depend on where its nodes are.
        centre, sd = (v if is_concrete(v) else jax.lax.stop_gradient(v) for v in (centre, sd))
        terms = log_function(centre + sd * nodes) + np.log(weights) + nodes**2 / 2
        xp = array_module(terms)
        peak = terms.max(0) if xp is np else jax.lax.stop_gradient(terms.max(0))
        total = (shares := xp.exp(terms - peak)).sum(0)
        found, shift = peak + xp.log(total * sd), (shares * nodes).sum(0) / total
        # A peak that falls on one node is narrower than the nodes are apart, but not by much more.
        spread = xp.maximum((shares * (nodes - shift) ** 2).sum(0) / total, 0.1)
        centre, sd = centre + sd * shift, sd * xp.sqrt(spread)
    return found
