"""Adaptive multiple importance sampling (Cornuet and others, 2012), with surrogates as proposals.

Each shares the posterior's priors, so a weight needs only likelihoods. Every draw so far is
weighted against the average of every proposal so far, so none is wasted.
"""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxspec.arrays.types import Matrix, Records, Vector
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.marginal import Whitening
from jaxspec.inference.whitening.mode import Mode
from jaxspec.inference.whitening.regression import regressed
from jaxspec.numerics.importance import (
    MAX_PARETO_K,
    effective_size,
    pareto_smooth,
    resample,
    tempered,
)
from jaxspec.runtime.batches import stack

# The least draws in a round; and the least that count, and the most, to fit a surrogate to.
ROUND, _LEAST_FITTED, _FITTED = 96, 40, 512
# The power of the likelihood in the proposal that covers the tails.
_WIDE = 0.75


class Proposed(NamedTuple):
    """Draws of the parameters, as the model and as a surrogate sees them."""

    draws: Records
    raw: Matrix
    features: Matrix
    log_likelihood: Vector
    log_density: Vector


class Pool:
    """Weighted draws, which can be added to."""

    def __init__(self, model: Model, mode: Mode, rng: np.random.Generator) -> None:
        self.probe, self.rng = replace(mode.probe.exact(), model=model), rng
        self.whitening = self._wide = Whitening.of(mode, rng)
        self._proposals: list[tuple[Whitening, float]] = []
        self._rounds: list[Proposed] = []
        # The log of the sum, over the proposals, of its number of draws times its density.
        self._log_total = np.zeros(0)

    @property
    def size(self) -> int:
        return len(self._log_total)

    @property
    def every(self) -> Proposed:
        self._rounds = [stack(self._rounds, np.concatenate)]
        return self._rounds[0]

    @property
    def log_weights(self) -> Vector:
        return self.every.log_likelihood - self._log_total

    def quality(self) -> tuple[float, float]:
        """How many draws count, and their weights' Pareto k."""
        weights, pareto_k = pareto_smooth(self.log_weights)
        return effective_size(weights), pareto_k

    def gather(self, wanted: float, most: int) -> bool:
        """Grow to at most `most`, until this many draws count and the weights can be trusted."""
        while True:
            count, pareto_k = self.quality() if self.size else (0.0, np.inf)
            if (is_enough := count >= wanted and pareto_k <= MAX_PARETO_K) or self.size >= most:
                return is_enough
            lacking = self.size * (wanted / count - 1) if 0 < count < wanted else self.size
            self.grow(min(max(ROUND, int(min(lacking, self.size / 3))), max(most - self.size, 2)))

    def grow(self, size: int) -> None:
        """Half from a surrogate for the bulk, and half from one for where draws are too few."""
        if self.size:
            self.whitening, self._wide = (
                self._adapted(self.whitening, 1),
                self._adapted(self._wide, 2),
            )
        self._add(self.whitening, size - size // 2)
        self._add(self._wide.following(self._wide.surrogate.powered(_WIDE), self.rng), size // 2)

    def _adapted(self, whitening: Whitening, power: float) -> Whitening:
        """Squared weights aim at where the variance of the estimates comes from."""
        # While few draws count, flattened weights move the proposal by steps.
        least = min(max(_LEAST_FITTED, self.size / 4), _FITTED / 2, self.size / 2) / power
        weights, _ = tempered(np.multiply(power, self.log_weights), least)
        rows = np.flatnonzero(weights > 1e-3 / self.size)
        if len(rows) > _FITTED:
            rows, weights = np.unique(resample(weights, _FITTED, self.rng), return_counts=True)
        else:
            weights = weights[rows]
        every = self.every
        fitted = regressed(
            whitening.surrogate,
            every.features[rows],
            every.log_likelihood[rows],
            weights / weights.sum(),
        )
        return whitening.following(fitted, self.rng)

    def _add(self, whitening: Whitening, size: int) -> None:
        positions, log_mass = whitening.draw(self.rng, size)
        draws, raw, features = whitening.surrogate.placed(
            positions, attrgetter(*Proposed._fields[:3])
        )
        logs = np.array(self.probe(raw, keep=attrgetter(*Proposed._fields[3:])))
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        self._proposals.append((whitening, shift := np.log(size) - log_mass))
        if self.size:
            self._log_total = np.logaddexp(
                self._log_total, whitening.surrogate(self.every.features) + shift
            )
        own = special.logsumexp(
            [each.surrogate(features) + shift for each, shift in self._proposals], 0
        )
        self._log_total = np.append(self._log_total, own)
        self._rounds.append(Proposed(draws, raw, features, *logs))
