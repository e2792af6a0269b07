"""Whether a model's bases are fine enough for what its posterior found."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Floats, Records, Vector
from jaxspec.inference.routes import Route
from jaxspec.kernels.batch import for_each
from jaxspec.posterior.replay import Replay
from jaxspec.priors.field import Waves
from jaxspec.process.measured import Measured
from jaxspec.runtime.batches import map_rows
from jaxspec.solvers.low_rank import LowRank


def resolution(replay: Replay, route: Route, draws: Records) -> dict[str, float]:
    """Diagnostics: the largest shares of a variance that a basis typically gets wrong."""
    processes, diagnostics = replay.outline.processes, {}
    on_knots = tuple(
        k for k, v in processes.items() if isinstance(route.solved(k, v).field.solver, LowRank)
    )
    if on_knots or replay.outline.fields:
        shares, errors = map_rows(_errors, (replay, route._replace(expansions={}), on_knots), draws)
        if shares:
            diagnostics["left_by_knots"] = float(np.mean(shares, 1).max())
        if errors:
            worst = np.median(errors, 1).max(0).tolist()
            diagnostics["beyond_basis"], diagnostics["across_box"] = worst
    return diagnostics


def _errors(
    replay: Replay, route: Route, on_knots: tuple[str, ...], draw: Draw
) -> tuple[list, list]:
    contents = replay(draw)
    shares = [route.solved(k, contents.processes[k]).each(_left_by_knots).max() for k in on_knots]
    return shares, [*map(_basis_errors, contents.fields.values())]


def _left_by_knots(process: Measured) -> Floats:
    def left(one: Any, y: Floats) -> Floats:
        return one.solver.unresolved(one.kernel, one.x) + 0 * y

    return process.field.each(left, process.y)


def _basis_errors(waves: Waves) -> Vector:
    errors = for_each(waves.kernel, lambda one: jnp.array(waves.basis.errors(one)))
    return errors.reshape(-1, 2).max(0)
