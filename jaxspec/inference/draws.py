"""Quantities computed draw by draw from a posterior, in bounded memory."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxspec.numerics.types import Records
from jaxspec.runtime.batches import map_rows, take


def flatten(draws: Records) -> Records:
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}


def shape_of(draws: Records) -> tuple[int, ...]:
    """How many chains there are, and draws in each."""
    return next(iter(draws.values())).shape[:2]


def spaced(draws: Records, count: int) -> Records:
    """At most `count` draws on one axis, evenly spaced through the chains."""
    total = math.prod(shape_of(draws))
    return take(flatten(draws), np.linspace(0, total - 1, min(count, total)).round().astype(int))


def map_draws(function: Callable[..., PyTree], draws: Records, *shared: PyTree) -> PyTree:
    """`function(*shared, draw)` at every draw, with shape `(chain, draw, ...)`."""
    found = map_rows(function, shared, flatten(draws))
    return jax.tree.map(lambda values: values.reshape(shape_of(draws) + values.shape[1:]), found)
