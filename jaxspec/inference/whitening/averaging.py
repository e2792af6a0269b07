"""Stage 4. Moving a surrogate towards the likelihood's average slope and curvature over its draws.

Repeated, this is natural-gradient variational inference (Khan and Lin, 2017). It finds the bulk
of a posterior whose mode is not typical of it.
"""

import numpy as np

from jaxspec.inference.whitening.objective import Evaluation
from jaxspec.inference.whitening.surrogate import Surrogate, made_definite

# The most that one draw's gradient may count for, in medians.
_MAX_INFLUENCE = 3.0


def averaged(surrogate: Surrogate, exact: Evaluation, step: float) -> Surrogate:
    """The share `step` of the way, from the evaluations at many draws, stacked."""
    features, gradients = exact.features, exact.feature_gradient
    centre = features.mean(0)
    root, inverse_root = _roots(np.atleast_2d(np.cov(features.T)))

    def expected(at: np.ndarray) -> np.ndarray:
        return surrogate.gradient - (at - surrogate.origin) @ surrogate.curvature

    # Regress what the surrogate misses on the features, in units where the draws are white.
    misses = (gradients - expected(features)) @ root
    sizes = np.linalg.norm(misses, axis=1, keepdims=True) + 1e-300
    misses *= np.minimum(1, _MAX_INFLUENCE * np.median(sizes) / sizes)
    slope = inverse_root @ (features - centre).T @ misses / len(features)
    before = root.T @ surrogate.curvature @ root
    bends, axes = np.linalg.eigh(before - (slope + slope.T) / 2)
    # Without curvature, a surrogate would rise for ever.
    change = step * ((axes * np.maximum(bends, 0)) @ axes.T - before)
    # The centre moves no farther than the draws reach.
    pull = step * misses.mean(0)
    move = np.linalg.lstsq(np.eye(len(pull)) + change, pull)[0]
    pull /= max(1, np.sqrt(np.mean(np.square(move))))
    curvature = surrogate.curvature + inverse_root.T @ change @ inverse_root
    return Surrogate(
        surrogate.coordinates,
        centre,
        expected(centre) + pull @ inverse_root,
        made_definite(curvature, surrogate.coordinates),
    )


def _roots(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square root and its left inverse, without the directions in which nothing varies."""
    sd = np.sqrt(np.diagonal(covariance)) + 1e-150
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    axes, lengths = axes[:, variances > 1e-10], np.sqrt(variances[variances > 1e-10])
    return sd[:, None] * axes * lengths, (axes / lengths).T / sd
