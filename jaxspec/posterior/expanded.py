"""Prediction and checks for a process whose field was sampled as weights.

Where a basis does not reach, as far outside its box or at a new label, a summand is kriged from a
few anchors that it does reach. A joint draw there is a fresh field, corrected at those anchors.
"""

from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import (
    Draw,
    Floats,
    Indices,
    Locations,
    Mask,
    Matrix,
    Records,
    Values,
    Vector,
)
from jaxspec.inference.routes import weights_site, with_values
from jaxspec.kernels.tables import summands
from jaxspec.numerics.sparse import SparseMatrix
from jaxspec.posterior.predictive import Predictor, measured_by
from jaxspec.posterior.replay import Replay
from jaxspec.posterior.rows import Parts, Rows
from jaxspec.process.axes import NUM_ANCHORS
from jaxspec.process.expansion import Expansion, Summand
from jaxspec.process.measured import Measured
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import BATCH, length, map_rows, rounded_up, stack, take
from jaxspec.runtime.device import check_memory

# A sampled field is known at each draw, but a mixture's components need some variance.
_KNOWN, _JITTER, _LEAST_ROWS = 1e-12, 1e-8, 256
# Of a fresh field, by dimension.
_LEAST_CYCLES = {1: 64, 2: 16, 3: 5}


class Known(Measured):
    """With its field's values `f`, apart from the noise. A left-out value is judged given those."""

    f: Values = field(kw_only=True)
    has_noise: bool = eqx.field(static=True, kw_only=True)

    def cavity(self) -> tuple[Values, Values]:
        return self.f, self.field.noise + _KNOWN + 0 * self.f

    def left_out_terms(self, mean: Values, variance: Values) -> Values:
        if self.has_noise:
            return super().left_out_terms(mean, variance)
        return self.likelihood.log_likelihood(self.y, mean)


def known(
    name: str,
    expansion: Expansion,
    matrix: SparseMatrix,
    has_noise: bool,
    process: Measured,
    draw: Draw,
) -> Known:
    nodes = _on_nodes(expansion, process.field.kernel, draw[weights_site(name)])
    f = process.mean + matrix @ jnp.concatenate(nodes)
    return Known(**vars(process), f=f, has_noise=has_noise)


def _on_nodes(expansion: Expansion, kernel: Any, weights: Vector) -> list[Vector]:
    return expansion.on_nodes(kernel, expansion.scales(kernel) * weights)


def _at_draw(
    process: Replay, expansion: Expansion, rows: Rows, row: tuple[Draw, Vector]
) -> tuple[list[Vector], Parts]:
    return _on_nodes(expansion, process(row[0]).field.kernel, row[1]), rows.parts(row[0])


def _kriging(
    process: Replay, index: int, x: Locations, anchors: Floats, draw: Draw
) -> tuple[Matrix, Vector]:
    """For one summand: the share of each anchor in each target, and the variance that is left."""
    kernel = reduce(mul, summands(process(draw).field.kernel)[index][1])
    points = jnp.concatenate([anchors, x[None]])
    rest = kernel.evaluate(points[:, None], points) + jnp.zeros(len(x))
    shares = jnp.zeros_like(rest) + np.eye(len(points))[..., None]
    # Gaussian elimination, since the systems are many and tiny.
    jitter = _JITTER * rest[0, 0] + 1e-300
    for k in range(NUM_ANCHORS):
        gains = rest[:, k, None] / (rest[k, k] + jitter)
        rest, shares = rest - gains * rest[k], shares - gains * shares[k]
    return -shares[-1, :-1], jnp.maximum(rest[-1, -1], 0)


def _fresh(process: Replay, index: int, summand: Summand, row: tuple[Draw, Indices]) -> Vector:
    """A draw of one summand from its prior, at the nodes of another basis."""
    factors = summands(process(row[0]).field.kernel)[index][1]
    scales = summand.scales(factors)
    return summand.on_nodes(
        factors, scales * jax.random.normal(jax.random.key(row[1]), scales.shape)
    )


def _padded(count: int) -> Indices:
    return np.resize(np.arange(count), rounded_up(count, _LEAST_ROWS))


@dataclass(frozen=True, kw_only=True)
class ExpandedPredictor(Predictor):
    """Its draws hold the weights."""

    name: str
    expansion: Expansion

    def each(
        self, draws: Records, rows: Rows, bar: tqdm | None = None
    ) -> tuple[Prediction, Floats]:
        means, variances, new = self._field(draws, rows, bar)
        observation = jax.tree.map(lambda v: v.reshape(len(v), -1), new.observation)
        return Prediction(means, variances + _KNOWN, observation), new.noise.reshape(
            len(means), -1
        ) + 0 * means

    def simulate(
        self,
        draws: Records,
        rows: Rows,
        include_noise: bool,
        size: int,
        seed: int,
        bar: tqdm,
        averaged: bool,
    ) -> Floats:
        check_memory(f"Making {size:,} draws", 3 * size * len(rows.x), "Make fewer at a time.")
        bar.total, rng = size, np.random.default_rng(seed)
        draws = take(draws, np.arange(size) % length(draws))
        values, _, parts = self._field(draws, rows, bar, rng)
        for k, f in enumerate(values):
            new = take(parts, k)
            if include_noise and not averaged:
                f += new.noise**0.5 * rng.normal(size=f.shape)
            values[k] = measured_by(rows, new, take(draws, k), f, include_noise, averaged, rng)
        return values

    def _field(
        self, draws: Records, rows: Rows, bar: tqdm | None, rng: np.random.Generator | None = None
    ) -> tuple[Matrix, Matrix, Parts]:
        """At each draw: the mean and the variance at the rows; or, given `rng`, a joint draw."""
        count, x, site = len(rows.x), np.asarray(rows.x), weights_site(self.name)
        own, shared = (
            {k: draws[k] for k in self.process.names},
            (self.process, self.expansion, rows.take(_padded(count))),
        )
        kernel = with_values(self.process.outline.field.kernel)
        names = [name for name, _ in summands(kernel)]
        wanted = [k for k, name in enumerate(names) if self.terms is None or name in self.terms]
        reaches = [_Reach.of(k, self.expansion, kernel, x, rng is not None) for k in wanted]
        (means, variances), parts = np.zeros((2, length(own), count)), []
        for start in range(0, length(own), BATCH):
            some = take(own, batch := slice(start, start + BATCH))
            nodes, new = map_rows(_at_draw, shared, (some, draws[site][batch]))
            parts.append(jax.tree.map(lambda v: v[..., :count] if v.ndim > 1 else v, new))
            means[batch] += parts[-1].mean.reshape(length(some), -1)
            for reach in reaches:
                reach.add(
                    self.process, some, nodes[reach.position], means[batch], variances[batch], rng
                )
            if bar is not None:
                bar.update(length(some))
        return means, variances, stack(parts, np.concatenate)


class _Reach(NamedTuple):
    """How the summand at a `position` in its kernel gets to some targets."""

    position: int
    is_reached: Mask
    # From its nodes to the targets that it reaches, and to the anchors of the others.
    to_reached: Any
    to_anchors: Any
    beyond: Locations
    anchors: Floats
    # For joint draws: a basis around those anchors and targets, and the matrix to them.
    fresh: tuple[Summand, Any] | None

    @classmethod
    def of(
        cls, index: int, expansion: Expansion, kernel: Any, x: Locations, is_joint: bool
    ) -> "_Reach":
        anchors = (summand := expansion.summands[index]).anchors(x)
        is_reached = np.all(anchors == x, (0, 2))
        anchors, beyond, fresh = anchors[:, ~is_reached], x[~is_reached], None
        if not len(beyond):
            return cls(index, is_reached, summand.matrix(x), None, beyond, anchors, None)
        if is_joint:
            points, (name, factors) = np.vstack([*anchors, beyond]), summands(kernel)[index]
            other = Summand.of(
                factors, points, lambda dim: max(expansion.cycles[index], _LEAST_CYCLES[dim])
            )
            if other is None:
                raise ValueError(
                    f"The term {name!r} has no spectral density, so it cannot be drawn at so "
                    "many new values."
                )
            fresh = other, other.matrix(points)
        matrices = summand.matrix(x[is_reached]), summand.matrix(np.vstack([*anchors]))
        return cls(index, is_reached, *matrices, beyond, anchors, fresh)

    def add(
        self,
        process: Replay,
        draws: Records,
        nodes: Matrix,
        means: Matrix,
        variances: Matrix,
        rng: Any,
    ) -> None:
        """Its share of the targets, with a row for each draw."""
        count = len(self.beyond)
        means[:, self.is_reached if count else slice(None)] += (self.to_reached @ nodes.T).T
        if not count:
            return
        places = self.beyond[_padded(count)], self.anchors[:, _padded(count)]
        shares, left = take(
            map_rows(_kriging, (process, self.position, *places), draws), np.s_[..., :count]
        )
        at_anchors, own = (self.to_anchors @ nodes.T).T.reshape(shares.shape), 0.0
        if self.fresh is not None:
            seeds = rng.integers(2**31, size=len(nodes))
            drawn = map_rows(_fresh, (process, self.position, self.fresh[0]), (draws, seeds))
            drawn = (self.fresh[1] @ drawn.T).T.reshape(len(nodes), -1, count)
            at_anchors, own = at_anchors - drawn[:, :-1], drawn[:, -1]
        means[:, ~self.is_reached] += own + (shares * at_anchors).sum(1)
        variances[:, ~self.is_reached] += left
