"""A prior over space–time covariances: a sum of products that need not separate."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Scalar
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.matern import Matern
from jaxspec.kernels.space_time import SpaceTime

# Of the variance, for each term but the main one.
_TYPICAL_SHARE = 0.1


def sample_space_time(
    name: str,
    kernel: Kernel,
    variance: Scalar,
    distances: tuple[Scalar, Scalar],
    durations: tuple[Scalar, Scalar],
) -> Kernel:
    """Declare, inside a NumPyro model, how the field of `kernel` changes in time.

    C = kernel(h) M(u) + lasting(h) + regional(u) + local(h) local(u), at distance h and time lag u.
    M is a Matérn-3/2 correlation over `{name}_duration`, and the others are exponential. The
    lasting map holds station effects, the regional series what all stations share, and the local
    product what is finer or briefer than the main term. Each has a `{name}_{term}_variance`, and a
    `_range` or a `_duration` or both.

    Args:
        name: Prefix of the sites.
        kernel: The main covariance in space.
        variance: A rough variance of the values.
        distances: The least and the greatest that the data resolve. Ranges lie about between them.
        durations: The same, in time.
    """

    def scale(site: str, ends: tuple[Scalar, Scalar]) -> Scalar:
        low, high = jnp.log(ends[0]), jnp.log(ends[1])
        return numpyro.sample(
            f"{name}_{site}", dist.LogNormal((low + high) / 2, 0.5 + (high - low) / 4)
        )

    def size(term: str) -> Scalar:
        prior = dist.LogNormal(jnp.log(_TYPICAL_SHARE * variance), 1.5)
        return numpyro.sample(f"{name}_{term}_variance", prior)

    local = Matern(0.5, scale("local_range", distances), size("local"))
    return (
        SpaceTime(kernel, Matern(1.5, scale("duration", durations)))
        + SpaceTime(Matern(0.5, scale("lasting_range", distances), size("lasting")), 1.0)
        + SpaceTime(1.0, Matern(0.5, scale("regional_duration", durations), size("regional")))
        + SpaceTime(local, Matern(0.5, scale("local_duration", durations)))
    )
