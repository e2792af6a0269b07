"""The default sampler: chains of Hamiltonian Monte Carlo, which tune themselves as they go.

Where fields are integrated out, the trajectories are on a surrogate, and the exact likelihood then
accepts or rejects a few of them at once (Liu, 2001, section 9.4.3). So the posterior is exact, and
no process is differentiated.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Matrix, Records, Vector
from jaxspec.inference.chains import Chains, sample_until_converged
from jaxspec.inference.hamiltonian import Density, Moves, State, chosen
from jaxspec.inference.likelihood import Likelihood
from jaxspec.inference.search import Mode
from jaxspec.runtime.batches import stack, take

# The chances of acceptance that are aimed at: of a trajectory, and of the exact test.
_ACCEPTANCE, _EXACT_ACCEPTANCE = 0.8, 0.35
# Steps vary over this range of shares of the usual one, so that no chain sticks in a narrow place.
_JITTER = 0.5, 1.4
_LONGEST_STEP, _MOST_STEPS = 0.8, 64
# Coordinates and corrections are fitted after this many moves, and whenever those have doubled.
_FIRST_WINDOW, _PILOT_WINDOW, _WARMUP = 16, 6, 64
_UMBRELLA_WINDOW, _MOST_SCOUTED = 8, 4
# A covariance is shrunk as if this many draws had been standard normal.
_SHRINKAGE = 10
# The share of moves on a surrogate that are short, to leave any place where it is far too low.
_SHORT = 0.25
# In trajectories. A surrogate that holds over less than this is worth less than exact gradients.
_LEAST_REACH = 0.25
# The power on a surrogate that is explored. A chain is stuck if the surrogate is this much further
# below the likelihood than it is for another.
_WIDE, _STUCK = np.float64(0.3), 6.0
# Exact tests for each draw that is kept, at most.
MOST_THINNED = 8
# Weights are large to keep, and drag on the parameters, so a draw takes this many trajectories.
_MOVES_WITH_WEIGHTS = 3


class Sampler:
    """Chains that share a step, a length and their coordinates. Those adapt ever less."""

    def __init__(
        self, density: Density, rng: np.random.Generator, window: int = _FIRST_WINDOW
    ) -> None:
        self.density, self.rng = density, rng
        self.step, self.length, self.moves, self.gradients = 0.3, np.pi / 2, 0, 0
        start = rng.normal(size=(density.width, density.size))
        start[:, : density.target.size] /= 2
        self.state = density.at(start, with_draws=True)
        if not (is_finite := np.isfinite(self.state.log_density)).all():
            self.state = density.at(start * is_finite[:, None], with_draws=True)
        self._visited: list[Matrix] = []
        self._window, self.history = window, list[tuple[Matrix, Matrix]]()

    def advance(self) -> Records:
        """To the next draw. It gives the statistics of that."""
        self.adapt()
        self.adapt_umbrella()
        reach = _MOVES_WITH_WEIGHTS if self.density.preconditioner and self.moves >= _WARMUP else 1
        return {"acceptance_rate": self.move(reach), "lp": self.state.log_density}

    def move(self, reach: float = 1.0) -> Vector:
        """By `reach` trajectories, or that share of one. It gives the chances of acceptance."""
        rng, shape = self.rng, (self.density.most_moves, self.density.width)
        count, length = np.int64(max(round(reach), 1)), min(reach, 1) * self.length
        num_steps = np.int64(min(np.ceil(length / self.step), _MOST_STEPS))
        steps = min(self.step, length / num_steps) * rng.uniform(*_JITTER, shape)
        momenta = rng.normal(size=(*shape, self.density.size))
        moves = Moves(momenta, steps, rng.random(shape), count, num_steps)
        self.state, chances = self.density.advanced(self.state, moves)
        self.moves, self.gradients = self.moves + 1, self.gradients + int(num_steps) * chances.size
        change = np.exp(2 * (self.moves + 3) ** -0.6 * (chances.mean() - _ACCEPTANCE))
        self.step = min(self.step * change ** (length > self.step or change < 1), _LONGEST_STEP)
        return chances.mean(0)

    def adapt(self) -> None:
        """Whiten by the geometric mean of the draws' covariance and their gradients' precision.

        That is exact for a normal posterior after only as many draws as it has dimensions.
        """
        transport, size = self.density.transport, self.density.target.size
        self.history.append(
            take((self.state.position, self.state.gradient), np.s_[:, np.arange(size)])
        )
        if self.moves < self._window or not size:
            return
        z, gradients = stack(self.history[len(self.history) // 4 :], np.concatenate)
        # A few gradients at a steep wall would rule their covariance.
        norms, mean = np.linalg.norm(gradients, axis=1, keepdims=True), z.mean(0)
        gradients = gradients * np.minimum(np.quantile(norms, 0.9) / (norms + 1e-300), 1)
        precision = np.linalg.cholesky(_covariance(gradients))
        values, vectors = np.linalg.eigh(precision.T @ _covariance(z) @ precision)
        root = np.linalg.solve(precision.T, vectors * values**0.25)
        # A quarter turn forgets the start, and a wide direction turns more slowly.
        self.length = np.pi / 2 * max(np.quantile(values, 0.95, method="higher"), 1) ** 0.25
        centre, position = transport.centre + transport.root @ mean, self.state.position.copy()
        position[:, :size] = np.linalg.solve(root, (position[:, :size] - mean).T).T
        self.restart(
            position, transport=replace(transport, centre=centre, root=transport.root @ root)
        )
        self._window, self.history = 2 * self.moves, []

    def adapt_umbrella(self) -> None:
        if (umbrella := self.density.umbrella).powers.any():
            self._visited.append(self.state.place.point)
        if len(self._visited) == _UMBRELLA_WINDOW:
            gain = (self.moves / _WARMUP + 0.25) ** -0.75
            umbrella, self._visited = umbrella.adapted(np.vstack(self._visited), gain), []
            self.restart(self.state.position, umbrella=umbrella)

    def restart(self, position: Matrix, **changes: Any) -> None:
        self.density = replace(self.density, **changes)
        self.state = self.density.at(position, with_draws=True)


class Tested(Sampler):
    """On a surrogate, which is corrected by the exact evaluations so far."""

    def __init__(self, density: Density, rng: np.random.Generator, likelihood: Likelihood) -> None:
        super().__init__(density, rng)
        self.likelihood, self.reach = likelihood, float(density.most_moves)
        self.evaluated: list[tuple[Any, Vector]] = []
        self.heights = self.evaluate(self.state)

    def evaluate(self, state: State) -> Vector:
        """The exact log-likelihood."""
        self.evaluated.append(
            (state.place.terms, heights := self.likelihood.heights(state.place.point))
        )
        return heights

    def gaps(self, state: State, heights: Vector) -> Vector:
        """By how much the surrogate is too low."""
        return heights - self.density.surrogate.corrected(state.place.terms)  # type: ignore[union-attr, arg-type]

    def correct(self) -> None:
        surrogate = self.density.surrogate.fitted(*stack(self.evaluated, np.concatenate))  # type: ignore[union-attr]
        self.restart(self.state.position, surrogate=surrogate)

    def explore(self) -> None:
        """Correct it well beyond its own draws. Chains would be slow to find it too low there."""
        start, wide = self.state.position, replace(self.density.surrogate, power=_WIDE)  # type: ignore[type-var]
        self.restart(start, surrogate=wide)
        for _ in range(_FIRST_WINDOW):
            self.move(self.density.most_moves)
            self.evaluate(self.state)
        self.correct()
        self.restart(start)

    def advance(self) -> Records:
        is_due = (count := len(self.evaluated)) >= _FIRST_WINDOW and count.bit_count() == 1
        gaps = self.gaps(self.state, self.heights)
        if is_due or (count % (4 * _FIRST_WINDOW) == 0 and np.ptp(gaps) > _STUCK):
            self.correct()
        self.adapt()
        self.adapt_umbrella()
        start, rng, is_short = self.state, self.rng, self.rng.random() < _SHORT
        self.move(min(self.reach, 1) * rng.uniform(0.1, 0.5) if is_short else self.reach)
        heights = self.evaluate(self.state)
        with np.errstate(invalid="ignore"):
            log_odds = self.gaps(self.state, heights) - self.gaps(start, self.heights)
        chances = np.exp(np.nan_to_num(log_odds, nan=0.0).clip(max=0))
        is_accepted = rng.random(len(chances)) < chances
        self.state = chosen(is_accepted, self.state, start)
        self.heights = np.where(is_accepted, heights, self.heights)
        # Where the surrogate is poor, shorter moves keep its errors alike at both ends.
        gain = 0 if is_short else 2 * (count + 8) ** -0.5
        self.reach *= np.exp(gain * (chances.mean() - _EXACT_ACCEPTANCE))
        self.reach = min(self.reach, self.density.most_moves)
        return {
            "acceptance_rate": chances,
            "lp": self.state.log_density + self.gaps(self.state, self.heights),
        }

    @property
    def exact_density(self) -> Density:
        return replace(self.density, target=self.likelihood.target, surrogate=None)


def warmed(sampler: Sampler, bar: tqdm, count: int = _WARMUP) -> Sampler:
    bar.reset(total=count)
    bar.set_description("Warming up")
    for _ in range(count):
        sampler.advance()
        bar.update()
    return sampler


def piloted(mode: Mode) -> Mode:
    """A climb is local, so the search ends with some short chains."""
    if mode.likelihood is not None and mode.density.target.num_offsets:
        for _ in range(_MOST_SCOUTED):
            if (higher := mode.challenged(_scouted(mode))) is mode:
                break
            mode = higher
    if mode.density.preconditioner is None:
        return mode
    # With weights a climb understates variances, so the middle of the chains is taken.
    sampler = _short_chains(mode.density, 2)
    middle = np.mean([z for z, _ in sampler.history], (0, 1))
    return mode._replace(density=sampler.density).centred(middle, sampler.rng)


def _short_chains(density: Density, reach: int) -> Sampler:
    sampler = Sampler(density, np.random.default_rng(0), _PILOT_WINDOW)
    for _ in range(3 * _PILOT_WINDOW):
        sampler.adapt()
        sampler.move(reach)
    return sampler


def _scouted(mode: Mode) -> Mode:
    """At the best place that chains on the surrogate reach.

    A faint band has a faint slope in its logarithm, but the surrogate is linear in its variance,
    and so shows what the band would gain.
    """
    sampler = _short_chains(mode.under_umbrella().density, mode.density.most_moves)
    state, density = sampler.state, replace(sampler.density, umbrella=mode.density.umbrella)
    heights = mode.likelihood.heights(state.place.point) - state.place.terms.value  # type: ignore[union-attr]
    heights += state.log_density - sampler.density.umbrella(state.place.point)
    return mode._replace(density=density).moved(state.position[heights.argmax()])


def _started(mode: Mode, rng: np.random.Generator) -> Sampler:
    if mode.likelihood is None:
        return Sampler(mode.density, rng)
    (sampler := Tested(mode.density, rng, mode.likelihood)).explore()
    return sampler


def tuned(mode: Mode, rng: np.random.Generator, bar: tqdm, most: int) -> tuple[Density, Matrix]:
    """For other samplers: the exact density in well-fitted coordinates, and the chains' starts."""
    sampler = warmed(_started(mode, rng), bar, min(4 * _WARMUP + 1, most))
    density = sampler.exact_density if isinstance(sampler, Tested) else sampler.density
    return density, sampler.state.position


def sample_hamiltonian(mode: Mode, rng: np.random.Generator, bar: tqdm, max_draws: int) -> Chains:
    """Walk until the chains have converged, or each has `max_draws`."""
    sampler = warmed(_started(mode.under_umbrella(), rng), bar, count := min(_WARMUP, max_draws))
    # A surrogate in doubt gets more evaluations to be corrected by, before it is given up.
    if isinstance(sampler, Tested) and sampler.reach < 1 and max_draws > 4 * count:
        warmed(sampler, bar, 4 * count)
        if sampler.reach < _LEAST_REACH:
            position, sampler = sampler.state.position, Sampler(sampler.exact_density, rng)
            sampler.restart(position)
            warmed(sampler, bar, 2 * count)

    waiting: list[list[Any]] = [[] for _ in range(mode.density.width)]

    def draw(count: int) -> tuple[Records, Records]:
        while min(map(len, waiting)) < count:
            thinning = np.clip(_thinning(sampler), 1, MOST_THINNED)
            statistics = [sampler.advance() for _ in range(int(thinning))][-1]
            rises = sampler.density.umbrella(sampler.state.place.point)
            statistics["lp"] = statistics["lp"] - rises
            for k in np.flatnonzero(rng.exponential(size=len(rises)) > rises):
                waiting[k].append(take((sampler.state.draw, statistics), k))
        return stack([stack([own.pop(0) for _ in range(count)]) for own in waiting])

    chains = sample_until_converged(draw, bar, max_draws)
    if isinstance(sampler, Tested):
        chains.diagnostics["proposals"] = mode.density.width * len(sampler.evaluated)
    else:
        chains.diagnostics["gradients"] = sampler.gradients
    return chains


def _thinning(sampler: Sampler) -> float:
    """Chains that are slow, by their reach or by their length so far, keep fewer of their moves."""
    if not isinstance(sampler, Tested):
        return 1
    return max(sampler.density.most_moves / sampler.reach / 2, len(sampler.evaluated) / 1000)


def _covariance(rows: Matrix) -> Matrix:
    centred, count = rows - rows.mean(0), len(rows) + _SHRINKAGE
    return (centred.T @ centred + _SHRINKAGE * np.eye(rows.shape[1])) / count
