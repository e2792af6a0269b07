"""Metropolis-Hastings for many walkers, with the Student's t of each frame in turn.

A proposal keeps part of the walker's place (Cotter and others, 2013), and leaves the t invariant.
Where the match is good it keeps none, and is independent. Where it is poor, the walkers still reach
tails that weighted draws would miss without a sign.
"""

from dataclasses import dataclass

import numpy as np

from jaxspec.arrays.types import Indices
from jaxspec.inference.samplers.adaptive import ROUND, Pool
from jaxspec.inference.samplers.frames import Frame, Visited
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.marginal import Whitening
from jaxspec.inference.whitening.mode import Mode
from jaxspec.numerics.importance import resample
from jaxspec.runtime.batches import BATCH, stack, take

# Steps in a sweep, of which each frame has at least one; and the most that are remembered.
_SWEEP, _REMEMBERED = 8, 112
# Lower than a random walk's, because a long move that is accepted forgets its start.
_ACCEPTANCE = 0.12


@dataclass
class _Move:
    frame: Frame
    # The share of a proposal's sd that is new.
    size: float = 0.7
    acceptance: float = _ACCEPTANCE
    count: int = 0

    @property
    def efficiency(self) -> float:
        """Effective draws for each proposal, were the walk an autoregression."""
        forgotten = self.acceptance * (1 - np.sqrt(1 - self.size**2))
        return forgotten / (2 - forgotten)

    def adapt(self, acceptance: float) -> None:
        self.count += 1
        gain = self.count**-0.5
        self.acceptance += gain * (acceptance - self.acceptance)
        self.size = min(1.0, self.size * np.exp(2 * gain * (acceptance - _ACCEPTANCE)))


class Walkers:
    """They start from a few weighted draws, and adapt ever more slowly to where they have been."""

    def __init__(
        self, model: Model, mode: Mode, rng: np.random.Generator, num_chains: int, most: int
    ) -> None:
        """They will make about `most` proposals at most."""
        (pool := Pool(model, mode, rng)).gather(ROUND, min(2 * ROUND, most // 4))
        self.probe, self.rng, self.num_chains, self.most = pool.probe, rng, num_chains, most
        self.count = num_chains * -(-BATCH // num_chains)
        self.state = take(pool.every[0], rng.permutation(resample(pool.match(), self.count, rng)))
        self.moves = [_Move(frame) for frame in pool.frames]
        self.proposals, self.steps, self._stride = pool.size, 0, 1
        self._history: list[Visited] = []

    @property
    def is_spent(self) -> bool:
        return self.steps > 0 and self.proposals + _SWEEP * self.count > self.most

    @property
    def shares(self) -> Indices:
        """Each frame's steps in a sweep."""
        each = np.array([move.efficiency + 1e-9 for move in self.moves])
        return (each / each.sum() * _SWEEP).round().clip(1, _SWEEP - 1).astype(int)

    @property
    def efficiency(self) -> float:
        return float(np.average([move.efficiency for move in self.moves], weights=self.shares))

    @property
    def whitening(self) -> Whitening:
        """That of the frame which suits the posterior better."""
        return max(self.moves, key=lambda move: move.efficiency).frame.whitening

    def chains(self, max_draws: int) -> Visited:
        """Of shape `(chain, draw, ...)`. A chain is several walkers, one after another."""
        order = np.arange(len((settled := self._settled()).point)).reshape(-1, self.count)
        order = order.T.reshape(self.num_chains, -1)
        size = min(max_draws, length := order.shape[1])
        return take(settled, order[:, np.arange(size) * length // size])

    def _settled(self) -> Visited:
        """Without the first sixth of the walk."""
        return stack(self._history[len(self._history) // 6 :], np.concatenate)

    def advance(self) -> None:
        """Walk a fifth further, and match the frames afresh."""
        goal = 1.2 * self.steps + _SWEEP
        while self.steps <= goal and not self.is_spent:
            self._sweep()
        size = len((settled := self._settled()).point)
        worth = min(self.count * (1 + self.efficiency * self.steps), size)
        for move in self.moves:
            position = move.frame.locate(settled).position
            move.frame = move.frame.matched(position, np.full(size, 1 / size), worth)

    def _sweep(self) -> None:
        for move, steps in zip(self.moves, self.shares, strict=True):
            frame = move.frame
            white, log_proposal = frame.white_at(frame.locate(self.state))
            for _ in range(steps):
                moved = frame.moved(white, move.size, self.rng)
                found, log_moved = frame.visit(self.probe, moved)
                ratio = found.log_density - log_moved - (self.state.log_density - log_proposal)
                chance = np.nan_to_num(np.exp(ratio.clip(max=0)))
                rows = np.arange(self.count) + self.count * (self.rng.random(self.count) < chance)
                both = [(self.state, white, log_proposal), (found, moved, log_moved)]
                self.state, white, log_proposal = take(stack(both, np.concatenate), rows)
                move.adapt(chance.mean())
                self._remember()

    def _remember(self) -> None:
        self.steps, self.proposals = self.steps + 1, self.proposals + self.count
        if self.steps % self._stride == 0:
            self._history.append(self.state)
        if len(self._history) == _REMEMBERED:
            self._history, self._stride = self._history[1::2], 2 * self._stride
