"""Adaptive multiple importance sampling (Cornuet and others, 2012).

Every draw so far is weighted against the average of every proposal so far, so none is wasted.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from jaxspec.arrays.types import Vector
from jaxspec.inference.samplers.frames import Frame, Located, Visited
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.mode import Mode
from jaxspec.numerics.importance import MAX_PARETO_K, effective_size, pareto_smooth, tempered
from jaxspec.runtime.batches import stack

# The least draws in a round, and the least that count where frames are matched to them.
ROUND, _LEAST_MATCHED = 96, 40
# Of a round, for each frame.
_LEAST_SHARE = 0.2
# Weights cannot tell of a tail that no draw has reached, so proposals are wider than the match.
_WIDTH = 1.3


class Pool:
    """Weighted draws, which can be added to."""

    def __init__(self, model: Model, mode: Mode, rng: np.random.Generator) -> None:
        self.probe, self.rng = replace(mode.probe.exact(), model=model), rng
        self.frames = [frame.widened(_WIDTH) for frame in Frame.pair(mode, rng)]
        self._proposals: list[tuple[int, Frame, float]] = []
        self._rounds: list[tuple[Visited, list[Located]]] = []
        # For each frame and draw: the log of the sum, over its proposals, of size times density.
        self._log_totals = np.zeros((2, 0))

    @property
    def size(self) -> int:
        return self._log_totals.shape[1]

    @property
    def every(self) -> tuple[Visited, list[Located]]:
        self._rounds = [stack(self._rounds, np.concatenate)]
        return self._rounds[0]

    @property
    def log_weights(self) -> Vector:
        return self.every[0].log_density - np.logaddexp(*self._log_totals)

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

    def match(self) -> Vector:
        """Match the frames to the draws. While few count, the weights returned are flattened."""
        weights, _ = tempered(self.log_weights, min(_LEAST_MATCHED, self.size / 2))
        self.frames = [
            frame.matched(located.position, weights, effective_size(weights)).widened(_WIDTH)
            for frame, located in zip(self.frames, self.every[1], strict=True)
        ]
        return weights

    def grow(self, size: int) -> None:
        """Each frame's share is that of the posterior which it accounts for."""
        if not self.size:
            return self._add(0, size)
        weights = self.match()
        centred, plain = (f.white_at(v)[1] for f, v in zip(self.frames, self.every[1], strict=True))
        share = np.nan_to_num(special.expit(centred - plain)) @ weights
        count = int(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE) * size) or 1
        self._add(0, count)
        self._add(1, size - count)

    def _add(self, index: int, size: int) -> None:
        frame = self.frames[index]
        visited, _ = frame.visit(self.probe, frame.drawn(size, self.rng))
        if self.size:
            more = frame.white_at(self.every[1][index])[1] + np.log(size)
            self._log_totals[index] = np.logaddexp(self._log_totals[index], more)
        self._proposals.append((index, frame, np.log(size)))
        located, own = [each.locate(visited) for each in self.frames], np.full((2, size), -np.inf)
        for k, each, shift in self._proposals:
            own[k] = np.logaddexp(own[k], each.white_at(located[k])[1] + shift)
        self._log_totals = np.hstack([self._log_totals, own])
        self._rounds.append((visited, located))
