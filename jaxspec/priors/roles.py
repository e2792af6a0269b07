"""The roles that sites declare, so that whitening knows the structure of a prior."""

from typing import NamedTuple

import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from jaxspec.arrays.types import AnyArray, Floats

# The key of a site's `infer` that holds its role: one of these two, or an `Innovations`.
ROLE = "jaxspec_role"
HYPERPARAMETER, NOISE = "hyperparameter", "noise"


class Innovations(NamedTuple):
    """Standard normals, in which the site `coefficients` is affine given the hyperparameters."""

    coefficients: str
    # Adding a constant to a spectrum's coefficients changes nothing.
    has_level: bool


def sample_hyperparameter(name: str, prior: dist.Distribution) -> Floats:
    """Declare a parameter of the distribution of some coefficients."""
    return numpyro.sample(name, prior, infer={ROLE: HYPERPARAMETER})


def sample_coefficients(
    name: str,
    centre: Float[AnyArray, "... k"],
    factor: Float[AnyArray, "... k j"],
    has_level: bool = True,
) -> Float[AnyArray, "... k"]:
    """Declare `{name}_coefficients` = centre + factor @ `{name}_innovations`."""
    role = Innovations(f"{name}_coefficients", has_level)
    normal = dist.Normal().expand(factor.shape[-1:]).to_event(1)
    innovations: Floats = numpyro.sample(f"{name}_innovations", normal, infer={ROLE: role})
    coefficients = centre + (factor * innovations[..., None, :]).sum(-1)
    return numpyro.deterministic(role.coefficients, coefficients)
