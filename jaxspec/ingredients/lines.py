"""Finding spectral lines in what a process leaves unexplained."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Given, Locations, Matrix, PerSite, Vector
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.measured import Measured
from jaxspec.process.observed import as_observed
from jaxspec.runtime.batches import map_rows
from jaxspec.space.locations import diameter, median_spacing

# Fewer cycles across the data are a trend.
_LEAST_CYCLES = 2.5
# Frequencies tried for each that the data can tell apart, along each axis, by dimension.
_OVERSAMPLING = {1: 4, 2: 2}
# Sites times frequencies. Beyond it, the highest frequencies go unsearched.
_MOST_WORK = 10**8
# Frequencies tried around a peak; and the most waves times sites in one call.
_AROUND, _ENTRIES = 256, 2**21
# Beyond the log of the number of frequencies searched. Odds of 20 to 1 allow for the refit.
_MARGIN = 3.0

# From frequencies to the gain of each, and its wave's variance.
Regress = Callable[[Matrix], tuple[Vector, Vector]]
# A fit with some lines: its log evidence, and its process beside any other lines.
Refit = tuple[float, Callable[[list["Line"]], Measured]]


class Line(NamedTuple):
    """A line's wave vector and variance, and the rise in log-likelihood from regressing on it."""

    frequency: Vector
    variance: float
    gain: float


def _regress(white: Matrix) -> tuple[Vector, Vector]:
    """Least squares of the first row on each pair of waves, which are the cosines and the sines."""
    cos, sin = white[1:].reshape(2, -1, white.shape[-1])
    # On a grid, one of the two waves vanishes at the highest frequency.
    ridge = 0.01 * (cos**2 + sin**2).sum(1)
    cc, ss, cs = (cos**2).sum(1) + ridge, (sin**2).sum(1) + ridge, (cos * sin).sum(1)
    c, s = cos @ white[0], sin @ white[0]
    a, b = (part / (cc * ss - cs**2) for part in (ss * c - cs * s, cc * s - cs * c))
    return (a * c + b * s) / 2, (a**2 + b**2) / 2


def _waves(values: PerSite, x: Locations, frequencies: Matrix) -> Matrix:
    xp = array_module(values, x, frequencies)
    phases = frequencies @ (x - x[0]).T
    return xp.vstack([values, xp.cos(phases), xp.sin(phases)])


def _generalised(process: Measured, first: int, frequencies: Matrix) -> tuple[Vector, Vector]:
    field, residual = process.conditioned()
    x = field.x[:, first : first + frequencies.shape[1]]
    return _regress(field.factor().whiten(_waves(residual, x, frequencies)))


def _blocks(frequencies: Matrix, size: int) -> np.ndarray:
    width = min(max(_ENTRIES // size, 1), 4 * _AROUND)
    return np.resize(frequencies, (-(-len(frequencies) // width), width, frequencies.shape[1]))


class Scan(NamedTuple):
    """The frequencies to search, their spacing along each axis, and how many are distinct."""

    frequencies: Matrix
    step: Vector
    num_distinct: float
    # The first of a process's coordinates that they run along.
    first: int

    @classmethod
    def of(
        cls,
        x: Locations,
        work: float = _MOST_WORK,
        first: int = 0,
        least_cycles: float = _LEAST_CYCLES,
    ) -> "Scan":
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
        nodes = nodes[np.linalg.norm(nodes, axis=1) >= least_cycles * fine]
        if not len(nodes):
            raise ValueError("There are too few distinct locations to show a cycle.")
        return cls(nodes * step, step, len(nodes) / fine**dim, first)

    def log_odds(self, gain: float) -> float:
        """For a line with this gain in log-likelihood, which is the best of all those searched."""
        return float(gain - np.log(self.num_distinct) - _MARGIN)

    def regression(self, process: Measured) -> Regress:
        """By generalised least squares, under the process's covariance."""

        def regress(frequencies: Matrix) -> tuple[Vector, Vector]:
            found = map_rows(
                _generalised, (process, self.first), _blocks(frequencies, len(process.y)), batch=1
            )
            return found[0].ravel()[: len(frequencies)], found[1].ravel()[: len(frequencies)]

        return regress

    def strongest(self, regress: Regress) -> Line:
        return self.refined(regress, self.frequencies[regress(self.frequencies)[0].argmax()])

    def refined(self, regress: Regress, near: Vector) -> Line:
        steps = np.linspace(-1, 1, round(_AROUND ** (1 / len(near))))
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
    scan = Scan.of(np.asarray(process._field.x))
    return scan.strongest(scan.regression(as_observed(process).measured(y)))


def _ordinary(x: Locations, values: PerSite) -> Regress:
    """By ordinary least squares, which is the periodogram."""

    def regress(frequencies: Matrix) -> tuple[Vector, Vector]:
        found = np.hstack([_regress(_waves(values, x, k)) for k in _blocks(frequencies, len(x))])
        return found[0, : len(frequencies)], found[1, : len(frequencies)]

    return regress


def strongest_period(x: Locations, values: PerSite) -> float:
    """The periodogram's peak, between twice the spacing and the length of a series."""
    return 2 * np.pi / Scan.of(x, least_cycles=1).strongest(_ordinary(x, values)).frequency[0]


def search(
    scan: Scan, refit: Callable[[list[Line]], Refit], most: int, is_tested: bool
) -> tuple[list[Line], float]:
    """Add lines one at a time: `most`, or while the odds favour each. Give the first one's too.

    A spline can mimic a line by a broad peak, so each candidate is judged after a new fit.
    """
    lines: list[Line] = []
    (evidence, beside), log_odds = refit(lines), []
    while len(lines) < most:
        more, beside = refit(found := [*lines, scan.strongest(scan.regression(beside(lines)))])
        log_odds.append(scan.log_odds(more - evidence))
        if is_tested and log_odds[-1] < 0:
            break
        for k, line in enumerate(found):
            found[k] = scan.refined(
                scan.regression(beside(found[:k] + found[k + 1 :])), line.frequency
            )
        evidence, beside = refit(lines := found)
    return lines, log_odds[0]
