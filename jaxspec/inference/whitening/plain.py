"""A whitening for data that say little about the spectrum: the prior's own coordinates.

There the posterior is spread so widely that no quadratic in the features follows it.
"""

import equinox as eqx
import numpy as np

from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.marginal import SkewedNormal
from jaxspec.inference.whitening.stages import Whitening
from jaxspec.inference.whitening.surrogate import Surrogate, place_all
from jaxspec.numerics.types import Matrix


def made_plain(model: Model, whitening: Whitening, white: Matrix) -> Whitening:
    """Innovations are left alone, and the rest is matched to posterior draws, given as `white`."""
    positions, at = whitening.position(white)[0], whitening.surrogate.coordinates
    values = place_all(model, whitening.surrogate, positions).values
    columns = [values[name].reshape(len(white), -1) for name in at.others.names]
    others = np.hstack([positions[:, :0], *columns])
    gaps, block = others - others.mean(0), at.coefficients.size + np.arange(at.others.size)

    # A variance stands for itself again, and not for the height of its spectrum.
    at = eqx.tree_at(lambda c: c.variance_directions, at, 0 * at.variance_directions)
    origin, curvature = np.zeros(at.num_features), np.zeros((at.num_features, at.num_features))
    origin[block] = others.mean(0)
    curvature[np.ix_(block, block)] = np.linalg.pinv(gaps.T @ gaps / len(gaps), hermitian=True)
    marginal = SkewedNormal.matching(positions[:, : at.num_outer], np.ones(len(white)))
    return Whitening(Surrogate(at, origin, 0 * origin, curvature), marginal)
