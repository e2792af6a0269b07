"""The solver and the method that suit the size of the data."""

from dataclasses import replace

from jaxspec.model.options import Options
from jaxspec.numerics.lattice import Lattice
from jaxspec.numerics.types import Given, Locations
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense, check_dense
from jaxspec.solvers.grid import Grid
from jaxspec.solvers.vecchia import Vecchia

SOLVERS = ("dense", "vecchia", "grid")

# Here the dense likelihood begins to cost more than Vecchia's.
MAX_FOR_DENSE = 768
# Beyond these, chains and then importance weights would take minutes.
MAX_FOR_CHAINS, MAX_FOR_WEIGHTS = 1000, 5000


def resolved(options: Options, x: Locations) -> Options:
    """The options with a solver and a method in place of "auto"."""
    solver, method = options.solver, options.method
    if solver == "auto" and len(x) <= MAX_FOR_DENSE:
        solver = "dense"
    elif solver == "auto":
        solver = "vecchia" if Lattice.of(x) is None else "grid"
    if method == "auto":
        method = "independence" if len(x) <= MAX_FOR_CHAINS else "laplace"
    if solver == "dense":
        check_dense(len(x), "Use solver='vecchia'.")
    return replace(options, solver=solver, method=method)


def build_solver(name: str, x: Locations, num_neighbors: int, metric: Given = None) -> Solver:
    if name == "dense":
        return Dense()
    return {"vecchia": Vecchia, "grid": Grid}[name](x, num_neighbors, metric=metric)
