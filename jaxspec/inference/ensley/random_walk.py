"""One step of adaptive random-walk Metropolis on a density that can only be estimated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

# Optimal for a normal target in many dimensions (Roberts, Gelman and Gilks, 1997).
TARGET_ACCEPTANCE = 0.234
# The first guess at the target's shape counts as this many iterations for each dimension.
_PRIOR_ITERATIONS = 10


class Proposal(NamedTuple):
    """A move is `step_size` × `root` @ a standard normal.

    `mean` and `root` track the chain's mean and a Cholesky factor of its covariance, as in
    Algorithm 4 of Andrieu and Thoms (2008).
    """

    step_size: Array
    mean: Array
    root: Array

    @classmethod
    def around(cls, position: Any, scale: float) -> "Proposal":
        """The best proposal if the target is a normal with standard deviation `scale`."""
        mean = ravel_pytree(position)[0]
        return cls(
            2.38 / jnp.sqrt(jnp.full((), mean.size, float)), mean, scale * jnp.eye(mean.size)
        )

    def adapt_size(self, outcome: "Outcome", iteration: Array) -> "Proposal":
        gain = (iteration + 3.0) ** -0.6
        change = jnp.exp(gain * (outcome.accept_prob - TARGET_ACCEPTANCE))
        return self._replace(step_size=self.step_size * change)

    def adapt_shape(self, position: Any, iteration: Array) -> "Proposal":
        # Weights grow with the square of the iteration, so the way in from the start is forgotten.
        gain = 3 / (iteration + _PRIOR_ITERATIONS * self.mean.size)
        offset = ravel_pytree(position)[0] - self.mean
        covariance = (1 - gain) * (self.root @ self.root.T + gain * jnp.outer(offset, offset))
        return self._replace(mean=self.mean + gain * offset, root=jnp.linalg.cholesky(covariance))


class Outcome(NamedTuple):
    accept_prob: Array
    # Whether either estimate had no finite value, which rejects the move.
    indefinite: Array
    # The estimate at the position that the step ended on.
    log_density: Array


def metropolis_step(
    estimate: Callable[[Any, Array], Array], position: Any, proposal: Proposal, key: Array
) -> tuple[Any, Outcome]:
    """Ensley's Algorithm 2: `estimate(position, key)` is called afresh at both ends of the move."""
    move_key, accept_key, estimate_key = jax.random.split(key, 3)
    here, unravel = ravel_pytree(position)
    there = here + proposal.step_size * proposal.root @ jax.random.normal(move_key, here.shape)
    # A loop compiles the likelihood once, and batches no LAPACK calls, which can deadlock XLA.
    current, proposed = lax.map(
        lambda end: estimate(unravel(end[0]), end[1]),
        (jnp.stack([here, there]), jax.random.split(estimate_key)),
    )
    indefinite = ~(jnp.isfinite(current) & jnp.isfinite(proposed))
    accept_prob = jnp.where(indefinite, 0.0, jnp.exp(jnp.minimum(proposed - current, 0.0)))
    accept = jax.random.uniform(accept_key) < accept_prob
    outcome = Outcome(accept_prob, indefinite, jnp.where(accept, proposed, current))
    return unravel(jnp.where(accept, there, here)), outcome
