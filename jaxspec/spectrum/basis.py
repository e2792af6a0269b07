"""The natural cubic spline basis in log frequency, and the uniform B-splines under it."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxspec.arrays.checks import check_count, is_concrete
from jaxspec.arrays.types import Given, Scalar
from jaxspec.space.locations import as_locations, diameter, median_spacing

# The covariance table has one fixed size, which holds this range of log ω.
MAX_SPAN = 24.0
_MAX_KNOTS = 500


class SplineBasis(eqx.Module):
    """Natural cubic B-splines on `num_knots` equally spaced knots from `lower` to `upper`.

    The bounds are in log ω, with ω in radians per unit of distance. The spline is linear beyond
    them, with slopes (β₂ − β₁)/δ and (β_K − β_{K−1})/δ for knot spacing δ. The functions sum
    to one, and each coefficient is close to the spline's value at its knot.

    >>> basis = SplineBasis(0.0, 4.0, num_knots=5)
    >>> basis.knots
    array([0., 1., 2., 3., 4.])
    >>> basis(np.array([0.5, 2.0, 9.0])).shape
    (3, 5)
    """

    # Arrays rather than constants, so that compiled code serves other data of the same shape.
    lower: Scalar
    upper: Given
    num_knots: int = eqx.field(static=True)

    def __init__(self, lower: float, upper: float, num_knots: int) -> None:
        check_count("num_knots", num_knots, minimum=4)
        if num_knots > _MAX_KNOTS:
            raise ValueError(f"num_knots must be at most {_MAX_KNOTS}, but got {num_knots}.")
        if not 0 < upper - lower <= MAX_SPAN:
            raise ValueError(
                f"upper must exceed lower, by at most {MAX_SPAN:g}, but they are {upper:g} and "
                f"{lower:g}. Both are logarithms of frequency."
            )
        self.lower, self.upper = np.float64(lower), np.float64(upper)
        self.num_knots = int(num_knots)

    @classmethod
    def from_locations(cls, x: Given, num_knots: int | None = None) -> Self:
        """Knots over the frequencies that locations `x`, of shape `(n, d)` or `(n,)`, can resolve.

        They run from log(1/diameter) to log(π/median distance to the nearest neighbour). The
        default is 32 knots on a line, where data resolve sharper peaks, and 20 otherwise.
        """
        if not is_concrete(x):
            raise TypeError("Build the basis outside the model or jitted function: x is traced.")
        x = as_locations(x)
        upper = math.log(math.pi / median_spacing(x))
        lower = -math.log(diameter(x))
        if num_knots is None:
            num_knots = 32 if x.shape[1] == 1 else 20
        return cls(lower, min(upper, lower + MAX_SPAN - 1), num_knots)

    @property
    def spacing(self) -> Any:
        return (self.upper - self.lower) / (self.num_knots - 1)

    @property
    def knots(self) -> Any:
        return self.lower + self.spacing * np.arange(self.num_knots)

    def __call__(self, log_omega: ArrayLike) -> Array:
        """The basis functions at `log_omega`, with shape `(..., num_knots)`."""
        return jax.vmap(lambda unit: self.derivatives(unit, log_omega)[0], out_axes=-1)(
            jnp.eye(self.num_knots)
        )

    @jax.jit
    def derivatives(self, coefficients: Array, log_omega: ArrayLike) -> tuple[Array, ...]:
        """The spline with these coefficients, and its first three derivatives, at `log_omega`."""
        before = 2 * coefficients[:1] - coefficients[1:2]
        after = 2 * coefficients[-1:] - coefficients[-2:-1]
        pieces = cubic_pieces(jnp.concatenate([before, coefficients, after]))
        position = (jnp.asarray(log_omega) - self.lower) / self.spacing
        inside = clamp(position, self.num_knots - 1)
        value, first, second, third = cubic_derivatives(pieces, inside)
        return (
            value + first * (position - inside),
            first / self.spacing,
            second / self.spacing**2,
            jnp.where(position == inside, third, 0.0) / self.spacing**3,
        )

    def tail_decay(self, coefficients: Given) -> tuple[Any, Any]:
        """The rates at which the spline falls to the left and right; positive if integrable."""
        return (
            (coefficients[..., 1] - coefficients[..., 0]) / self.spacing,
            (coefficients[..., -2] - coefficients[..., -1]) / self.spacing,
        )


def cubic_pieces(coefficients: Array) -> Array:
    """Power-series coefficients, shape `(k − 3, 4)`, of the pieces of a spline with k B-splines."""
    a, b, c, d = coefficients[:-3], coefficients[1:-2], coefficients[2:-1], coefficients[3:]
    powers = [(a + 4 * b + c) / 6, (c - a) / 2, (a - 2 * b + c) / 2, (d - a) / 6 + (b - c) / 2]
    return jnp.stack(powers, axis=-1)


def cubic_derivatives(pieces: Array, position: Array) -> tuple[Array, Array, Array, Array]:
    """The value and first three derivatives at positions from 0 to the number of pieces."""
    index = jnp.clip(position.astype(jnp.int32), 0, len(pieces) - 1)
    t = position - index
    piece = pieces.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    a, b, c, d = jnp.unstack(piece, axis=-1)
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d, 6 * d


def clamp(position: Array, upper: float) -> Array:
    """Clip to `[0, upper]`. Unlike `jnp.clip`, the gradient is not halved at the ends."""
    return jnp.where(position < 0, 0.0, jnp.where(position > upper, upper, position))
