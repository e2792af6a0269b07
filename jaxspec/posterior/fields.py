"""The fields that `sample_field` declared, at new locations."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxspec.arrays.types import Draw, Floats, Locations, Records
from jaxspec.inference.sites import Model
from jaxspec.posterior.sites import trace_at
from jaxspec.priors.field import SUFFIX
from jaxspec.process.prediction import Prediction, merge_components
from jaxspec.runtime.batches import map_rows, rounded_up

_BLOCK, _LEAST_BLOCK, _COMPONENTS = 2**13, 256, 8


class FieldSite(eqx.Module):
    model: Model
    name: str

    def at(self, draw: Draw) -> dict[str, Any]:
        return trace_at(self.model, draw)[self.name + SUFFIX]

    def simulate(self, draws: Records, x: Locations) -> Floats:
        """The field at each draw, which lie along the first axis."""
        return np.concatenate([self._at_block(draws, part) for part in _blocks(x)], -1)

    def predict(self, draws: Records, x: Locations) -> Prediction:
        def merged(values: Floats) -> Prediction:
            return merge_components(Prediction(values, 1e-30 + 0 * values), _COMPONENTS)

        parts = [merged(self._at_block(draws, part)) for part in _blocks(x)]
        return jax.tree.map(lambda *each: np.concatenate(each, -1), *parts)

    def _at_block(self, draws: Records, x: Locations) -> Floats:
        padded = np.resize(x, (rounded_up(len(x), _LEAST_BLOCK), x.shape[1]))
        return map_rows(_values, (self, padded), draws)[..., : len(x)]


def _blocks(x: Locations) -> list[Locations]:
    return np.array_split(x, -(-len(x) // _BLOCK))


def _values(site: FieldSite, x: Locations, draw: Draw) -> Floats:
    found = site.at(draw)
    return found["fn"].field(found["value"])(x)
