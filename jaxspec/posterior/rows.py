"""The rows to predict at, and the mean, noise and observation that a model gives them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from jaxspec.arrays.types import Draw, Floats, Indices, Locations
from jaxspec.observations.base import Observation
from jaxspec.posterior.replay import Replay
from jaxspec.runtime.batches import take


class Parts(NamedTuple):
    """Rows are on the last axis of whatever varies with them."""

    mean: Floats
    noise: Floats
    observation: Observation
    # Only where the locations depend on the parameters.
    x: Floats | None = None


class Rows(eqx.Module):
    """`model(columns, draw)` gives their `Parts`. The columns have a row for each location."""

    x: Locations
    columns: PyTree
    model: Callable[[Any, Draw], Parts]
    # From a draw to a user's own likelihood at all these rows, in place of the observation.
    likelihood: Replay | None = None

    def take(self, index: Indices) -> "Rows":
        return Rows(self.x[index], take(self.columns, index), self.model)

    def parts(self, draw: Draw) -> Parts:
        return self.model(self.columns, draw)


class Placed(NamedTuple):
    """Rows like those that a process itself was given, which do not pass through the model."""

    table: Any
