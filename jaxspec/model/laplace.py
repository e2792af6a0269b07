"""The latent fields of fits that were saved in formats 1 and 2.

Their draws come from Laplace's approximation, so they go on predicting by it.
"""

from typing import ClassVar

import jax.numpy as jnp

from jaxspec.arrays.types import Values
from jaxspec.observations.base import FLAT, Match, slope_and_bend
from jaxspec.process.observed import ObservedProcess
from jaxspec.process.propagation import Effort, Matched


class MatchedAtMode(ObservedProcess):
    _effort: ClassVar[Effort] = Effort(tolerance=1e-20)

    def _match(self, y: Values, now: Matched) -> Match:
        f = now.mean + (now.values - now.mean) * now.variance / (now.variance + now.noise)
        slope, bend = slope_and_bend(lambda f: self.observation.log_likelihood(y, f), f)
        noise = 1 / jnp.maximum(bend, FLAT / now.variance)
        return Match(f + slope * noise, noise)
