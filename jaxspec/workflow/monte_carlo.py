"""The checks that a fit with a Monte Carlo kernel needs beyond those of its chains."""

import numpy as np

from jaxspec.inference.draws import spaced
from jaxspec.inference.swapping import swap_parts
from jaxspec.kernels.monte_carlo import MonteCarloKernel
from jaxspec.model.field_model import FieldModel
from jaxspec.numerics.types import Draw, Indices, Records, Scalar
from jaxspec.runtime.batches import map_rows, take

_NUM_STATES, _NUM_REPEATS = 8, 8


def _estimate(model: FieldModel, row: tuple[Draw, Indices]) -> Scalar:
    process = swap_parts(model.process(row[0]), lambda kernel: kernel.redrawn(row[1]))
    return process.log_prob(model.y).sum()


def standard_error(model: FieldModel, draws: Records) -> float:
    """That of the log-likelihood under fresh frequencies, pooled over a few posterior draws."""
    index = np.arange(_NUM_STATES * _NUM_REPEATS)
    states = take(spaced(draws, _NUM_STATES), index // _NUM_REPEATS)
    estimates = map_rows(_estimate, (model,), (states, index)).reshape(_NUM_STATES, -1)
    return float(estimates.var(1, ddof=1).mean() ** 0.5) if np.isfinite(estimates).all() else np.inf


def log_ratio(model: FieldModel, draw: Draw) -> Scalar:
    """The log-likelihood by quadrature, less that by the fixed frequencies."""
    process = model.process(draw)
    exact = swap_parts(process, MonteCarloKernel.by_quadrature)
    return (exact.log_prob(model.y) - process.log_prob(model.y)).sum()
