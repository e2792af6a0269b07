"""The mode of the outer values' marginal, and of the inner values given those, by Fisher scoring.

The joint mode would not do: there every τ is too large, and a surface can fit the noise. Each step
expands the likelihood where it stands, and heads for the mode of that surrogate, with Levenberg and
Marquardt's damping. Its coordinates straighten the ridges that data leave, and their Jacobian
integrates the inner values out.
"""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Draw, Matrix, Vector
from jaxspec.inference.sites import Model
from jaxspec.inference.swapping import by_quadrature
from jaxspec.inference.whitening.coordinates import Survey
from jaxspec.inference.whitening.probe import Probe
from jaxspec.inference.whitening.surrogate import Placed, Surrogate
from jaxspec.numerics.ascent import LONGEST_STEP
from jaxspec.runtime.batches import stack, take

# In log density, what a step would still gain: where the search ends, and where it has failed.
_TOLERANCE, MAX_SHORTFALL, _MAX_STEPS = 0.3, 1.0, 40
# Multiples of the last damping. Those in a row are tried together, until one climbs.
_DAMPINGS = 4.0 ** np.arange(-2, 14).reshape(-1, 4)
# In standard errors of a feature. Before any is known, they are taken to be this small too.
_DIFFERENCE = 1e-3
# In sds of an error.
_WILD = 4.0
# A second climb starts with this share of the noise. A rough field can mimic true noise and gain a
# little by chance, so it must win by this much.
_LOW_NOISE, _DECISIVE_GAIN = 0.01, 3.0


class Mode(NamedTuple):
    """A surrogate, and the outer values and the placement that it was expanded at.

    On large data it is the mode of a sketch of the likelihood, until it is `finished`.
    """

    probe: Probe
    surrogate: Surrogate
    outer: Vector
    placed: Placed
    # With the inner values integrated out, up to a constant for models with the same sites.
    log_density: float = -np.inf
    # What the surrogate says is left to gain.
    shortfall: float = np.inf

    @classmethod
    def of(cls, model: Model, bar: tqdm | None = None, near: "Mode | None" = None) -> "Mode":
        """The sites that a model shares with that of `near` start from there."""
        survey = Survey.of(small := getattr(model, "miniature", model))
        # Fixed Monte Carlo draws leave ripples, small but sharp enough to spoil the information.
        smooth = by_quadrature if survey.has_monte_carlo else lambda model: model
        probe = Probe.of(smooth(model), at := survey.coordinates, bar)
        flat, point = Surrogate.flat(smooth(small), at), at.start_point()
        if near is not None:
            known = near.surrogate.coordinates.point.split(
                np.hstack([near.outer, near.placed.inner])
            )
            own = at.point.split(point)
            point = at.point.join(
                own | {k: v for k, v in known.items() if k in own and own[k].shape == v.shape}
            )
        start = cls._at(probe, flat, point)
        if not np.isfinite(probe(start.placed.raw[None]).log_density):
            raise ValueError("The model's log density is not finite at the middle of its prior.")
        mode = start.climbed()
        if near is None and mode._has_noise:
            # Restart with less noise, since a large one flattens the likelihood of fine structure,
            # and with the one long step that best makes up for it.
            noises = slice(at.hyperparameters.size, at.outer.size)
            point[noises] = mode.outer[noises] + np.log(_LOW_NOISE) / at.noise_power
            axes = np.delete(np.eye(len(point)), np.s_[noises.start : -at.others.size or None], 0)
            tried = point + LONGEST_STEP * np.vstack([0 * point, axes, -axes])
            heights = probe(flat.placed(tried).raw, keep=attrgetter("log_density"))
            rival = cls._at(
                probe, flat, tried[np.nan_to_num(heights, nan=-np.inf).argmax()]
            ).climbed(mode)
            mode = rival if rival.log_density > mode.log_density + _DECISIVE_GAIN else mode
        return mode

    @classmethod
    def _at(cls, probe: Probe, surrogate: Surrogate, position: Vector) -> "Mode":
        outer = position[: surrogate.coordinates.outer.size]
        return cls(probe, surrogate, outer, take(surrogate.placed(position[None]), 0))

    @property
    def draw(self) -> Draw:
        return self.placed.draws

    def finished(self) -> "Mode":
        """That of the exact likelihood. A sketch still gives the information."""
        return self._replace(probe=self.probe.exact()).climbed() if self.probe.is_sketch else self

    def climbed(self, rival: "Mode | None" = None) -> "Mode":
        """It gives up once it is bound for the mode of a `rival`, or has long been below that."""
        mode, damping, last = self, 1.0, None
        for count in range(_MAX_STEPS):
            expanded, height = mode._expanded()
            surrogate, last = expanded.corrected(last), expanded
            (white,), _ = surrogate.white_of(mode.outer[None], mode.placed.inner[None])
            there = surrogate.outer_mode(mode.outer)
            ends = surrogate.at_outer(np.array([mode.outer, there]))
            gain, height = (
                np.diff(ends.log_marginal)[0] + white @ white / 2,
                height + ends.log_jacobian[0],
            )
            mode = mode._replace(surrogate=surrogate, log_density=height, shortfall=float(gain))
            is_beaten = rival and count >= _MAX_STEPS // 4 and height < rival.log_density
            if gain < _TOLERANCE or is_beaten or (rival and rival._holds(there)):
                break
            if (step := mode._stepped(damping)) is None:
                break
            mode, damping = step
        return mode

    def _stepped(self, damping: float) -> "tuple[Mode, float] | None":
        """Higher up, if a step can be found; and the damping for the next."""
        for dampings in damping * _DAMPINGS:
            outer, steps = self.outer, []
            for each in dampings[::-1]:
                outer = (damped := self.surrogate.damped(each)).outer_mode(outer)
                steps.append((outer, take(damped.at_outer(outer[None]), 0), each))
            tried = stack([placed for _, placed, _ in steps])
            heights = self.probe(tried.raw, keep=attrgetter("log_density"))
            heights += tried.log_jacobian
            if heights[k := np.argmax(np.nan_to_num(heights, nan=-np.inf))] > self.log_density:
                return self._replace(outer=steps[k][0], placed=steps[k][1]), 2 * steps[k][2]
        return None

    @property
    def _has_noise(self) -> bool:
        """Whether any noise is over a standard error above zero."""
        squares = self.surrogate.origin**2 * self.surrogate.curvature.diagonal()
        return bool((squares[self.surrogate.coordinates.is_noise] > 1).any())

    def _holds(self, outer: Vector) -> bool:
        """Whether these outer values are typical of this mode."""
        heights = self.surrogate.log_marginal(np.array([self.outer, outer]))
        return bool(heights[0] - heights[1] < len(outer) / 2)

    def _expanded(self) -> tuple[Surrogate, float]:
        """The surrogate here, and the log density."""
        at, placed, probe = self.surrogate.coordinates, self.placed, self.probe
        known = self.surrogate.curvature.diagonal()
        known = known if self.shortfall < np.inf else _DIFFERENCE**-2
        steps = _DIFFERENCE / np.sqrt(known + at.units(placed.features) ** -2.0)
        raw, chain = at.nudged(placed.raw, placed.features, placed.mass_slopes, steps)
        probe.settle(placed.raw)
        found = replace(probe, is_sketch=probe.has_sketch)(raw, sweeps=0)

        def slopes(values: Matrix) -> Matrix:
            return (values[1:] - values[0]) / steps[:, None]

        e, counts = found.errors.errors[0], found.errors.counts[0]
        of_e, of_s, of_scores = (slopes(v) * counts**0.5 for v in found.errors[:3])
        of_mean, bend = of_e + e * of_s, slopes(chain(found.gradient))
        # The likelihood bends as much more as the errors are too large: all of them far from the
        # mode, and wild ones anywhere.
        # Rows that are masked have no error, and must not dilute the others.
        usual = max(1, np.sum(e**2) / max(np.count_nonzero(e), 1))
        squares = usual + np.maximum(e**2 - _WILD**2 * usual, 0)
        information = of_mean @ of_mean.T + 2 * of_s * squares @ of_s.T
        curvature = information + of_scores @ of_scores.T - (bend + bend.T) / 2
        gradient = slopes(found.log_likelihood[:, None])[:, 0] + steps * curvature.diagonal() / 2
        height = found.log_density[0]
        if probe.has_sketch and not probe.is_sketch:
            log_likelihood, slope = probe.with_slope(placed.raw)
            gradient = chain(np.tile(slope, (len(raw), 1)))[0]
            height += log_likelihood - found.log_likelihood[0]
        surrogate = Surrogate(
            self.surrogate.model, at, placed.features, gradient, curvature, 0 * gradient
        )
        return surrogate.definite(), height
