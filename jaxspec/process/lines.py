"""Finding spectral lines in what a process leaves unexplained, and a prior around them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.kernels.lines import Lines
from jaxspec.numerics.locations import diameter, median_spacing
from jaxspec.numerics.types import Given, Locations, Matrix, PerSite, Scalar, Vector
from jaxspec.process.field import Field
from jaxspec.process.gaussian_process import GaussianProcess

# Fewer cycles across the data are a trend.
_LEAST_CYCLES = 2.5
# Frequencies tried for each that the data can tell apart, along each axis, by dimension.
_OVERSAMPLING = {1: 4, 2: 2}
# Sites times frequencies. Beyond it, the highest frequencies go unsearched.
_MOST_WORK = 10**8
BLOCK = 256


class Line(NamedTuple):
    """A line's wave vector and variance, and the rise in log-likelihood from regressing on it."""

    frequency: Vector
    variance: float
    gain: float


def regress_on_waves(field: Field, residual: PerSite, frequencies: Matrix) -> tuple[Vector, Vector]:
    """For each frequency, by generalised least squares: the gain, and the wave's variance."""
    factor, phases = field.factor(), frequencies @ (field.x - field.x[0]).T
    white = factor.whiten(jnp.vstack([residual, jnp.cos(phases), jnp.sin(phases)]))
    cos, sin = jnp.split(white[1:], 2)
    # On a grid, one of the two waves vanishes at the highest frequency.
    ridge = 0.01 * (cos**2 + sin**2).sum(1)
    cc, ss, cs = (cos**2).sum(1) + ridge, (sin**2).sum(1) + ridge, (cos * sin).sum(1)
    c, s = cos @ white[0], sin @ white[0]
    a, b = jnp.array([ss * c - cs * s, cc * s - cs * c]) / (cc * ss - cs**2)
    return (a * c + b * s) / 2, (a**2 + b**2) / 2


class Scan(NamedTuple):
    """The frequencies to search, their spacing along each axis, and how many are distinct."""

    frequencies: Matrix
    step: Vector
    num_distinct: float

    @classmethod
    def of(cls, x: Locations, work: float = _MOST_WORK) -> "Scan":
        if (dim := x.shape[1]) not in _OVERSAMPLING:
            raise ValueError(f"Lines are sought in one or two dimensions, but x has {dim}.")
        extent, fine = np.maximum(np.ptp(x, axis=0), diameter(x) / 100), _OVERSAMPLING[dim]
        # Above the Nyquist frequency of an axis, a grid shows only aliases.
        spacing = [
            max(np.median(np.diff(np.unique(v), append=np.inf)), median_spacing(x)) for v in x.T
        ]
        step = 2 * np.pi / extent / fine
        counts = np.pi / np.array(spacing) / step
        counts *= min(1, (work / len(x) / counts.prod() / 2 ** (dim - 1)) ** (1 / dim))
        axes = [np.arange(-int(n) * (k > 0), int(n) + 1) for k, n in enumerate(counts)]
        nodes = np.stack(np.meshgrid(*axes), -1).reshape(-1, dim)
        nodes = nodes[np.linalg.norm(nodes, axis=1) >= _LEAST_CYCLES * fine]
        if not len(nodes):
            raise ValueError("There are too few distinct locations to show a cycle.")
        return cls(nodes * step, step, len(nodes) / fine**dim)

    def strongest(self, regress: Callable[[Matrix], tuple[Vector, Vector]]) -> Line:
        return self.refined(regress, self.frequencies[regress(self.frequencies)[0].argmax()])

    def refined(self, regress: Callable[[Matrix], tuple[Vector, Vector]], near: Vector) -> Line:
        steps = np.linspace(-1, 1, round(BLOCK ** (1 / len(near))))
        around = near + self.step * np.stack(np.meshgrid(*[steps] * len(near)), -1).reshape(
            -1, len(near)
        )
        gains, variances = regress(around)
        return Line(around[best := gains.argmax()], float(variances[best]), float(gains[best]))


def find_line(process: GaussianProcess, y: Given) -> Line:
    """The sinusoid that best explains what `process` leaves of `y`.

    By chance its `gain` is about the logarithm of the number of sites.

    >>> from jaxspec import Exponential
    >>> x = np.arange(200.0)
    >>> line = find_line(GaussianProcess(Exponential(5.0), x, noise=0.1), np.sin(2 * np.pi * x / 7))
    >>> round(float(2 * np.pi / line.frequency[0]), 1)
    7.0
    """
    field, residual = process._field, process._residual(y)

    def regress(frequencies: Matrix) -> tuple[Vector, Vector]:
        blocks = np.array_split(frequencies, -(-len(frequencies) // (4 * BLOCK)))
        gains, variances = np.hstack([regress_on_waves(field, residual, block) for block in blocks])
        return gains, variances

    return Scan.of(np.asarray(field.x)).strongest(regress)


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
