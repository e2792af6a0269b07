"""Options with every choice made, which together with the data define a model."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxspec.arrays.checks import check_choice, check_count, check_flag
from jaxspec.arrays.types import Given, Locations, Matrix
from jaxspec.data.table import Data
from jaxspec.inference.methods import SAMPLERS
from jaxspec.model.families import FAMILIES, check_kernel_name
from jaxspec.model.measurement import LIKELIHOODS, TRANSFORMS
from jaxspec.model.options import ABOUT, Options
from jaxspec.priors.nonstationary import knot_rows
from jaxspec.priors.spectrum import PRIORS
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense, check_dense
from jaxspec.solvers.grid import Grid
from jaxspec.solvers.pooled import Pooled, Pools
from jaxspec.solvers.vecchia import Vecchia
from jaxspec.space.lattice import Lattice
from jaxspec.space.locations import median_spacing
from jaxspec.space.neighbors import maxmin_order
from jaxspec.spectrum.basis import SplineBasis

SOLVERS = ("dense", "vecchia", "grid")

# Here the dense likelihood begins to cost more than Vecchia's.
MAX_FOR_DENSE = 768
# Beyond this, the draws that R-hat needs would take minutes.
MAX_FOR_CHAINS = 1000
_STEP_IN_GAPS, _VARIABLE_IN_GAPS = 2.0, 0.1
CHOICES: dict[str, Collection[str]] = {
    "kernel": FAMILIES,
    "prior": PRIORS,
    "effects": ("linear", "smooth"),
    "transform": ("none", *TRANSFORMS),
    "likelihood": LIKELIHOODS,
    "solver": ("auto", *SOLVERS),
    "method": ("auto", *SAMPLERS),
}


# On large maps, more knots chase flaws in the model, and predict worse in gaps.
FEW_KNOTS, _MANY_SITES = 12, 5000
_DESCRIBED = (
    "anisotropic",
    "lines",
    "nonstationary",
    "local_variance",
    "effects",
    "transform",
    "likelihood",
    "bounds",
)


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


def checked(options: Options) -> Options:
    """The options in plain Python values, as JSON needs them, if each is of a possible kind."""
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in vars(options).items()}
    check_kernel_name(options.kernel, 1)
    for name, about in ABOUT.items():
        value, default = plain[name], getattr(Options, name)
        if about.word and isinstance(value, str):
            kinds = "True or False" if isinstance(default, bool) else "a number"
            if value != about.word:
                raise ValueError(f"{name} must be {kinds}, or {about.word!r}, but got {value!r}.")
        elif name == "bounds":
            plain[name] = None if value is None else _as_bounds(value)
        elif name in CHOICES:
            check_choice(name, value, CHOICES[name])
        elif value is not default and about.least is None:
            check_flag(name, value)
        elif value is not default:
            check_count(name, value, about.least or 0, about.most)
    if options.log and options.transform == "auto":
        raise ValueError("log=True is transform='log', so it does not go with transform='auto'.")
    if options.log or options.transform == "log":
        plain |= {"log": True, "transform": "log"}
    return replace(options, **plain)


def _as_bounds(given: Any) -> tuple[float | None, ...] | None:
    ends = [None, None] if np.shape(given) != (2,) else list(given)
    is_numbers = np.shape(given) == (2,) and all(v is None or isinstance(v, Real) for v in ends)
    if not is_numbers or not (ends[0] if ends[0] is not None else -np.inf) < (
        ends[1] if ends[1] is not None else np.inf
    ):
        raise ValueError(
            f"bounds must be (low, high), in order, each a number or None, but got {given!r}."
        )
    found = tuple(None if v is None or np.isinf(v) else float(v) for v in ends)
    return None if found == (None, None) else found


@dataclass(frozen=True, kw_only=True)
class Specification(Options):
    """The options, and what the locations alone settle."""

    # The arguments of SplineBasis.
    knots: tuple[float, float, int]
    # For a nonstationary kernel, the rows of the data that are the knots of its surfaces.
    local_knots: tuple[int, ...] = ()
    has_time: bool = False
    # The fit file format that defined the model. Before 3, repeated sites had one nugget like any
    # others, a transform curved twice as far, and a latent field was matched at its mode.
    format: int = 2

    @classmethod
    def choose(cls, options: Options, data: Data, report_idle: bool = True) -> "Specification":
        x = data.sites
        check_kernel_name(options.kernel, x.shape[1])
        options = resolved(options, data.points)
        if report_idle:
            options.report_idle()
        # A line has a frequency, an amplitude and a phase to find.
        if isinstance(options.lines, int) and 3 * options.lines >= len(x):
            raise ValueError(f"{len(x)} values cannot show {options.lines} lines. Ask for fewer.")
        is_large = x.shape[1] > 1 and len(x) > _MANY_SITES
        basis = SplineBasis.from_locations(
            x, options.num_knots or (FEW_KNOTS if is_large else None)
        )
        return cls(
            knots=(float(basis.lower), float(basis.upper), basis.num_knots),
            local_knots=tuple(knot_rows(x).tolist()) if options.nonstationary else (),
            has_time=data.time is not None,
            format=4,
            **asdict(options),
        )

    def __str__(self) -> str:
        neighbors = "" if self.solver == "dense" else f", num_neighbors={self.num_neighbors}"
        asked = [name for name in _DESCRIBED if vars(self)[name] != getattr(Options, name)]
        measured = "".join(f"{name}={vars(self)[name]!r}, " for name in asked)
        how = f"solver={self.solver!r}{neighbors}, method={self.method!r}"
        return f"kernel={self.kernel!r}, {measured}{how}"
