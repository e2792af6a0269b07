"""A Matérn kernel under the penalised-complexity prior (Fuglstad and others, 2019)."""

import math

import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.checks import check_count, check_positive
from jaxspec.kernels.parametric import Matern


def sample_matern(
    name: str, nu: float, dim: int, range_below: tuple[float, float], sd_above: tuple[float, float]
) -> Matern:
    """Declare a Matérn's `{name}_range` and `{name}_sd` inside a NumPyro model.

    The sd and range^(−dim/2) are exponential, which shrinks the field towards a constant zero.
    The range is √(8ν)/κ, as in INLA and sdmTMB: twice the `length_scale`, where the correlation is
    about 0.13. Under a `plate`, the result is a batch of kernels.

    Args:
        name: Prefix of the sites.
        nu: The smoothness, which is fixed. Those packages take 1 in the plane.
        dim: How many coordinates the kernel will read.
        range_below: (r, p), for P(range < r) = p, with r in the units of the coordinates.
        sd_above: (s, p), for P(sd > s) = p, with s in the units of the field.

    >>> with numpyro.handlers.substitute(data={"field_range": 30.0, "field_sd": 2.0}):
    ...     kernel = sample_matern("field", 1.0, 2, range_below=(10, 0.05), sd_above=(3, 0.05))
    >>> kernel.covariance([0.0, 30.0]).round(2).tolist()
    [4.0, 0.56]
    """
    check_count("dim", dim)
    inverse = dist.Exponential(_rate("range_below", range_below, -dim / 2))
    prior = dist.TransformedDistribution(inverse, dist.transforms.PowerTransform(-2 / dim))
    reach = numpyro.sample(f"{name}_range", prior)
    sd = numpyro.sample(f"{name}_sd", dist.Exponential(_rate("sd_above", sd_above, 1)))
    return Matern(nu, reach / 2, sd**2)


def _rate(name: str, tail: tuple[float, float], power: float) -> float:
    """That of an exponential which exceeds a limit's `power` with some probability."""
    if not isinstance(tail, tuple | list) or len(tail) != 2 or not 0 < tail[1] < 1:
        raise ValueError(
            f"{name} must be a limit and a probability between 0 and 1, such as (10.0, 0.05), "
            f"but got {tail!r}."
        )
    check_positive(f"The limit in {name}", tail[0])
    return -math.log(tail[1]) / tail[0] ** power
