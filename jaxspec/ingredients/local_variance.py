"""How rough the data are from place to place, beside what a stationary model expects.

Taken from coarse to fine, each value has an *innovation*: its standardised error, given the
earlier ones. Under the model these are independent standard normals. Here each has a variance with
an inverse-gamma distribution, which its earlier neighbours update. That is a GARCH model in space.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from jaxspec.arrays.types import Given, Indices, Locations, Matrix, PerSite, Vector
from jaxspec.observations.mixtures import Widened
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.observed import ObservedProcess, as_observed
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.programs import program
from jaxspec.solvers.base import Solver
from jaxspec.solvers.vecchia import Vecchia
from jaxspec.space.locations import as_locations, check_same_space, median_spacing
from jaxspec.space.neighbors import earlier_neighbors, maxmin_order, nearest, search_tree

_NEIGHBORS = 48
# Four numbers need no more terms than this to be found.
_MOST_TERMS = 4000
_TARGETS_AT_ONCE = 2**14
# Of the logarithms of the `Weighting`. With two degrees of freedom there would be no variance.
_BOUNDS = np.log([[2.5, 300.0], [0.01, 10.0], [1e-3, 1.0], [1.0, 30.0]])
_START = np.log([8, 0.8, 0.3, 8])
# In log-likelihood, the price of fitting the four: about 1 that they gain by chance, and 2 for
# their prior's breadth.
_OCCAM = 3.0


class Weighting(NamedTuple):
    """The variance is (degrees × level + Σ w z²)/χ²(degrees + Σ w), with w = weight × e^(−k/reach).

    The sums are over the k-th nearest errors z.
    """

    degrees: float
    level: float
    weight: float
    reach: float

    def update(self, squares: Matrix, relevance: Matrix) -> tuple[Vector, Vector]:
        """The degrees of freedom and the sum of squares, given each row's neighbours."""
        weights = self.weight * np.exp(-np.arange(squares.shape[1]) / self.reach) * relevance
        return self.degrees + weights.sum(1), self.degrees * self.level + (weights * squares).sum(1)


@program
def errors_of(process: ObservedProcess, y: PerSite, solver: Solver) -> PerSite:
    """In the order of a Vecchia `solver`."""
    field, residual = process.measured(y).conditioned()
    return replace(field, solver=solver).factor().whiten(residual)


@dataclass(frozen=True)
class LocalVariance:
    """Factors on a model's predictive variance, learned from how well it predicts nearby.

    Between close sites only the ratio of variance to range is identified, so one factor stands for
    local variance, range and noise together. Being uncertain, it also gives heavier tails.

    The factor is a weighted average of the squared, standardised errors at the 48 nearest samples,
    and the weights are estimated. In a joint simulation it varies from patch to patch.

    >>> from jaxspec import Exponential
    >>> x, rng = np.arange(400.0), np.random.default_rng(0)
    >>> y = rng.normal(size=400) * np.where(x < 200, 0.3, 1.4)
    >>> process = GaussianProcess(Exponential(1.0, 0.01), x, noise=1.0)
    >>> new = [99.5, 299.5]
    >>> calm, rough = LocalVariance.of(process, y).widen(process.predict(y, new), new).sd
    >>> bool(calm < 0.5 and rough > 1)
    True
    """

    x: Locations
    innovations: PerSite
    given_weighting: Weighting | None = None

    @classmethod
    def of(cls, process: GaussianProcess, y: Given) -> "LocalVariance":
        """From one field's values, and a process with typical parameters."""
        if process.batch_shape or np.ndim(y) != 1 or process._field.observed is not True:
            raise ValueError("Local variance needs one field, with all its values observed.")
        x = np.asarray(process._field.x)
        return cls(x, errors_of(as_observed(process), process._checked(y), Vecchia(x).pooled()))

    @cached_property
    def weighting(self) -> Weighting:
        if self.given_weighting is not None:
            return self.given_weighting
        rows = np.arange(0, len(self.x), -(-len(self.x) // _MOST_TERMS))
        loss = lambda logs: -self._log_ratios(Weighting(*np.exp(logs)), rows).sum()  # noqa: E731
        return Weighting(*np.exp(optimize.minimize(loss, _START, bounds=_BOUNDS).x).tolist())

    @property
    def evidence(self) -> float:
        """Roughly, the log of the odds that the data give it over the model alone."""
        blocks = np.array_split(np.arange(len(self.x)), -(-len(self.x) // _TARGETS_AT_ONCE))
        return sum(float(self._log_ratios(self.weighting, rows).sum()) for rows in blocks) - _OCCAM

    def widen(self, prediction: Prediction, x_new: Given) -> Prediction:
        """The model's `prediction` at `x_new`, with the local factors on its variance."""
        check_same_space(self.x.shape[-1], x_new := as_locations(x_new, "x_new"), "x_new")
        return replace(
            prediction, observation=Widened(prediction.observation, *self.factors(x_new).T)
        )

    def factors(self, x_new: Locations) -> Matrix:
        """A row for each target: the mean and the sd of its factor's logarithm, and its patch."""
        tree, found = search_tree(self.x), []
        for part in np.array_split(x_new, -(-len(x_new) // _TARGETS_AT_ONCE)):
            near = nearest(tree, part, min(_NEIGHBORS, len(self.x)))
            found.append(self.weighting.update(*self._around(part, near)))
        return np.column_stack([_log_normal(*np.hstack(found)), self._patches(x_new)])

    def factors_at_sites(self) -> Matrix:
        """The same at the data, each from the earlier ones only, since it informs the later."""
        factors = _log_normal(*self.weighting.update(*self._around(self.x, self._earlier)))
        return np.column_stack([factors, self._patches(self.x)])

    def _patches(self, x: Locations) -> Indices:
        """Each holds about as many values as inform one factor."""
        count = int(np.ceil(len(self.x) / (2 * self.weighting.reach)))
        return nearest(search_tree(self.x[self._order[:count]]), x, 1).ravel()

    @cached_property
    def _order(self) -> Indices:
        return maxmin_order(self.x)

    @cached_property
    def _earlier(self) -> Indices:
        order = self._order
        found = np.empty((len(order), _NEIGHBORS), np.int32)
        found[order] = np.append(order, -1)[earlier_neighbors(self.x[order], _NEIGHBORS)]
        return found

    @cached_property
    def _gaps(self) -> PerSite:
        """The distance over which each value was predicted."""
        return self._gap(self.x, self._earlier)

    @cached_property
    def _least_gap(self) -> float:
        return median_spacing(self.x)

    def _gap(self, x: Locations, near: Indices) -> Vector:
        return np.linalg.norm(x - self.x[near[:, 0]], axis=1) + self._least_gap

    def _around(self, x: Locations, near: Indices) -> tuple[Matrix, Matrix]:
        """Squared errors, and their relevance: those over short gaps say little of long."""
        relevance = np.minimum(self._gaps[near] / self._gap(x, near)[:, None], 1)
        return self.innovations[near] ** 2, relevance * (near >= 0)

    def _log_ratios(self, weighting: Weighting, rows: Indices) -> Vector:
        degrees, total = weighting.update(*self._around(self.x[rows], self._earlier[rows]))
        z = self.innovations[rows]
        return stats.t.logpdf(z, degrees, scale=np.sqrt(total / degrees)) - stats.norm.logpdf(z)


def _log_normal(degrees: Vector, total: Vector) -> Matrix:
    """The inverse gamma's mean and sd of the logarithm."""
    mean = np.log(total / 2) - special.digamma(degrees / 2)
    return np.column_stack([mean, special.polygamma(1, degrees / 2) ** 0.5])
