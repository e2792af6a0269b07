"""Geometric anisotropy, in parameters that are smooth at isotropy and do not wrap around.

The ranges along the principal axes are the kernel's own times the eigenvalues of exp(S). S is
symmetric with trace zero, so the kernel's own range is their geometric mean. The site
`anisotropy` holds S in an orthonormal basis, and its normal prior favours no direction.
"""

from itertools import product

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.spatial.transform import Rotation

from jaxspec.data.table import Data
from jaxspec.kernels.anisotropic import Stretched
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.specification import Specification
from jaxspec.numerics.symmetric import exponential, traceless_basis
from jaxspec.numerics.types import Records

# By dimension. It is wider in space, where layering makes extreme ratios common.
PRIOR_SCALES = {2: 0.5, 3: 1.0}


class Stretch(Geometry):
    dim: int = eqx.field(static=True)

    @classmethod
    def of(cls, specification: Specification, data: Data) -> Geometry:
        x = data.x
        if data.lonlat:
            raise ValueError(
                "No direction is the same all over a sphere, so anisotropic does not go with "
                "lonlat. Project the locations, or use nonstationary, which estimates local "
                "directions."
            )
        if x.shape[1] not in PRIOR_SCALES:
            raise ValueError(f"Anisotropy needs two or three coordinates, but x has {x.shape[1]}.")
        if np.linalg.matrix_rank(x - x[0], rtol=1e-9) < x.shape[1]:
            raise ValueError(
                "The locations lie on one line or plane, so they say nothing of the range across "
                "it. Drop a redundant coordinate, or fit without anisotropy."
            )
        return cls(x.shape[1])

    def sample(self, kernel: Kernel) -> Kernel:
        basis = traceless_basis(self.dim)
        prior = dist.Normal(0.0, PRIOR_SCALES[self.dim]).expand([len(basis)]).to_event(1)
        log_stretch = jnp.tensordot(numpyro.sample("anisotropy", prior), basis, 1)
        if isinstance(kernel, Nonstationary):
            # Its local matrices vary about this one.
            return eqx.tree_at(lambda local: local.matrices.stretch, kernel, log_stretch)
        return Stretched(kernel, exponential(-log_stretch))

    def derive(self, draws: Records) -> Records:
        return angle_and_ratio(draws["anisotropy"], self.dim)


def angle_and_ratio(anisotropy: np.ndarray, dim: int) -> dict[str, np.ndarray]:
    """The arguments of `Anisotropic` at each draw, with the longest range on the main axis.

    An axis has two ends. Each draw takes those nearest the mean's, so that angles do not jump.
    """
    log_ranges, axes = _principal(anisotropy, dim)
    axes = _aligned(axes, mean_axes(anisotropy, dim))
    ratio = np.exp(log_ranges[..., 1:] - log_ranges[..., :1])
    if dim == 2:
        return {"angle": np.arctan2(axes[..., 1, 0], axes[..., 0, 0]), "ratio": ratio[..., 0]}
    angle = Rotation.from_matrix(axes.reshape(-1, 3, 3)).as_euler("zyx")
    return {"angle": angle.reshape(*ratio.shape[:-1], 3), "ratio": ratio}


def mean_axes(anisotropy: np.ndarray, dim: int) -> np.ndarray:
    """The principal axes of the draws' mean, as columns, from the longest range to the shortest."""
    mean = anisotropy.reshape(-1, anisotropy.shape[-1]).mean(0)
    return _aligned(_principal(mean, dim)[1], np.eye(dim))


def _principal(anisotropy: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    log_ranges, axes = np.linalg.eigh(np.tensordot(anisotropy, traceless_basis(dim), 1))
    return log_ranges[..., ::-1], axes[..., ::-1]


def _aligned(axes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The rotation nearest to `reference` among those that reversing columns of `axes` gives."""
    signs = np.array(list(product([1, -1], repeat=len(reference))))
    is_rotation = np.linalg.det(axes)[..., None] * signs.prod(1) > 0
    agreement = np.where(is_rotation, (axes * reference).sum(-2) @ signs.T, -np.inf)
    return axes * signs[agreement.argmax(-1)][..., None, :]
