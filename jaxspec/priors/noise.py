"""A prior on the nugget."""

import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Floats, Scalar
from jaxspec.priors.roles import NOISE, ROLE


def sample_noise(name: str, variance: Scalar) -> Floats:
    """Declare a noise variance inside a NumPyro model, for values of about this `variance`.

    √noise ~ HalfNormal(√variance/2). This is the prior of `fit`.
    """
    return numpyro.sample(name, dist.Gamma(0.5, 2 / variance), infer={ROLE: NOISE})
