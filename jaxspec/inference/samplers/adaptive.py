"""A proposal for a whitened posterior, improved in rounds (Cornuet and others, 2012).

Every draw so far is weighted against the average of every proposal so far, so none is wasted.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from tqdm import tqdm

from jaxspec.arrays.types import Matrix, Records, Vector
from jaxspec.inference.samplers.mixture import Mixture
from jaxspec.inference.sites import Model, log_joints
from jaxspec.inference.whitening.stages import Trial
from jaxspec.inference.whitening.surrogate import place_all
from jaxspec.numerics.importance import resample, tempered
from jaxspec.runtime.batches import stack

# The whitening errs in few directions of the inner values, and a mixture can learn few.
_FREE_AXES = 9
# Weights are flattened until this many draws count, so that a poor proposal moves by steps.
_LEAST_EFFECTIVE, _LEAST_IN_TAILS = 60, 25
_FITTED_DRAWS = 3000
# Of the three parts of a proposal. Keeping the last one's main components averages out noise.
_SHARES, _KEPT = (0.5, 0.2, 0.3), 12


def _first_proposal(trial: Trial, free_axes: int) -> Mixture:
    """On the marginal's axes, then other directions by how steep the log weights are along them."""
    is_matched = trial.whitening.is_matched
    slopes = (trial.exact.gradient + trial.white)[:, ~is_matched]
    if slopes.size:
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        slopes = slopes * np.minimum(1, np.quantile(sizes, 0.9) / sizes)
    steepest, units = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1], np.eye(len(is_matched))
    axes = np.hstack([units[:, is_matched], units[:, ~is_matched] @ steepest])
    return Mixture.standard(axes, min(is_matched.sum() + free_axes, len(axes)))


class Proposed(NamedTuple):
    """Draws in white coordinates, their parameters, and their exact log posterior densities."""

    white: Matrix
    draws: Records
    log_density: Vector


class Pool:
    def __init__(
        self,
        model: Model,
        trial: Trial,
        rng: np.random.Generator,
        bar: tqdm,
        free_axes: int = _FREE_AXES,
    ) -> None:
        self.model, self.whitening, self.rng, self.bar = model, trial.whitening, rng, bar
        self._proposals, self._counts = [_first_proposal(trial, free_axes)], [0]
        self._rounds: list[Proposed] = []
        # Each proposal's log density at the draws, as far as it has been needed.
        self._densities = [np.zeros(0)]

    @property
    def size(self) -> int:
        return sum(self._counts)

    @property
    def is_stale(self) -> bool:
        """Whether the pool has doubled since the proposal was fitted."""
        return 2 * self._counts[-1] >= self.size

    def grow(self, size: int) -> Proposed:
        """Add draws from the present proposal."""
        white = self._proposals[-1].draw(self.rng, size)
        positions, log_jacobian = self.whitening.position(white)
        draws, values, placement = place_all(self.model, self.whitening.surrogate, positions)
        density = log_joints(self.model, values) + log_jacobian + placement.log_jacobian
        self._rounds.append(
            Proposed(white, draws, np.where(np.isfinite(density), density, -np.inf))
        )
        self._counts[-1] += size
        self.bar.update(0)
        return self._rounds[-1]

    def log_weights(self, proposed: Proposed) -> Vector:
        """Against the present proposal."""
        return proposed.log_density - self._proposals[-1].log_density(proposed.white)

    def weighted(self) -> tuple[Proposed, Vector]:
        """All the draws, and their log weights against all the proposals."""
        every = stack(self._rounds, np.concatenate)
        self._densities = [
            np.append(known, proposal.log_density(every.white[len(known) :]))
            for proposal, known in zip(self._proposals, self._densities, strict=True)
        ]
        average = special.logsumexp(self._densities, 0, np.array(self._counts)[:, None])
        return every, every.log_density - average

    def adapt(self) -> None:
        """Blend a fit to the posterior, one to where proposals were too few, and the last."""
        (every, log_weights), last = self.weighted(), self._proposals[-1]

        def fitted(power: int, size: float) -> Mixture:
            weights, _ = tempered(np.multiply(power, log_weights), min(size, self.size / 4))
            # A sample in proportion to the weights is as good to fit to, and quicker.
            rows, counts = np.unique(resample(weights, _FITTED_DRAWS, self.rng), return_counts=True)
            return last.refitted(every.white[rows], counts / counts.sum(), self.rng)

        parts = fitted(1, _LEAST_EFFECTIVE), fitted(2, _LEAST_IN_TAILS), last.largest(_KEPT)
        self._proposals.append(Mixture.blend(parts, _SHARES))
        self._counts.append(0)
        self._densities.append(np.zeros(0))
