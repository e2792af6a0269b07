"""Priors over directions: by scale, which shrinks to one ellipse, and that to a circle."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Floats, Matrix, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.coordinates import Stretched
from jaxspec.kernels.spectral import Directional, SpectralKernel
from jaxspec.numerics.symmetric import exponential, traceless_basis
from jaxspec.priors.roles import sample_coefficients, sample_hyperparameter

NUM_BANDS = 3
# By dimension. It is wider in space, where layering makes extreme ratios common.
PRIOR_SCALES = {2: 0.5, 3: 1.0}
# In the logarithm of a band's range.
_MOST_SHORTENING = 0.25


def sample_stretch(name: str, dim: int) -> Vector:
    """Declare the logarithm of an ellipse, in `traceless_basis`. No direction is favoured."""
    prior = dist.Normal(0.0, PRIOR_SCALES[dim]).expand([len(traceless_basis(dim))])
    return numpyro.sample(name, prior.to_event(1))


def as_matrices(stretch: Floats, frame: Matrix) -> Floats:
    """From `traceless_basis` along the rows of `frame`, to matrices on the locations."""
    return frame.T @ jnp.tensordot(stretch, traceless_basis(len(frame)), 1) @ frame


def sample_anisotropy(
    name: str, kernel: Kernel, dim: int = 2, *, frame: Matrix | None = None
) -> Stretched:
    """Declare, inside a NumPyro model, an ellipse of ranges for `kernel`, in 2 or 3 dimensions.

    The ranges are the kernel's own times the eigenvalues of exp(S), where S is symmetric with trace
    zero. The site `name` holds S in an orthonormal basis: normal, with sd 0.5 in the plane and 1 in
    space. Unlike an angle, it is smooth at isotropy. `frame` is as for `sample_directional`.

    The prior favours no direction. In the plane the shortest range over the longest has a median of
    0.43, and is above 0.18 with probability 0.95.

    >>> from jaxspec import Matern
    >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
    ...     kernel = sample_anisotropy("ellipse", Matern(1.5, 2.0))
    >>> sites["ellipse"]["value"].shape
    (2,)
    """
    if dim not in PRIOR_SCALES:
        raise ValueError(f"dim must be 2 or 3, but got {dim!r}.")
    frame = np.eye(dim) if frame is None else frame
    return Stretched(kernel, exponential(-as_matrices(sample_stretch(name, len(frame)), frame)))


def sample_directional(
    name: str, kernel: SpectralKernel, *, frame: Matrix | None = None
) -> Directional:
    """Declare, inside a NumPyro model, an ellipse for each of three bands of `kernel`'s spectrum.

    The site `name` is their common ellipse. `{name}_tau`, which is half-normal with scale 0.5, is
    how far each departs from it, and `{name}_coefficients` are the departures.

    A band's departure lengthens its ranges, so that it cannot pass for a finer one. In a model::

        kernel = js.SpectralKernel(js.sample_spectrum("spectrum", basis, dim=2), dim=2)
        kernel = js.sample_directional("directions", kernel)

    Args:
        name: Prefix of the sites.
        kernel: A `SpectralKernel` in two or three dimensions.
        frame: Two orthonormal rows, to keep the ellipses in a plane of space, such as the ground.
    """
    if not isinstance(kernel, SpectralKernel) or kernel.dim not in (2, 3):
        raise ValueError("Directions by scale need a SpectralKernel with dim=2 or dim=3.")
    frame = np.eye(int(kernel.dim)) if frame is None else frame
    common = sample_stretch(name, len(frame))
    tau = sample_hyperparameter(f"{name}_tau", dist.HalfNormal(0.5))
    departures = sample_coefficients(name, 0.0, tau, np.eye(NUM_BANDS * len(common)))
    departures = departures.reshape(NUM_BANDS, -1)
    # A departure lengthens some ranges and hardly shortens any. Otherwise a coarse band could be
    # pressed into service at fine scales, which rule the likelihood, and be lost to the wide gaps.
    deepest = jnp.square(departures).sum(1) * (1 - 1 / len(frame))
    lift = (jnp.sqrt(deepest + _MOST_SHORTENING**2) - _MOST_SHORTENING)[:, None, None]
    return Directional(kernel, as_matrices(common + departures, frame) + lift * (frame.T @ frame))
