"""Kriging in a moving neighbourhood, with the drift estimated afresh for each target."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.checks import check_count, name_rows
from jaxspec.arrays.types import AtTargets, Indices, Locations, Matrix, Vector
from jaxspec.geostat.system import System
from jaxspec.numerics.drift import COLLINEAR
from jaxspec.numerics.regression import Regression
from jaxspec.process.arguments import require_definite
from jaxspec.process.field import Field
from jaxspec.solvers.base import Block, Targets
from jaxspec.solvers.neighborhoods import Neighborhoods, predict_locally
from jaxspec.space.neighbors import nearest, search_tree

_NEIGHBORS_AT_ONCE = 2**20


def krige_locally(
    system: System, x_new: Locations, block: Block | None, design: Matrix, num_neighbors: int
) -> tuple[AtTargets, AtTargets]:
    """`System.krige` for the system's values, from the data nearest to each target alone."""
    check_count("num_neighbors", num_neighbors, minimum=max(design.shape[1], 1))
    count, size = len(x_new), min(num_neighbors, len(system.field.x))
    tree, width = search_tree(system.field.x), min(_NEIGHBORS_AT_ONCE // size + 1, count)
    results = np.empty((2, count))
    # The last batch wraps round, so that one compilation serves.
    for rows in np.resize(np.arange(count), (-(-count // width), width)):
        near = nearest(tree, x_new[rows], size)
        _check_drift(system.stacked[1:].T[near], rows)
        targets = Targets(x_new[rows], block, Neighborhoods.singly(near))
        results[:, rows] = _krige(system.field, system.stacked, targets, design[rows])
    return require_definite((system.offset + results[:1], results[1]))


@eqx.filter_jit
def _krige(field: Field, stacked: Matrix, targets: Targets, design: Matrix) -> Matrix:
    def universal(cross: Matrix, white: Matrix, members: Indices) -> tuple[Matrix, Vector]:
        simple = white @ cross.T
        regression = Regression.of(white[1:], white[:1])
        shift, spread = regression.correction(design[members].T - simple[1:])
        return simple[:1] + shift, jnp.square(cross).sum(1) - spread

    mean, variance = predict_locally(*field.floored(), stacked, targets, combine=universal)
    return jnp.vstack([mean, field.above_rounding(variance, targets.x)])


def _check_drift(drift: np.ndarray, rows: Indices) -> None:
    if drift.shape[2] < 2:
        return
    collinear = np.linalg.matrix_rank(drift, rtol=COLLINEAR) < drift.shape[2]
    if collinear.any():
        raise ValueError(
            f"Near the targets in {name_rows(np.unique(rows[collinear]))}, the covariates or the "
            "trend are collinear. Raise num_neighbors, or use a simpler mean."
        )
