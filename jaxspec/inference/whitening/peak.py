"""A model's mode as a draw, for choices that are made before sampling."""

from typing import NamedTuple

import jax
from tqdm import tqdm

from jaxspec.arrays.types import Draw
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.stages import Search
from jaxspec.inference.whitening.surrogate import place_all
from jaxspec.runtime.batches import take
from jaxspec.runtime.threads import at_most, num_cores


class Peak(NamedTuple):
    search: Search
    draw: Draw

    @classmethod
    def of(cls, model: Model, bar: tqdm | None = None, near: "Peak | None" = None) -> "Peak":
        """`near` is the peak of a model with the same sites, to start from."""
        with jax.enable_x64(True), at_most(max(1, num_cores() // 4)):
            search = Search.of(model, bar, start=near and near.search.mode)
        found = place_all(model, search.mode.surrogate, search.mode.position[None])
        return cls(search, take(found.draws, 0))

    @property
    def log_density(self) -> float:
        """With the inner values integrated out, up to a constant for models with the same sites."""
        return self.search.mode.log_density
