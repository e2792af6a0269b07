"""The middle of a posterior, and coordinates that are fitted there.

The joint mode would not do: there every τ is too large, and a surface can fit the noise. The mode
in transported coordinates does, since their Jacobian integrates the innovations and the weights
out. So each round fits a surrogate and the coordinates where it stands, and climbs on those.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspec.arrays.types import Draw, Mask, Matrix, Vector
from jaxspec.inference.hamiltonian import Density, Place, State
from jaxspec.inference.likelihood import Likelihood
from jaxspec.inference.surrogate import Differences, Surrogate
from jaxspec.inference.target import Target
from jaxspec.inference.transport import Transport
from jaxspec.inference.umbrella import Umbrella
from jaxspec.inference.weights import MOST_DIRECTIONS, Preconditioner
from jaxspec.numerics.ascent import Ascent, ascend_whitened
from jaxspec.runtime.batches import take

# In log density, what a round would still gain: where the search ends, and where it has failed.
_TOLERANCE, MAX_SHORTFALL, _MAX_ROUNDS = 0.3, 1.0, 40
# With weights, the height is an average over a few draws, which is this much rougher. A round
# then costs as much as many trajectories, so the chains go the rest of the way.
_ROUGHER, _ROUNDS_WITH_WEIGHTS, _FIRST_DIRECTIONS = 10, 3, 128
_MAX_STEPS = 25
# A round ends once a coordinate has moved by this many sds of its prior, plus its own size.
_TRUSTED = 2.0
# In sds of a coordinate.
_DIFFERENCE = 1e-3
# Each of these holds a climb back further, and these shares of it are tried together.
_DAMPINGS, _SHARES = np.append(0, 10.0 ** np.arange(7)), np.array([1.0, 0.5])
# A second climb starts with this share of the noise. A rough field can mimic true noise and gain a
# little by chance, so it must win by this much.
_LOW_NOISE, _DECISIVE_GAIN, _HELD_ROUNDS = 0.01, 3.0, 10
# Where the noise is far too small, so is a step. These multiples of it are tried.
_LEAPS = 2.0 ** np.arange(-1, 10.5, 0.5)
# Beyond this many ways to move, a surrogate costs more to fit than it saves.
_MOST_EXPANDED = 400


class Mode(NamedTuple):
    """A density whose position zero is the `state`.

    On large data it is the mode of a sketch of the likelihood, until it is `finished`.
    """

    density: Density
    # That which the density's surrogate stands for, if it has one.
    likelihood: Likelihood | None
    state: State
    # The true log density there.
    height: float = -np.inf
    # What the surrogate says is left to gain.
    shortfall: float = np.inf

    @classmethod
    def of(
        cls,
        target: Target,
        width: int,
        on_progress: Callable[[int], Any] | None = None,
        start: Draw | None = None,
        miniature: Target | None = None,
        is_brief: bool = False,
    ) -> "Mode":
        """`start` has the coordinates of any sites. A `miniature` has the same priors."""
        parts = target.split(np.zeros(target.size + target.num_weights))
        parts |= {
            k: v for k, v in (start or {}).items() if k in parts and parts[k].shape == v.shape
        }
        point, moves, outline = np.hstack([*parts.values()]), _moves(target), target.outline
        likelihood = None
        if outline.processes and not target.num_weights and len(moves) <= _MOST_EXPANDED:
            likelihood, target = Likelihood.of(target, on_progress).roughly(), miniature or target
        flat = Umbrella.of(np.zeros(target.size), point)
        density = _plain(Density(jax.device_put(target), None, None, None, flat, width), point)  # type: ignore[arg-type]
        if likelihood is not None:
            surrogate = Surrogate.flat(len(moves), sum(density.feature_sizes))
            density = replace(density, surrogate=surrogate, is_brief=is_brief)
        # The likelihood is the quicker to compile, so it is the first to refuse bad data.
        _check_finite(0.0 if likelihood is None else likelihood.heights(point[None]))
        first = cls(density, likelihood, density.origin())
        _check_finite(first.state.log_density)
        mode = first.climbed()
        # A large noise flattens the likelihood of fine structure. A spline's broad bands still show
        # it to the surrogate, but a length scale or a sharp cycle needs the noise held low.
        is_series = any(v.field.x.shape[-1] == 1 for v, _ in outline.processes.values())
        is_hidden = start is None and (is_series or not target.num_offsets)
        if is_hidden and (powers := mode._noise_powers()).any():
            is_noise, quiet = powers != 0, point.copy()
            quiet[is_noise] = mode.state.place.point[is_noise]
            quiet[is_noise] += np.log(_LOW_NOISE) / powers[is_noise]
            rival = first._replace(state=_plain(density, quiet).origin())
            return mode.challenged(rival._holding(is_noise))
        return mode

    def challenged(self, rival: "Mode") -> "Mode":
        """Itself, unless the rival climbs clearly higher."""
        rival = rival.climbed(self)
        return rival if rival.log_evidence > self.log_evidence + _DECISIVE_GAIN else self

    @property
    def point(self) -> Draw:
        return self.density.target.split(self.state.place.point)

    @property
    def log_evidence(self) -> float:
        """By Laplace's method in the transported coordinates."""
        root = self.density.transport.root
        return self.height + np.linalg.slogdet(root * np.sqrt(2 * np.pi))[1]

    def covariance(self) -> Matrix:
        """That of the point, as far as it is linear in the position."""
        steps = np.eye(self.density.target.size, self.density.size) / 2
        ahead, behind = np.vsplit(self.density.at(np.vstack([steps, -steps])).place.point, 2)
        return (ahead - behind).T @ (ahead - behind)

    def finished(self) -> "Mode":
        """With the surrogate that samplers need, and for the exact likelihood."""
        if self.likelihood is None:
            return self
        mode = self._replace(likelihood=self.likelihood.roughly(False))
        mode = mode.climbed() if self.likelihood.has_sketch else mode
        return mode.refitted(is_final=True)

    def climbed(self, rival: "Mode | None" = None) -> "Mode":
        """It gives up once it is bound for the mode of a `rival`, or has long been below that."""
        mode, rng = self, np.random.default_rng(0)
        has_weights = self.density.preconditioner is not None
        # Weights that an earlier search has placed need only one round.
        is_warm = self.state.place.point[self.density.target.size :].any()
        with_weights = 1 if is_warm else _ROUNDS_WITH_WEIGHTS
        for count in range(with_weights if has_weights else _MAX_ROUNDS):
            mode = mode.refitted(rng)
            top, _, gain, _ = _ascent(mode.density, _spread(mode.density, rng))
            mode = mode._replace(shortfall=float(gain) / _ROUGHER**has_weights)
            if rival is not None and rival._outdoes(mode, top, count):
                break
            if mode.shortfall < _TOLERANCE and not has_weights:
                break
            if (higher := mode._higher(top)) is None:
                break
            mode = mode.moved(higher)
            if mode.shortfall < _TOLERANCE:
                break
        return mode

    def refitted(self, rng: np.random.Generator | None = None, is_final: bool = False) -> "Mode":
        """With the surrogate, the preconditioner and the transport all fitted at the state."""
        density, place, rng = self.density, self.state.place, rng or np.random.default_rng(0)
        target, exact = density.target, 0.0
        density = replace(density, transport=density.transport.through(target, place))
        if self.likelihood is not None:
            surrogate, exact = _expanded(density, self.likelihood, place.point, is_final)
            density = replace(density, surrogate=surrogate)
        if density.preconditioner is not None:
            # Far from the mode, a whole sketch would be dear and soon out of date.
            most = MOST_DIRECTIONS if place.point[target.size :].any() else _FIRST_DIRECTIONS
            density = _preconditioned(density, place, rng, most)
        spread = _spread(density, rng)

        def read(transport: Transport, positions: Matrix, nudges: Matrix) -> State:
            return _averaged(replace(density, transport=transport), positions, nudges, spread)

        density = replace(density, transport=density.transport.matched(target, place, read))
        state = density.origin()
        return self._replace(density=density, state=state, height=state.log_density + exact)

    def centred(self, z: Vector, rng: np.random.Generator) -> "Mode":
        """Refitted at a position of the parameters, and the middle of the weights there."""
        mode = self.moved(np.pad(z, (0, self.density.size - len(z))))
        held = replace(mode.density.transport, root=0 * mode.density.transport.root)
        top = _ascent(replace(mode.density, transport=held), _spread(mode.density, rng)).point
        return mode.moved(top).refitted(rng)

    def moved(self, position: Vector) -> "Mode":
        """With its origin at this position. It has yet to be refitted there."""
        density, transport = self.density, self.density.transport
        state, (z, white) = (
            take(density.at(position[None], with_draws=True), 0),
            np.split(position, [len(transport.root)]),
        )
        density = replace(
            density, transport=replace(transport, centre=transport.centre + transport.root @ z)
        )
        if (own := density.preconditioner) is not None:
            density = replace(density, preconditioner=own.moved(white))
        return self._replace(density=density, state=state)

    def _higher(self, top: Vector, shares: Vector = _SHARES) -> Vector | None:
        """The surrogate's `top`, or that of a damped one, if the true density is higher there."""
        if (surrogate := self.density.surrogate) is None or self.likelihood is None:
            return top
        for damping in _DAMPINGS:
            if damping:
                damped = replace(self.density, surrogate=replace(surrogate, damping=damping))
                top = _ascent(damped, 0 * top[None]).point
            states = self.density.at(shares[:, None] * top)
            heights = states.log_density - states.place.terms.value  # type: ignore[union-attr]
            heights = np.nan_to_num(
                heights + self.likelihood.heights(states.place.point), nan=-np.inf
            )
            if heights.max() > self.height:
                return shares[heights.argmax()] * top
        return None

    def _outdoes(self, other: "Mode", top: Vector, count: int) -> bool:
        """Whether another climb is bound for where this one's draws go, or has long been lower."""
        surrogate: Any = self.density.surrogate
        fall = -surrogate(other.density.at(top[None]).place.features[0]).value
        is_late = count >= _MAX_ROUNDS // 4 and other.log_evidence < self.log_evidence
        return is_late or bool(abs(fall) < len(surrogate.score) / 2)

    def _holding(self, is_held: Mask) -> "Mode":
        """After a climb in the other coordinates."""
        mode, last = self, -np.inf
        for _ in range(_HELD_ROUNDS * (not is_held.all())):
            transport = (mode := mode.refitted()).density.transport
            if mode.height < last + _DECISIVE_GAIN:
                break
            last = mode.height
            fixed = transport.root[is_held]
            root = transport.root - transport.root @ np.linalg.pinv(fixed) @ fixed
            mode = mode._replace(
                density=replace(mode.density, transport=replace(transport, root=root))
            )
            top = _ascent(mode.density, np.zeros((1, mode.density.size))).point
            if (higher := mode._higher(top, _LEAPS)) is None:
                break
            mode = mode.moved(higher)
        return mode

    def under_umbrella(self) -> "Mode":
        """For samplers that remove its bias."""
        umbrella = Umbrella.of(self._noise_powers(), self.state.place.point)
        return self._replace(density=replace(self.density, umbrella=umbrella))

    def _noise_powers(self) -> Vector:
        """For each coordinate that sets a noise which the data seem to fix, its log's slope."""
        target, point = self.density.target, self.state.place.point
        moves, powers = _moves(target)[target.num_offsets :], np.zeros(target.size)
        if self.likelihood is None or self.likelihood.starts or not len(moves):
            return powers
        nudges = np.eye(target.num_offsets + target.size)[np.r_[0, moves]] * _DIFFERENCE
        nudges[0], (first, last) = 0, np.cumsum(self.density.feature_sizes)[1:3]
        places = _plain(self.density, point).at(np.zeros((len(nudges), target.size)), nudges).place
        rises = (places.features[1:] - places.features[0])[:, first:last] / _DIFFERENCE
        slopes = np.abs(rises).max(1) * np.sign(rises.sum(1))
        is_noise = (np.abs(slopes) > 0.25) & (self.density.transport.sds[moves] < 0.5)
        powers[moves - target.num_offsets] = slopes * is_noise
        return powers


def _check_finite(log_density: Any) -> None:
    if not np.isfinite(log_density):
        raise ValueError(
            "The model's log density is not finite at the middle of its prior. Look for data "
            "that its likelihood cannot give, or for a covariance that is singular."
        )


def _moves(target: Target) -> Any:
    """The parts of a nudge that a likelihood can depend on."""
    is_free = target.where(lambda v: v.role == "free")
    return np.flatnonzero(np.r_[np.ones(target.num_offsets, bool), is_free])


def _nudges(density: Density, size: float) -> tuple[Matrix, Vector]:
    """None, and then one of this many sds for each move; and their lengths."""
    moves, sds = _moves(density.target), density.transport.sds
    return np.vstack([0 * sds, np.diag(size * sds)[moves]]), size * sds[moves]


def _plain(density: Density, point: Vector) -> Density:
    """With position zero at this point, and coordinates that are fitted to nothing."""
    target, preconditioner = density.target, None
    if len(weights := point[target.size :]):
        width = len(weights) - target.num_row_effects
        preconditioner = Preconditioner.of(weights, len(_moves(target)), width)
    return replace(
        density, transport=Transport.to(target, point[: target.size]), preconditioner=preconditioner
    )


def _expanded(
    density: Density, likelihood: Likelihood, point: Vector, is_final: bool
) -> tuple[Surrogate, float]:
    """The surrogate at a point, and the log-likelihood."""
    (nudges, steps), count = _nudges(density, _DIFFERENCE), density.target.num_offsets
    moves, rough = _moves(density.target), likelihood.roughly()

    def differences(move: Vector) -> Differences:
        (moved := nudges.copy())[:, moves] += move
        places = _plain(density, point).at(np.zeros((len(moved), density.size)), moved).place
        return Differences(steps, places.features, *rough(places.point, moved[:, :count], 0)[:2])

    likelihood.settle(point)
    at, gradient = differences(0 * steps), None
    if not all(np.isfinite(each).all() for each in jax.tree.leaves(at)):
        raise ValueError("The model's log density has no finite curvature near its mode.")
    height = at.log_likelihood[0]
    if likelihood.has_sketch and not likelihood.is_rough:
        height, gradient = likelihood.with_gradient(point)
        gradient = gradient[moves]
    return Surrogate.of(
        at, density.feature_sizes, gradient, differences if is_final else None
    ), height


def _preconditioned(density: Density, place: Place, rng: np.random.Generator, most: int) -> Density:
    """With the weights' curvature, and with how their mean follows the parameters."""
    size, old = density.target.size, density.preconditioner
    assert old is not None
    plain = old.plain(place.point[size:], place.scales, place.drivers)
    density = replace(density, preconditioner=plain)
    gradient = density.origin().gradient[size:]

    def curvature(rows: Matrix) -> Matrix:
        moved = density.gradients(np.pad(1e-6 * rows, [(0, 0), (size, 0)]))[:, size:]
        return np.nan_to_num((gradient - moved) / 1e-6 - rows)

    sketched = plain.sketched(curvature, rng, most)
    nudges, _ = _nudges(density, 10 * _DIFFERENCE)
    states = replace(density, preconditioner=sketched).at(
        np.zeros((len(nudges), density.size)), nudges
    )
    changes = [v[1:] - v[0] for v in (states.place.drivers, states.gradient[:, size:])]
    slopes = sketched.solved(curvature, np.linalg.solve(*changes))
    return replace(density, preconditioner=replace(sketched, slopes=slopes))


def _spread(density: Density, rng: np.random.Generator) -> Matrix:
    """Opposite pairs of draws of the weights, over which to average. One zero if there are none."""
    if density.preconditioner is None:
        return np.zeros((1, density.size))
    draws = rng.normal(size=(-(-density.width // 2), density.size))
    draws[:, : density.target.size] = 0
    return np.vstack([draws, -draws])


def _averaged(density: Density, positions: Matrix, nudges: Matrix, spread: Matrix) -> State:
    """For the parameters' positions, over the `spread` of the weights."""
    positions = np.pad(positions, [(0, 0), (0, density.size - positions.shape[1])])
    if len(spread) == 1:
        return density.at(positions, nudges)
    states = [
        density.at(z + spread, np.tile(nudge, (len(spread), 1)))
        for z, nudge in zip(positions, nudges, strict=True)
    ]
    return jax.tree.map(lambda *rows: np.array([v.mean(0) for v in rows]), *states)


def _ascent(density: Density, spread: Matrix) -> Ascent:
    """To the top of the density, averaged over the `spread`, or as far as a surrogate holds."""
    starts = []

    def function(position: Vector) -> tuple[float, Vector]:
        states = density.at(position + spread)
        starts.append(point := states.place.point[0])
        reach = np.max(np.abs(point - starts[0]) / (_TRUSTED + np.abs(starts[0])))
        if density.surrogate is None or reach < 1:
            return states.log_density.mean(), states.gradient.mean(0)
        # With no slope, the ascent ends here.
        return states.log_density.mean() if reach < 2 else -np.inf, 0 * position

    return ascend_whitened(function, np.zeros(density.size), _TOLERANCE / 10, _MAX_STEPS)
