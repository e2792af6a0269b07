"""The solver and the method that suit the size of the data."""

from dataclasses import replace

import numpy as np

from jaxspec.arrays.types import Given, Locations, Matrix
from jaxspec.data.table import Data
from jaxspec.model.options import Options
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense, check_dense
from jaxspec.solvers.grid import Grid
from jaxspec.solvers.pooled import Pooled, Pools
from jaxspec.solvers.vecchia import Vecchia
from jaxspec.space.lattice import Lattice
from jaxspec.space.locations import median_spacing
from jaxspec.space.neighbors import maxmin_order

SOLVERS = ("dense", "vecchia", "grid")

# Here the dense likelihood begins to cost more than Vecchia's.
MAX_FOR_DENSE = 768
# Beyond this, the draws that R-hat needs would take minutes.
MAX_FOR_CHAINS = 1000
_STEP_IN_GAPS, _VARIABLE_IN_GAPS = 2.0, 0.1


def resolved(options: Options, x: Locations) -> Options:
    """The options with a solver and a method in place of "auto"."""
    solver, method, x = options.solver, options.method, np.unique(x, axis=0)
    if solver == "auto" and len(x) <= MAX_FOR_DENSE:
        solver = "dense"
    elif solver == "auto":
        solver = "vecchia" if Lattice.of(x) is None else "grid"
    if method == "auto":
        method = "independence" if len(x) <= MAX_FOR_CHAINS else "laplace"
    if solver == "dense":
        check_dense(len(x), "Use solver='vecchia'.")
    return replace(options, solver=solver, method=method)


def starting_metric(data: Data) -> Matrix:
    """For finding neighbours: a step in time is a gap or two, and variables are nearly alike."""
    if data.time is None and not data.secondary_names:
        return np.eye(data.sites.shape[1])
    gap, later = median_spacing(data.sites), []
    if data.time is not None:
        later.append(_STEP_IN_GAPS * gap / median_spacing(data.time[:, None]))
    later += [_VARIABLE_IN_GAPS * gap] * bool(data.secondary_names)
    return np.diag([1.0] * data.sites.shape[1] + later)


def build_solver(name: str, x: Locations, num_neighbors: int, metric: Given = None) -> Solver:
    if name == "dense":
        pools, placed = Pools.of(x), x if metric is None else x @ metric
        dense = Dense(maxmin_order(placed if pools is None else placed[pools.firsts]))
        return dense if pools is None else Pooled(dense, pools, x)
    return {"vecchia": Vecchia, "grid": Grid}[name](x, num_neighbors, metric=metric).pooled()
