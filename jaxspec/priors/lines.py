"""A prior around spectral lines that have been found."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Given, Scalar
from jaxspec.kernels.lines import Lines


def sample_lines(name: str, frequencies: Given, variances: Given, extent: Scalar) -> Lines:
    """Declare `Lines` near these inside a NumPyro model, for locations of diameter `extent`.

    The likelihood has a mode for every cycle more or less across the data, so each of
    `{name}_frequency` keeps within about a quarter of a cycle of its start. `{name}_variance` and
    `{name}_coherence` are log-normal, about `variances` and three times the extent.
    """
    start = Lines(frequencies, variances, extent)
    cycles = numpyro.sample(
        f"_{name}_cycles", dist.Normal(jnp.zeros(start.frequencies.shape), 0.25).to_event(2)
    )
    return Lines(
        numpyro.deterministic(f"{name}_frequency", start.frequencies + 2 * np.pi * cycles / extent),
        numpyro.sample(
            f"{name}_variance", dist.LogNormal(jnp.log(start.variances), 1.5).to_event(1)
        ),
        numpyro.sample(f"{name}_coherence", dist.LogNormal(jnp.log(3 * extent), 1.5)),
    )
