"""A field as a sum of waves on a box, so that it is a function of location.

f(x) = Σ √vₖ wₖ (cos k·x + sin k·x), with standard normal wₖ and k on a regular grid, has the
covariance Σ vₖ cos k·h. The sum is taken axis by axis on a fine mesh, and then interpolated by a
cubic spline. So no matrix of sites by frequencies is formed.
"""

import math
from functools import cache, reduce
from itertools import product
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxspec.arrays.checks import array_module, check_count, is_concrete, refuse_rows
from jaxspec.arrays.types import Floats, Given, Indices, Locations, Matrix, Scalar, Vector
from jaxspec.data.frames import as_locations_table
from jaxspec.data.labels import in_order
from jaxspec.kernels.base import IsotropicKernel, Kernel
from jaxspec.kernels.density import spectral_density
from jaxspec.runtime.device import check_memory
from jaxspec.space.locations import as_locations

# For each axis, by dimension: the frequencies, and the lags at which the errors are judged.
_FREQUENCIES = {1: 257, 2: 49, 3: 21}
_LAGS = {1: 17, 2: 17, 3: 9}
# The waves repeat at a gap beyond the data. It is this times the data's width and the root of the
# number of frequencies, so that more of those mend both of the errors.
_GAP = 0.17
# The share of the gap, on each side, in which the field may be asked for.
_MARGIN = 0.2
# Nodes of the mesh for each frequency. The highest wave then errs by 0.2%. On a graded basis, which
# is refined until that wave hardly matters, it has this many nodes and errs by 1.2%.
_OVERSAMPLING, _GRADED_NODES = 3, 4
# The variance beyond the last frequency goes to those before it, by this power of their size.
_FOLD = 8
# On a graded basis the lowest frequencies are this many times closer, and spread out over about
# this many steps. Its gap, as a share of the width, then need only suit the short waves.
_CLOSER, _SPREAD, _GRADED_GAP, _GRADED_MARGIN = 8.0, 1.5, 0.35, 0.07


class FourierBasis(eqx.Module):
    """Waves on a box from `low` to `high`, for `sample_field`. Build it with `from_locations`.

    With K the highest frequency, a Matérn's covariance errs by about (Kℓ)^(−2ν) at short
    distances. At long ones it errs by the covariance across the gap at which the waves repeat. The
    variance is always exact.

    >>> from jaxspec import Matern
    >>> basis = FourierBasis.from_locations([0.0, 1.0])
    >>> basis.covariance(Matern(1.5, 0.3), [[0.0], [0.3]]).round(3).tolist()
    [1.0, 0.483]
    """

    low: Vector
    high: Vector
    period: Vector
    # Of the locations that it was built for.
    extent: Vector
    shape: tuple[int, ...] = eqx.field(static=True)
    mesh: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    is_graded: bool = eqx.field(static=True, default=False)

    @classmethod
    def from_locations(cls, x: Given, num_frequencies: Any = None) -> Self:
        """For locations `(n, d)` or `(n,)`, in one to three dimensions. Include any far targets.

        `num_frequencies` is for each axis, or a list with one for each, and is made odd. By default
        it is 257 on a line, 49 in the plane and 21 in space.
        """
        if not is_concrete(x):
            raise TypeError("Build the basis outside the model or jitted function: x is traced.")
        x = as_locations_table(x)
        names = tuple(name for name in getattr(x, "columns", ()) if isinstance(name, str))
        if (dim := (x := as_locations(x)).shape[1]) not in _FREQUENCIES:
            raise ValueError(f"A FourierBasis takes one to three dimensions, but x has {dim}.")
        if not (extent := np.ptp(x, axis=0)).any():
            raise ValueError("All locations in x are the same site, so they span no box.")
        asked = _FREQUENCIES[dim] if num_frequencies is None else num_frequencies
        if np.shape(asked) not in ((), (dim,)):
            raise ValueError(f"num_frequencies must be one number, or {dim}, but got {asked!r}.")
        for count in np.ravel(asked).tolist():
            check_count("num_frequencies", count, minimum=2)
        shape = np.broadcast_to(asked, dim) | 1
        check_memory(
            "This basis", 8 * math.prod((_OVERSAMPLING * shape).tolist()), "Use fewer frequencies."
        )
        gap = _GAP * extent.max() * np.sqrt(shape.max())
        low, high, period = x.min(0) - _MARGIN * gap, x.max(0) + _MARGIN * gap, extent + gap
        mesh = np.ceil((high - low) / period * _OVERSAMPLING * shape).astype(int) + 4
        return cls(low, high, period, extent, tuple(shape.tolist()), tuple(mesh.tolist()), names)

    @classmethod
    def graded(cls, x: Locations, cycles: int, is_isotropic: bool) -> Self:
        """One that suits any range. Its shortest wave has about this many `cycles` across `x`."""
        extent = np.ptp(x, axis=0)
        width = np.where(is_isotropic | (extent == 0), extent.max() or 1.0, extent)
        period, margin = extent + _GRADED_GAP * width, _GRADED_MARGIN * width
        shape = 2 * np.ceil(cycles * period / width + _SPREAD * np.log(_CLOSER)).astype(int) + 1
        mesh = np.ceil((extent + 2 * margin) / period * _graded_nodes(shape)).astype(int) + 4
        sizes = tuple(shape.tolist()), tuple(mesh.tolist())
        return cls(x.min(0) - margin, x.max(0) + margin, period, extent, *sizes, (), True)

    @property
    def _nodes(self) -> Indices:
        """For each axis, the steps of the mesh in one period."""
        shape = np.array(self.shape)
        return _graded_nodes(shape) if self.is_graded else _OVERSAMPLING * shape

    @property
    def frequencies(self) -> Floats:
        """The wave vectors, in radians a unit length, of shape `(*shape, d)`."""
        return self._cycles(_whole_numbers(self.shape))[0] * (2 * np.pi / self.period)

    def _cycles(self, steps: Floats) -> tuple[Floats, Floats]:
        """In one period, for the wave that is so many steps from the constant; and their slope."""
        if not self.is_graded:
            return steps, np.ones(np.shape(steps))
        # Beyond a few steps the grading is only a shift, and sinh would overflow.
        near = np.clip(steps / _SPREAD, -30, 30)
        inner = np.sinh(near) / _CLOSER
        cycles = _SPREAD * (np.arcsinh(inner) - near) + steps
        return cycles, np.cosh(near) / _CLOSER / np.hypot(1, inner)

    def variances(self, kernel: Kernel) -> Floats:
        """The vₖ of one kernel. The constant takes what is too long for the box."""
        return self.shares(kernel)[0]

    def shares(self, kernel: Kernel) -> tuple[Floats, Floats]:
        """The vₖ, and the part of each that stands in for waves that are too short."""
        whole, variance = _whole_numbers(self.shape), self._variance(kernel)
        (cycles, slopes), is_zero = self._cycles(whole), ~whole.any(-1)
        cell = 2 * np.pi / jnp.asarray(self.period)
        own = spectral_density(kernel, (cycles + is_zero[..., None]) * cell) * cell.prod()
        own = own * (slopes.prod(-1) * ~is_zero) + 1e-30 * variance
        outermost = own * np.abs(2 * whole / np.array(self.shape)).max(-1) ** _FOLD
        own += (folded := self._beyond(kernel) * outermost / outermost.sum())
        rest, blur = variance - own.sum(), 1e-3 if self.is_graded else 1e-6
        own += is_zero * (rest + jnp.hypot(rest, blur * variance)) / 2
        return own * variance / own.sum(), folded

    def covariance(self, kernel: Kernel, lags: Given) -> Floats:
        """What the basis makes of the kernel's covariance, at lags of shape `(..., d)`."""
        phases = jnp.asarray(lags) @ self.frequencies.reshape(-1, len(self.shape)).T
        return jnp.cos(phases) @ self.variances(kernel).ravel()

    def errors(self, kernel: Kernel) -> tuple[Scalar, Scalar]:
        """As shares of the variance: what is too fine for it, and the error across the data."""
        # A slanted field's error lies along a ridge, which a few lags could miss.
        steps = np.linspace(-1, 1, _LAGS[dim := len(self.shape)])
        lags = np.array(list(product(steps, repeat=dim))) * self.extent
        lags, variance = lags[: len(lags) // 2], self._variance(kernel)
        across = self.covariance(kernel, lags) - kernel.evaluate(lags, 0 * lags)
        return self._beyond(kernel) / variance, jnp.abs(across).max() / variance

    def on_mesh(self, amplitudes: Floats) -> Floats:
        """The spline's coefficients, end to end, from the √vₖ wₖ of shape `(..., *shape)`."""
        dim, total = len(self.shape), jnp.zeros(amplitudes.shape)
        # A wave's cos + sin is a sum of products of those along the axes, some of them reversed.
        for reversed_ in product([0, 1], repeat=dim):
            weight = ((1 - 1j) * math.prod((1 - 1j if v else 1 + 1j) / 2 for v in reversed_)).real
            total += (
                weight * jnp.flip(amplitudes, [k - dim for k in range(dim) if reversed_[k]])
                if weight
                else 0
            )
        for count, size, nodes in zip(self.shape, self.mesh, self._nodes, strict=True):
            cycles = self._cycles(np.arange(count)[:, None] - count // 2)[0] / nodes
            # Graded waves start at the corner of the box, so that a finer basis has the same ones.
            phases = 2 * np.pi * cycles * (np.arange(size) - self.is_graded)
            waves = (np.cos(phases) + np.sin(phases)) / np.sinc(cycles) ** 4
            total = jnp.moveaxis(total, -dim, -1) @ waves
        return jnp.reshape(total, (*amplitudes.shape[:-dim], -1))

    def located(self, x: Given) -> Locations:
        """Checked, if they are known, to lie in the box."""
        x = as_locations_table(x, self.names)
        x = as_locations(in_order(x, self.names, "x") if self.names else x)
        if x.shape[1] != len(self.shape):
            raise ValueError(
                f"The basis has {len(self.shape)} dimension(s), but x has shape {x.shape}."
            )
        if is_concrete(x, self):
            refuse_rows(
                ((x < self.low) | (x > self.high)).any(1),
                f"The box is {np.round([self.low, self.high], 4).T.tolist()}; x is outside it",
                "Build it from locations that include these, and sample again.",
            )
        return x

    def interpolated(self, coefficients: Floats, x: Locations) -> Floats:
        """The spline with the coefficients that `on_mesh` gives, at locations in the box."""
        nodes, shares = self.stencil(jnp.asarray(x))
        return (coefficients[..., nodes] * shares).sum(-1)

    def stencil(self, x: Locations) -> tuple[Indices, Matrix]:
        """For each location, the nodes around it, and their weights. Outside, those are NaN."""
        xp = array_module(x, self)
        steps = (x - self.low) / self.period * self._nodes
        first, t = xp.floor(steps).astype(np.int32), steps % 1
        t = xp.where((x < self.low) | (x > self.high), np.nan, t)
        if xp is not np:
            # Or the compiler would work out all the weights beforehand, and keep them in memory.
            first, t = lax.optimization_barrier((first, t))
        cubics = [(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (t + t**2 - t**3) + 1, t**3]
        strides = np.cumprod([1, *self.mesh[:0:-1]])[::-1].astype(np.int32)
        around = np.array(list(product(range(4), repeat=len(strides))), np.int32) @ strides
        weights = reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), 4 * a.shape[1]),
            xp.stack(cubics, -1).swapaxes(0, 1) / 6,
        )
        return (first * strides).sum(1, dtype=np.int32)[:, None] + around, weights

    def _variance(self, kernel: Kernel) -> Scalar:
        if isinstance(kernel, IsotropicKernel):
            return kernel.variance
        return kernel.evaluate(*jnp.zeros((2, len(self.shape))))

    def _beyond(self, kernel: Kernel) -> Scalar:
        """The variance at frequencies outside the grid."""
        nodes, weights = _outside_cube(len(self.shape))
        last: Any = 2 * np.pi * self._cycles(np.array(self.shape) / 2)[0] / self.period
        return spectral_density(kernel, nodes * last) @ weights * last.prod()


def _graded_nodes(shape: Indices) -> Indices:
    return np.ceil(_GRADED_NODES * (shape / 2 - _SPREAD * np.log(_CLOSER))).astype(int)


def _whole_numbers(shape: tuple[int, ...]) -> Indices:
    return np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2


@cache
def _outside_cube(dim: int) -> tuple[Matrix, Vector]:
    """A rule for even functions beyond [−1, 1]ᵈ, along rays through its faces as far as e¹²."""
    (across, shares), (t, lengths) = special.roots_legendre(6), special.roots_sh_legendre(16)
    face = np.array([(1.0, *point) for point in product(across, repeat=dim - 1)])
    areas = [math.prod(each) for each in product(shares, repeat=dim - 1)]
    rays, radii = np.vstack([np.roll(face, k, 1) for k in range(dim)]), np.exp(12 * t**2)
    weights = np.outer(2 * np.tile(areas, dim), radii**dim * 24 * t * lengths)
    return (rays[:, None] * radii[:, None]).reshape(-1, dim), weights.ravel()
