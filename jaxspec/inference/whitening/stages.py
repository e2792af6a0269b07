"""An exact change of variables under which the posterior is close to standard normal.

It is found in four stages, each in a file of its own: `coordinates`, `mode`, `marginal` and
`averaging`. They only shape the coordinates, so a poor result costs time and not accuracy.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Draw, Floats, Mask, Matrix, Points, Records, Scalar, Vector
from jaxspec.inference.sites import Model, log_joint, log_joints
from jaxspec.inference.swapping import by_quadrature, sketched
from jaxspec.inference.whitening.averaging import averaged
from jaxspec.inference.whitening.coordinates import Survey
from jaxspec.inference.whitening.marginal import SkewedNormal, approximate
from jaxspec.inference.whitening.mode import Mode, climb, find_mode, outer_curvature
from jaxspec.inference.whitening.objective import Evaluation, Objective
from jaxspec.inference.whitening.surrogate import Surrogate, place_all
from jaxspec.runtime.batches import take
from jaxspec.runtime.threads import meanwhile

# Enough for the 5% quantiles of a few outer values.
_MARGINAL_DRAWS = 1000
# A trial regresses on every feature, so it has this many more pairs of draws than dimensions.
_SPARE_DRAWS = 20
# A draw's log density lies below the mode's by about ½ for each parameter. This much is wild.
_WILD_DROP = 4.0
_DAMPINGS = 0.0, 1.0, 10.0, 1e2, 1e3, 1e4, 1e5
# A whitening is left alone if the middle 80% of its log importance weights span less.
_TOLERATED_SPREAD = 1.5
# Averaging ends after this many steps, or once a whole step would gain too little log density.
_MAX_STEPS, _LEAST_GAIN = 12, 0.6
# Shares of the way to the average. Each is noisy, so none is followed all the way.
_SHORTEST_STEP, _LONGEST_STEP = 0.02, 0.5


class Whitening(eqx.Module):
    """Outer values from their approximate marginal, then inner values given those."""

    surrogate: Surrogate
    marginal: SkewedNormal

    @classmethod
    def of(
        cls, model: Model, surrogate: Surrogate, outer: Vector, rng: np.random.Generator
    ) -> "Whitening":
        """With the surrogate's own marginal, which is sought from `outer`."""
        start = SkewedNormal.normal(outer, np.linalg.inv(outer_curvature(model, surrogate, outer)))
        log_marginal = lambda outer: surrogate.log_marginal(model, outer)  # noqa: E731
        return cls(surrogate, approximate(log_marginal, start, rng, _MARGINAL_DRAWS))

    @property
    def size(self) -> int:
        return self.surrogate.coordinates.num_outer + self.surrogate.coordinates.num_inner

    @property
    def is_matched(self) -> Mask:
        """Which coordinates the marginal is of."""
        return np.arange(self.size) < self.surrogate.coordinates.num_outer

    def position(self, white: Points) -> tuple[Points, Floats]:
        """The surrogate's position at white coordinates, and the log Jacobian."""
        matched, log_jacobian = self.marginal(white[..., self.is_matched])
        return matched @ np.eye(self.size)[self.is_matched] + white * ~self.is_matched, log_jacobian

    def __call__(self, model: Model, white: Vector) -> tuple[Draw, Scalar]:
        """Every site's unconstrained value, and the log Jacobian."""
        position, log_jacobian = self.position(white)
        values, placement = self.surrogate.site_values(model, position)
        return values, log_jacobian + placement.log_jacobian

    def log_posterior(self, model: Model, white: Vector) -> Scalar:
        values, log_jacobian = self(model, white)
        return log_joint(model, values) + log_jacobian

    def constrain(self, model: Model, white: Points) -> Records:
        """The latent and deterministic sites at white coordinates of shape `(..., size)`."""
        positions = self.position(white.reshape(-1, self.size))[0]
        draws = place_all(model, self.surrogate, positions).draws
        return {name: v.reshape(white.shape[:-1] + v.shape[1:]) for name, v in draws.items()}


class Trial(NamedTuple):
    """A whitening's log importance weights at its own draws, and the finite evaluations there."""

    whitening: Whitening
    log_weights: Vector
    white: Matrix
    exact: Evaluation

    @classmethod
    def of(
        cls, objective: Objective, whitening: Whitening, rng: np.random.Generator, pairs: int = 0
    ) -> "Trial":
        # Mirrored draws cancel the error that is even in them.
        white = rng.normal(size=(pairs or whitening.size + _SPARE_DRAWS, whitening.size))
        white = np.vstack([white, -white])
        positions, log_jacobian = whitening.position(white)
        exact = objective(whitening.surrogate, positions)
        usable = np.isfinite(exact.value) & np.isfinite(exact.gradient).all(1)
        log_weights = np.where(usable, exact.value + np.square(white).sum(1) / 2, -1e300)
        return cls(whitening, log_weights + log_jacobian, white[usable], take(exact, usable))

    @property
    def bound(self) -> float:
        """The evidence lower bound, trimmed so that a few wild draws do not decide it."""
        cut = len(self.log_weights) // 10
        return np.sort(self.log_weights)[cut : -cut or None].mean()

    @property
    def spread(self) -> float:
        return np.ptp(np.quantile(self.log_weights, [0.1, 0.9]))


class Search(NamedTuple):
    """A model's mode, and the objective that found it."""

    objective: Objective
    mode: Mode

    @classmethod
    def of(
        cls,
        model: Model,
        bar: tqdm | None = None,
        needs_values: bool = False,
        start: Mode | None = None,
    ) -> "Search":
        """`needs_values` says that the density will be wanted without its gradient.

        `start` is the mode of a like model, from which one climb is enough.
        """
        coordinates, has_monte_carlo, has_sketch = Survey.of(model)
        # Fixed Monte Carlo draws leave ripples, small but sharp enough to spoil the curvature.
        objective = Objective(by_quadrature(model) if has_monte_carlo else model, bar)
        sketch = Objective(sketched(objective.model), bar) if has_sketch else objective
        if start is not None:
            return cls(objective, climb(objective, sketch, start))

        def compile_the_rest() -> None:
            placed = place_all(
                objective.model, Surrogate.flat(coordinates), coordinates.start_point()[None]
            )
            if needs_values:
                log_joints(model, placed.values)

        with meanwhile(compile_the_rest):
            return cls(objective, find_mode(objective, sketch, coordinates))

    def first_trial(self, rng: np.random.Generator, pairs: int = 0) -> tuple[Trial, float]:
        """The whitening at the mode, and the damping that it took to keep its draws sane.

        That is none, unless the likelihood is flat at the mode and has walls close by.
        """
        for damping in _DAMPINGS:
            surrogate = self.mode.surrogate.damped(damping)
            whitening = Whitening.of(self.objective.model, surrogate, self.mode.outer, rng)
            trial = Trial.of(self.objective, whitening, rng, pairs)
            is_sane = trial.exact.value > self.mode.log_density - _WILD_DROP * whitening.size
            if np.sum(is_sane) >= 0.75 * len(trial.log_weights):
                break
        return trial, damping

    def best_trial(self, rng: np.random.Generator, tolerance: float = _TOLERATED_SPREAD) -> Trial:
        """The whitening at the mode, averaged over its own draws if it fits them poorly."""
        best, step = self.first_trial(rng)[0], _LONGEST_STEP / 2
        can_regress = len(best.white) > best.whitening.size
        for _ in range(_MAX_STEPS * can_regress):
            if best.spread < tolerance:
                break
            surrogate = averaged(best.whitening.surrogate, best.exact, step)
            centre = best.whitening.marginal.centre
            whitening = Whitening.of(self.objective.model, surrogate, centre, rng)
            trial = Trial.of(self.objective, whitening, rng)
            gain = trial.bound - best.bound
            best = trial if gain > 0 else best
            if abs(gain) < _LEAST_GAIN * step or step < _SHORTEST_STEP:
                break
            step = min(2 * step, _LONGEST_STEP) if gain > 0 else step / 4
        return best
