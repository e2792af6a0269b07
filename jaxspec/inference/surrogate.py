"""A cheap stand-in for the log-likelihood of processes whose fields are integrated out.

A covariance is linear in the variances of its bands, groups and noise, and data fix only sums of
those: a rough field can stand in for the noise. Let r be the variances over those where it is
expanded, F their information, and d = (F, with rows that sum to one) r the sums that data see. Then

    log-likelihood ≈ score′(r − 1)/d − x′Fx/2,  with x = (r − 1) √(2 (log d + 1/d − 1))/|d − 1|.

That is exact for variances that are wholly apart or wholly confounded (compare Hamimeche and Lewis,
2008). A shift in the mean has x = shift/√d, and any other parameter has d = 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy import linalg

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Indices, Mask, Matrix, Scalar, Vector
from jaxspec.inference.correction import Correction
from jaxspec.solvers.base import Errors

# A feature is taken if earlier ones leave this much of its slopes unexplained.
_LEAST_SLOPE = 1e-2
_POWER = 0.9


class Differences(NamedTuple):
    """The features and the likelihood at a point, and then after each of some small `steps`."""

    steps: Vector
    features: Matrix
    log_likelihood: Vector
    errors: Errors

    def slopes(self, values: Floats) -> Floats:
        return ((values[1:] - values[0]).T / self.steps).T


class Terms(NamedTuple):
    """A surrogate's value before its correction, and the arguments of that."""

    value: Floats
    regressors: Floats


class Surrogate(eqx.Module):
    """Its arguments are `reader` @ features − `origin`, one for each way that a model can move."""

    reader: Matrix
    origin: Vector
    is_variance: Mask
    score: Vector
    information: Matrix
    shares: Matrix
    correction: Correction
    # It holds a climb back, as in Levenberg's method.
    damping: Scalar
    # Below 1, it widens the surrogate, so that it is seldom too low.
    power: Scalar

    @classmethod
    def flat(cls, size: int, num_features: int) -> "Surrogate":
        zero, square, reader = (
            np.zeros(size),
            np.zeros((size, size)),
            np.zeros((size, num_features)),
        )
        return cls(
            reader,
            zero,
            zero > 0,
            zero,
            square,
            square,
            Correction.none(2 * size + 1),
            np.float64(0),
            np.float64(1),
        )

    @classmethod
    def of(
        cls,
        at: Differences,
        sizes: list[int],
        gradient: Vector | None = None,
        displaced: Callable[[Vector], Differences] | None = None,
    ) -> "Surrogate":
        """The features are in groups of these `sizes`: some of log variances, means, and the rest.

        A `gradient` along the steps replaces their differences. Differences that are `displaced`
        along the steps tell which variances hide a shift in the mean.
        """
        reader, is_variance, mean_steps = _arguments(at, sizes)
        moves, errors = at.slopes(at.features) @ reader.T, at.errors
        of_errors, of_sds, of_scores = _slopes(at, reader)
        of_predictions = of_errors + errors.errors[0] * of_sds
        information = (
            of_predictions @ of_predictions.T + 2 * of_sds @ of_sds.T + of_scores @ of_scores.T
        )
        if gradient is None:
            second = (moves @ information * moves).sum(1)
            gradient = at.slopes(at.log_likelihood) + at.steps * second / 2
        # What is left of a row's sum is the share of variances that no parameter moves.
        shares = information.clip(0) * np.outer(is_variance, is_variance)
        shares /= np.maximum(shares.sum(1), of_sds @ errors.counts[0] ** 0.5).clip(1e-12)[:, None]
        if displaced is not None and len(mean_steps):
            rows, move = is_variance.sum() + np.arange(len(mean_steps)), np.zeros(len(moves))
            move[mean_steps] = ((moves @ information * moves).sum(1)[mean_steps] + 1) ** -0.5
            there, duals = displaced(move), np.linalg.pinv(of_errors[rows]).T
            shift = duals @ ((there.errors.errors - errors.errors) * errors.counts**0.5)[0]
            own = -2 * duals @ (_slopes(there, reader)[0] - of_errors).T / shift[:, None]
            own = np.nan_to_num(own, posinf=0).clip(0) * is_variance
            shares[rows] = own / np.maximum(own.sum(1, keepdims=True), 1)
        return replace(
            cls.flat(*reader.shape),
            reader=reader,
            origin=reader @ at.features[0],
            is_variance=is_variance,
            score=np.linalg.solve(moves, gradient),
            information=information,
            shares=shares,
        )

    def __call__(self, features: Vector) -> Terms:
        xp, is_variance = array_module(features), self.is_variance
        change = self.reader @ features - self.origin
        rise = xp.expm1(change * is_variance)
        # Without a floor, rounding could make this zero where all the variances have vanished.
        log_seen = xp.log(seen := xp.maximum(1 + self.shares @ rise, 1e-12))
        is_near = xp.abs(log_seen) < 1e-3
        gap = xp.where(is_near, 1.0, seen - 1)
        squared = xp.where(is_near, 1 - 4 / 3 * log_seen, 2 * (log_seen + 1 / seen - 1) / gap**2)
        x = xp.where(is_variance, rise * xp.sqrt(squared), change / xp.sqrt(seen))
        curved = -x @ self.information @ x / 2
        value = xp.where(is_variance, rise / seen, x) @ self.score + curved
        value -= self.damping * xp.square(xp.where(is_variance, log_seen, x)).sum()
        bounded, logs = xp.where(
            is_variance, xp.stack([2 * rise / (1 + seen), change]), xp.stack([x, log_seen])
        )
        return Terms(value, xp.concatenate([bounded, logs, curved[None]]))

    def corrected(self, terms: Terms) -> Floats:
        return self.power * (terms.value + self.correction(terms.regressors))

    def fitted(self, terms: Terms, log_likelihoods: Vector) -> "Surrogate":
        """With the correction that these exact evaluations call for."""
        # An argument that the data hardly see needs little correction.
        errors = np.append(np.tile(self.information.diagonal() + 1e-12, 2) ** -0.5, 1)
        correction = self.correction.fitted(terms.regressors, log_likelihoods - terms.value, errors)
        return replace(self, correction=correction, power=np.float64(_POWER))


def _arguments(at: Differences, sizes: list[int]) -> tuple[Matrix, Mask, Indices]:
    """Variances, then shifts in the mean, then what else is needed; and the steps of the shifts."""
    moves, ends = at.slopes(at.features), np.cumsum(sizes)[:-1]
    variances, means, _ = np.hsplit(moves, ends[-3:-1])
    is_still = ~variances.any(1) & (np.abs(at.slopes(at.errors.log_sds)).max(1) < 1e-6)
    shifts = np.flatnonzero(is_still & means.any(1))
    norms = np.linalg.norm(means[shifts], axis=1, keepdims=True)
    groups = np.vsplit(np.eye(moves.shape[1]), ends)
    groups[-3] = np.linalg.pinv(means[shifts] / norms, 1e-6).T / norms @ groups[-3]
    chosen, span = [], np.zeros((len(moves), 0))
    for group in groups:
        columns = moves @ group.T
        q, r, order = linalg.qr(columns - span @ (span.T @ columns), mode="economic", pivoting=True)
        count = np.sum(np.abs(r.diagonal()) > _LEAST_SLOPE)
        chosen, span = [*chosen, order[:count]], np.hstack([span, q[:, :count]])
    reader = np.vstack([group[rows] for group, rows in zip(groups, chosen, strict=True)])
    return reader, np.arange(len(reader)) < sum(map(len, chosen[:-3])), shifts[chosen[-3]]


def _slopes(at: Differences, reader: Matrix) -> list[Matrix]:
    """Those of the errors, their log sds and their scores, in the surrogate's arguments."""
    back = np.linalg.inv(at.slopes(at.features) @ reader.T)
    return [back @ at.slopes(values) * at.errors.counts[0] ** 0.5 for values in at.errors[:3]]
