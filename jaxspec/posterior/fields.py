"""The fields that `sample_field` declared, at new locations."""

import numpy as np

from jaxspec.arrays.types import Draw, Floats, Locations, Records
from jaxspec.posterior.replay import Replay
from jaxspec.process.prediction import Prediction, merge_components
from jaxspec.runtime.batches import map_rows, rounded_up, stack

_BLOCK, _LEAST_BLOCK, _COMPONENTS = 2**13, 256, 8


def simulate(field: Replay, draws: Records, x: Locations) -> Floats:
    """The field at each draw, which lie along the first axis."""
    return np.concatenate([_at_block(field, draws, part) for part in _blocks(x)], -1)


def predict(field: Replay, draws: Records, x: Locations) -> Prediction:
    def merged(values: Floats) -> Prediction:
        return merge_components(Prediction(values, 1e-30 + 0 * values), _COMPONENTS)

    parts = [merged(_at_block(field, draws, part)) for part in _blocks(x)]
    return stack(parts, lambda each: np.concatenate(each, -1))


def _at_block(field: Replay, draws: Records, x: Locations) -> Floats:
    padded = np.resize(x, (rounded_up(len(x), _LEAST_BLOCK), x.shape[1]))
    return map_rows(_values, (field, padded), draws)[..., : len(x)]


def _blocks(x: Locations) -> list[Locations]:
    return np.array_split(x, -(-len(x) // _BLOCK))


def _values(field: Replay, x: Locations, draw: Draw) -> Floats:
    return field(draw).function()(x)
