"""A posterior in transported coordinates, and Hamiltonian trajectories on it.

Those coordinates are nearly standard normal, so that part of the motion is solved exactly, as a
rotation (Shahbaba and others, 2014). Only what is left limits the step, however many weights there
are. All chains move in one compiled call.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Draw, Floats, Indices, Mask, Matrix, Scalar, Vector
from jaxspec.inference.likelihood import log_likelihood
from jaxspec.inference.surrogate import Surrogate, Terms
from jaxspec.inference.target import Block, Target, end_to_end
from jaxspec.inference.transport import Transport
from jaxspec.inference.umbrella import Umbrella
from jaxspec.inference.weights import Preconditioner
from jaxspec.runtime.batches import stack, take
from jaxspec.runtime.device import plan
from jaxspec.runtime.programs import program

_MOST_MOVES = 4


class Place(NamedTuple):
    """What a position stands for. See `Moved` and `Reading`."""

    point: Vector
    blocks: dict[str, Block]
    leaders: Vector
    log_variances: Vector
    # For weights: their scales, and what their mean follows.
    scales: Vector
    drivers: Vector
    # For a surrogate: what it reads, and what it makes of that.
    features: Vector
    terms: Terms | None


class State(NamedTuple):
    """A row for each chain."""

    position: Matrix
    log_density: Vector
    gradient: Matrix
    nudge_gradient: Matrix
    place: Place
    draw: Draw


class Moves(NamedTuple):
    """`count` trajectories of `num_steps`. Arrays have axes for those and for the chains."""

    momenta: Floats
    steps: Matrix
    uniforms: Matrix
    count: Indices
    num_steps: Indices
    # Whether the sites' values are wanted at the end.
    with_draws: Mask = np.True_


class Density(eqx.Module):
    """The log posterior of a position: standard normals for the parameters, and then the weights.

    If there is a `surrogate`, it stands for the target's processes.
    """

    target: Target
    transport: Transport
    preconditioner: Preconditioner | None
    surrogate: Surrogate | None
    umbrella: Umbrella
    # How many positions are evaluated together.
    width: int = eqx.field(static=True)
    # Whether it will be evaluated too few times to be worth optimising.
    is_brief: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.target.size + self.target.num_weights

    def __call__(
        self, position: Vector, nudge: Vector, redraw: Indices | None = None
    ) -> tuple[Scalar, Place]:
        target, offsets = self.target, nudge[: self.target.num_offsets]
        point, total, place = self.placed(position, nudge)
        total += sum(target.read(attrgetter("log_prior", "log_likelihood"), point, offsets))
        total += self.umbrella(place.point)
        if self.surrogate is None:
            return total + log_likelihood(target, point, offsets, redraw), place
        simple = target.read(attrgetter("features"), point, offsets)
        features = end_to_end([*simple, place.leaders[: len(offsets)], place.point])
        terms = self.surrogate(features)
        return total + self.surrogate.corrected(terms), place._replace(
            features=features, terms=terms
        )

    def log_density(self, position: Vector, redraw: Indices | None = None) -> Scalar:
        return self(position, np.zeros(len(self.transport.sds)), redraw)[0]

    def draw(self, position: Vector) -> Draw:
        """The latent and deterministic sites."""
        return self.target.values(self.placed(position, np.zeros(len(self.transport.sds)))[2].point)

    @property
    def feature_sizes(self) -> list[int]:
        """Those of `Reading.features`, and then of the coefficients and the point."""
        sizes = [each.shape[0] for each in self.target.outline.features]
        return [*sizes, self.target.num_offsets + self.target.size]

    def placed(self, position: Vector, nudge: Vector) -> tuple[Draw, Scalar, Place]:
        """The target's point, and the log Jacobian."""
        target, offsets = self.target, nudge[: self.target.num_offsets]
        point, log_jacobian, blocks, leaders, linear = self.transport(
            target, position[: target.size], nudge
        )
        scales, log_variances = target.read(attrgetter("scales", "log_variances"), point, offsets)
        drivers = jnp.append(
            leaders[: len(offsets)], linear[target.where(lambda v: v.role == "free")]
        )
        flat = end_to_end(point[each.name] for each in target.latents)
        if self.preconditioner is not None:
            weights, more = self.preconditioner(position[target.size :], scales, drivers)
            flat, log_jacobian = jnp.append(flat[: target.size], weights), log_jacobian + more
            point |= {
                v.name: target.split(flat)[v.name] for v in target.latents if v.role == "weights"
            }
        place = Place(flat, blocks, leaders, log_variances, scales, drivers, np.zeros(0), None)
        return point, log_jacobian, place

    def at(
        self, positions: Matrix, nudges: Matrix | None = None, with_draws: bool = False
    ) -> State:
        """The `State` at each row. Its `draw` is zero unless that is asked for."""
        count, parts = len(positions), []
        nudges = np.zeros((count, len(self.transport.sds))) if nudges is None else nudges
        still, zero = (
            np.zeros((self.most_moves, self.width, self.size)),
            np.zeros((self.most_moves, self.width)),
        )
        moves = Moves(still, zero, zero + 1, np.int64(1), np.int64(1), np.bool_(with_draws))
        for start in range(0, count, self.width):
            rows = np.arange(start, start + self.width) % count
            parts.append(
                _advance(self, (positions[rows], zero[0], still[0]), moves, nudges[rows])[0]
            )
        return take(parts[0] if len(parts) == 1 else stack(parts, np.concatenate), slice(count))

    @property
    def most_moves(self) -> int:
        """In one call. Those on a surrogate or a basis take little more time than calling does."""
        return 1 if self.surrogate is None and self.preconditioner is None else _MOST_MOVES

    def origin(self) -> State:
        return take(self.at(np.zeros((1, self.size)), with_draws=True), 0)

    def gradients(self, positions: Matrix) -> Matrix:
        """Without holding every row's `State`."""
        starts = range(0, len(positions), self.width)
        return np.vstack([self.at(positions[k : k + self.width]).gradient for k in starts])

    def advanced(self, state: State, moves: Moves) -> tuple[State, Matrix]:
        """Where the chains end, and the chance that each move had."""
        start, nudges = (
            (state.position, state.log_density, state.gradient),
            0 * state.nudge_gradient,
        )
        end, chances, has_moved = _advance(self, start, moves, nudges)
        return chosen(has_moved, end, state), chances[: moves.count]


def chosen(is_first: Mask, first: State, second: State) -> State:
    """For each chain, one of two states."""
    where = array_module(is_first).where
    return jax.tree.map(lambda a, b: where(is_first, a.T, b.T).T, first, second)


@program
def _advance(
    density: Density, start: tuple, moves: Moves, nudges: Matrix
) -> tuple[State, Matrix, Mask]:
    """A step of zero is an evaluation, so one program serves for that too."""
    target, each = density.target, jax.value_and_grad(density, (0, 1), has_aux=True)
    outline = target.outline
    # Independent batched LAPACK calls can deadlock XLA's thread pool.
    is_serial = outline.has_solver or (density.surrogate is None and bool(outline.processes))

    def over_chains(function: Callable[..., PyTree], *rows: Matrix) -> PyTree:
        if is_serial and not plan().is_wide:
            return lax.map(lambda row: function(*row), rows)
        return jax.vmap(function)(*rows)

    @jax.jit
    def evaluate(position: Matrix) -> State:
        (value, place), slopes = over_chains(each, position, nudges)
        return State(position, value, slopes[0], slopes[1], place, {})

    def move(k: Indices, carry: tuple[State, Matrix, Mask]) -> tuple[State, Matrix, Mask]:
        (state, chances, has_moved), step = carry, moves.steps[k, :, None]

        def leap(_: Indices, carry: tuple[State, Matrix]) -> tuple[State, Matrix]:
            z, p = carry[0].position, carry[1] + step / 2 * (carry[0].gradient + carry[0].position)
            end = evaluate(z * jnp.cos(step) + p * jnp.sin(step))
            return end, p * jnp.cos(step) - z * jnp.sin(step) + step / 2 * (
                end.gradient + end.position
            )

        end, momentum = lax.fori_loop(0, moves.num_steps, leap, (state, moves.momenta[k]))
        log_odds = (
            end.log_density - state.log_density - (momentum**2 - moves.momenta[k] ** 2).sum(1) / 2
        )
        chance = jnp.where(jnp.isfinite(log_odds), jnp.exp(jnp.minimum(log_odds, 0)), 0)
        is_taken = (moves.uniforms[k] < chance) | (step[:, 0] == 0)
        return chosen(is_taken, end, state), chances.at[k].set(chance), has_moved | is_taken

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start[0]))
    first = State(*start, *empty[3:]), 0 * moves.steps, jnp.zeros(density.width, bool)
    state, chances, has_moved = lax.fori_loop(0, moves.count, move, first)
    draws = jax.jit(partial(over_chains, target.values))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(draws, point := state.place.point))
    draw = lax.cond(moves.with_draws, draws, lambda _: blank, point)
    return state._replace(draw=draw), chances, has_moved
