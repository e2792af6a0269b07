"""Quantities computed draw by draw from a posterior, in bounded memory."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxspec.arrays.types import Indices, Records
from jaxspec.runtime.batches import map_rows, take


def flatten(draws: Records) -> Records:
    return {
        name: values.reshape(math.prod(values.shape[:2]), *values.shape[2:])
        for name, values in draws.items()
    }


def shape_of(draws: Records) -> tuple[int, ...]:
    """How many chains there are, and draws in each."""
    return next(iter(draws.values())).shape[:2]


def evenly(draws: Records, count: int) -> Indices:
    """The positions of at most `count` draws, evenly spaced through the chains."""
    total = math.prod(shape_of(draws))
    return np.linspace(0, total - 1, min(count, total)).round().astype(int)


def spaced(draws: Records, count: int) -> Records:
    return take(flatten(draws), evenly(draws, count))


def map_draws(function: Callable[..., PyTree], draws: Records, *shared: PyTree) -> PyTree:
    """`function(*shared, draw)` at every draw, with shape `(chain, draw, ...)`."""
    rows = flatten(draws)
    # Resampling leaves its repeats side by side.
    is_new = np.r_[
        True, np.any([(v[1:] != v[:-1]).any(tuple(range(1, v.ndim))) for v in rows.values()], 0)
    ]
    found = map_rows(function, shared, take(rows, is_new))
    return take(found, (is_new.cumsum() - 1).reshape(shape_of(draws)))
