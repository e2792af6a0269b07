"""What a sampler's diagnostics say is wrong, in words."""

from collections.abc import Mapping

import numpy as np

from jaxspec.inference.search import MAX_SHORTFALL
from jaxspec.numerics.convergence import MAX_R_HAT, MIN_ESS, Convergence
from jaxspec.numerics.importance import MAX_PARETO_K

MAX_DIVERGENT_FRACTION = 0.01
MAX_INDEFINITE_FRACTION = 0.01
# Pareto k means little unless about this many weighted draws count.
LEAST_WEIGHTED = 100
# Noise of this size in the log-likelihood rivals its variation over the posterior.
MAX_STANDARD_ERROR = 1.0
MAX_SCREENED_OUT = 0.1
# Of the variance of a term, by the basis that stands for it.
MAX_LEFT_OUT = 0.1


def problems(diagnostics: Mapping[str, float], shape: tuple[int, ...]) -> list[str]:
    """What is wrong with a posterior of `(chain, draw)` draws, each with its remedy."""
    found = []
    if "r_hat" in diagnostics and not (convergence := Convergence.among(diagnostics)).reached:
        found.append(
            f"The chains had not converged at their cap: {convergence}, against at most "
            f"{MAX_R_HAT} and at least {MIN_ESS}. Raise max_draws; if that fails, look for a "
            "trend, skew or outliers that the model lacks."
        )
    # Fits of formats 1 and 2 do not record their proposals, and keep their verdicts.
    is_weighted = "proposals" in diagnostics and "r_hat" not in diagnostics
    if is_weighted and diagnostics["ess"] < LEAST_WEIGHTED:
        found.append(
            f"Only {diagnostics['ess']:.0f} of the weighted draws count, against at least "
            f"{LEAST_WEIGHTED}, so intervals for parameters are rough. Raise max_draws, or use "
            "method='independence'."
        )
    if (share := diagnostics.get("screened_out", 0)) > MAX_SCREENED_OUT:
        found.append(
            f"The normal approximation is off at {share:.0%} of its draws, which were dropped. "
            "Predictions are usable, but intervals for parameters are not. Look for outliers or "
            "skew that the model lacks, or use fewer knots."
        )
    if diagnostics.get("divergences", 0) > MAX_DIVERGENT_FRACTION * np.prod(shape):
        found.append(
            f"{diagnostics['divergences']} of {np.prod(shape)} transitions diverged, so part of "
            "the posterior may be missed. Compare with a fit from another seed, and look for a "
            "trend, skew or outliers that the model lacks."
        )
    if diagnostics.get("pareto_k", 0) > (limit := diagnostics.get("pareto_limit", MAX_PARETO_K)):
        found.append(
            f"The Laplace approximation has Pareto k = {diagnostics['pareto_k']:.2f}, above "
            f"{limit:.2g}, so its intervals for parameters are unreliable. Use "
            "method='independence'."
        )
    # Fits of formats 1 and 2 may record this.
    if diagnostics.get("damping", 0) > 1:
        found.append(
            "The posterior is far from normal, so the Laplace approximation was narrowed to stay "
            "near the mode. Predictions are usable, but its intervals for parameters are too "
            "narrow. Look for a trend, skew or outliers that the model lacks."
        )
    if diagnostics.get("mode_shortfall", 0) > MAX_SHORTFALL:
        found.append(
            f"The search for the mode stopped {diagnostics['mode_shortfall']:.1f} or more short in "
            "log density, so the parameters are unreliable. Look for a trend or outliers that the "
            "model lacks, or use fewer knots."
        )
    if (error := diagnostics.get("monte_carlo_se", 0)) > MAX_STANDARD_ERROR:
        found.append(
            f"The log-likelihood has a Monte Carlo standard error of {error:.2g}, above "
            f"{MAX_STANDARD_ERROR:g}, which distorts the posterior. Raise num_draws, use "
            "stratified draws, or use kernel='spline'."
        )
    if (share := diagnostics.get("left_by_knots", 0)) > MAX_LEFT_OUT:
        found.append(
            f"The knots of a term beside the field leave out {share:.0%} of its variance, which "
            "was taken for noise. Raise the solver's num_knots, or use a smoother kernel."
        )
    if (share := diagnostics.get("beyond_basis", 0)) > MAX_LEFT_OUT:
        found.append(
            f"A field's basis is too coarse: {share:.0%} of its variance lies beyond the last "
            "frequency, and was given to lower ones. Raise num_frequencies."
        )
    if (share := diagnostics.get("across_box", 0)) > MAX_LEFT_OUT:
        found.append(
            f"A field's range is too long for its box: across the data, its covariance is off by "
            f"{share:.0%} of the variance. Raise num_frequencies, which widens the box."
        )
    rejected = diagnostics.get("indefinite", 0)
    if rejected > MAX_INDEFINITE_FRACTION * diagnostics.get("iterations", 0):
        found.append(
            f"{rejected} moves were rejected for a likelihood that was not finite, so part of the "
            "posterior may be missed. Raise num_draws, or compare with kernel='spline' and "
            "method='nuts'."
        )
    return found
