"""The solver and the method that suit the size of the data."""

from dataclasses import replace

from jaxspec.model.options import Options
from jaxspec.numerics.lattice import Lattice
from jaxspec.numerics.types import Locations
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense, check_dense
from jaxspec.solvers.grid import Grid
from jaxspec.solvers.vecchia import Vecchia

SOLVERS = ("dense", "vecchia", "grid")
METHODS = ("nuts", "metropolis", "laplace")

# Each is about where a fit would begin to take several minutes on a laptop.
MAX_FOR_NUTS = 1000
MAX_FOR_DENSE = 2000
MAX_FOR_WEIGHTS = 5000


def resolved(options: Options, x: Locations) -> Options:
    """The options with a solver and a method in place of "auto"."""
    solver, method = options.solver, options.method
    # A nonstationary fit takes several times as many gradients, and dearer ones.
    if solver == "auto" and len(x) <= (MAX_FOR_NUTS if options.nonstationary else MAX_FOR_DENSE):
        solver = "dense"
    elif solver == "auto":
        solver = "vecchia" if Lattice.of(x) is None else "grid"
    if method == "auto":
        method = "nuts" if len(x) <= MAX_FOR_NUTS else "laplace"
    if solver == "dense":
        check_dense(len(x), "Use solver='vecchia'.")
    return replace(options, solver=solver, method=method)


def build_solver(name: str, x: Locations, num_neighbors: int) -> Solver:
    return (
        Dense() if name == "dense" else {"vecchia": Vecchia, "grid": Grid}[name](x, num_neighbors)
    )
