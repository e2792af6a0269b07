"""Deciding which terms of a kernel a solver's near neighbours can carry."""

import warnings
from functools import lru_cache

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxspec.arrays.types import Floats, Locations, Mask, Matrix
from jaxspec.io.options import DataWarning
from jaxspec.kernels.base import Constant, Kernel, Nugget
from jaxspec.kernels.coordinates import Near
from jaxspec.kernels.graphs import BYM2, CAR
from jaxspec.kernels.parametric import Periodic
from jaxspec.kernels.tables import kind_of, names_columns, summands
from jaxspec.kernels.terms import Linear
from jaxspec.runtime.device import check_memory
from jaxspec.solvers import format_3
from jaxspec.solvers.base import Solver, check_fixed
from jaxspec.solvers.features import Basis, columns_of, is_known
from jaxspec.solvers.low_rank import LowRank
from jaxspec.solvers.pooled import Pooled
from jaxspec.solvers.vecchia import Vecchia
from jaxspec.space.neighbors import search_tree

# Rows that are far apart in the columns of these may be closely correlated.
_UNFADING = Periodic, CAR, BYM2
_LINKING = Constant, Linear, *_UNFADING
_MOST_WEIGHTS = 4000
# Of the variance of a term, by its knots.
_MOST_LEFT_OUT = 0.1
# What a step in time counts for, in spacings of one time's sites: for a field that changes slowly,
# one that lasts, and one that is soon new. Another label is new at once.
_STEPS, _LABEL_STEPS = np.array([0.25, 0, 3]), np.array([0.25, 0, 1e3])


def split(solver: Solver, kernel: Kernel, x: Locations, is_final: bool = False) -> Solver:
    """The solver for this kernel: itself, or itself beside a low-rank part.

    If the kernel `is_final`, its known parameters will not change, so knots can be fitted to them.
    """
    own = solver.solver if isinstance(solver, Pooled) else solver
    if not isinstance(own, Vecchia):
        return solver
    products, every = summands(kernel), set(range(dim := x.shape[1]))
    is_plain = own.x.shape[1] == dim and not names_columns(kernel)
    if is_plain and all(_fades(factors, every, dim) for _, factors in products):
        return solver
    check_fixed("with terms that link distant rows, the table", (x, solver))
    x, place = np.asarray(x), _positions(np.asarray(solver.x), np.asarray(x))  # type: ignore[attr-defined]
    metric, is_old = own.metric, format_3.in_force.value
    is_wider = set(narrow := _place(kernel, dim)) < set(place) and len(narrow) > 1
    if is_wider and not is_old and np.array_equal(own.scaling, np.eye(len(place))):
        place, metric = narrow, np.eye(len(narrow))
    bases, extra, is_final = [], set(), is_final and not is_old
    for name, factors in products:
        beyond = [each for each in factors if set(columns_of(each, dim)) - set(place)]
        # Along a line, a few knots serve each group better than its share of the neighbours would.
        is_grouped = len(place) == 1 and Nugget in map(kind_of, beyond)
        fades = _fades(factors, set(place), dim)
        basis = None if fades and not is_grouped else Basis.of(factors, x, own.num_knots, is_final)
        if basis is None or (fades and basis.is_coarse):
            basis, extra = None, extra | {k for each in beyond for k in columns_of(each, dim)}
        else:
            _tell_if_rough(name, factors, basis, x)
        bases.append(basis)

    _check_size(products, bases, x)
    columns = (*place, *(others := sorted(extra - set(place))))
    if others or len(place) < own.x.shape[1]:
        metrics, count = np.pad(metric, (0, len(others))), own.num_neighbors
        if others and not is_old:
            metrics = _metrics(x[:, columns], metric, np.isin(others, [*_labels(kernel, dim)]))
            # Each metric gets half of the neighbours that a field has alone.
            count = len(metrics) * count // 2
        points = x[:, columns].tobytes(), metrics.tobytes(), len(columns)
        solver = _rebuilt(*points, count, own.devices)
    return LowRank(solver, x, tuple(bases), columns)


def _metrics(x: Locations, metric: Matrix, are_labels: Mask) -> Floats:
    """Those of `_STEPS`, for columns that have a `metric` and then others, such as time.

    Neighbours under all three serve a sum of such fields whatever its parameters.
    """
    sites, others = x[:, : len(metric)] @ metric, x[:, len(metric) :]
    counts = np.minimum([len(np.unique(v)) for v in others.T], len(x) ** (1 / x.shape[1]))
    rows = np.random.default_rng(0).permutation(len(x))[: int(len(x) / counts.prod()) + 1]
    sites = np.unique(sites[rows], axis=0)
    spacing = 2 * np.median(search_tree(sites).query(sites, [2])[0]) if len(sites) > 1 else 1.0
    scales = spacing * (counts - 1) / np.where(counts > 1, np.ptp(others, axis=0), 1)
    steps = np.where(are_labels, _LABEL_STEPS[:, None], _STEPS[:, None])
    return np.array([block_diag(metric, np.diag(scales * own)) for own in steps])


def _tell_if_rough(name: str, factors: list[Kernel], basis: Basis, x: Locations) -> None:
    """If the parameters are known. Otherwise `Posterior` judges the knots at its draws."""
    with jax.ensure_compile_time_eval():
        share = float(basis.unresolved(factors, x)) if is_known(factors) else 0.0
    if share > _MOST_LEFT_OUT:
        message = (
            f"The term {name!r} is too rough for its {len(basis.knots)} knots, which leave out "
            f"{share:.0%} of its variance. Give Vecchia more num_knots."
        )
        warnings.warn(message, DataWarning, stacklevel=5)


def vecchia_for(kernel: Kernel, x: Locations, num_neighbors: int) -> Solver:
    """With neighbours in the columns of the field.

    The kernel is an outline, with a shape in place of each parameter that is sampled.
    """
    kernel = jax.tree.map(
        lambda v: np.full(v.shape, np.nan) if isinstance(v, jax.ShapeDtypeStruct) else v, kernel
    )
    return split(Vecchia(x[:, _place(kernel, x.shape[1])], num_neighbors).pooled(), kernel, x, True)


def _place(kernel: Kernel, dim: int) -> list[int]:
    """Those of the field's columns that share one distance: its space, without its time."""
    columns = set(field_columns(kernel, dim))
    columns = columns - _labels(kernel, dim) or columns
    spaces = (_fading([each], dim) for _, factors in summands(kernel) for each in factors)
    within = [sorted(each) for each in spaces if len(each) > 1 and each <= columns]
    return min([*within, sorted(columns)], key=len)


def _labels(kernel: Kernel, dim: int) -> set[int]:
    """The columns that are read only as labels."""
    factors = [v for _, own in summands(kernel) for v in own if not kind_of(v).takes_labels]
    return set(range(dim)) - {k for each in factors for k in columns_of(each, dim)}


def fading_columns(kernel: Kernel, dim: int) -> list[int]:
    """Those of the summand that is marked as near, or else that fades along the most."""
    products = [factors for _, factors in summands(kernel)]
    marked = [factors for factors in products if isinstance(factors[0], Near)]
    return max((sorted(_fading(factors, dim)) for factors in marked or products), key=len)


def field_columns(kernel: Kernel, dim: int) -> list[int]:
    """Those that neighbours are best found by."""
    return fading_columns(kernel, dim) or list(range(dim))


def _fading(factors: list[Kernel], dim: int) -> set[int]:
    kept = [each for each in factors if isinstance(each, Near) or kind_of(each) not in _LINKING]
    is_labels = all(kind_of(each) is Nugget for each in kept)
    return set() if is_labels else {k for each in kept for k in columns_of(each, dim)}


def _fades(factors: list[Kernel], place: set[int], dim: int) -> bool:
    """Whether a product falls away with distance in every one of these columns."""
    kinds = [Near if isinstance(each, Near) else kind_of(each) for each in factors]
    pairs = zip(factors, kinds, strict=True)
    fading = {k for each, kind in pairs if kind not in _LINKING for k in columns_of(each, dim)}
    return place <= fading and not set(_UNFADING) & set(kinds)


def _positions(built_for: Locations, x: Locations) -> list[int]:
    found: list[int] = []
    for column in built_for.T:
        same = [k for k, own in enumerate(x.T) if k not in found and np.array_equal(own, column)]
        if not same:
            raise ValueError(
                "This solver was built for other locations. Build it from the columns of the "
                "field, as in Vecchia(table[['x', 'y']]), with their rows in the same order."
            )
        found.append(same[0])
    return found


def _check_size(products: list, bases: list[Basis | None], x: Locations) -> None:
    sizes = {}
    for (name, factors), basis in zip(products, bases, strict=True):
        if basis is not None:
            features = jax.eval_shape(lambda: basis.features(factors, x))  # noqa: B023
            sizes[name] = sizes.get(name, 0) + features.size
    if (total := sum(sizes.values())) > _MOST_WEIGHTS:
        raise ValueError(
            f"The terms beside the field need {sizes} weights, and at most {_MOST_WEIGHTS:,} can "
            "be integrated out. Merge rare levels, or lower num_knots."
        )
    check_memory(f"A low-rank part of {total:,} weights", 2 * total * len(x), "Merge rare levels.")


@lru_cache(2)
def _rebuilt(x: bytes, metrics: bytes, dim: int, num_neighbors: int, devices: tuple) -> Solver:
    """A model is traced many times."""
    points, stack = np.frombuffer(x).reshape(-1, dim), np.frombuffer(metrics).reshape(-1, dim, dim)
    return Vecchia(points, num_neighbors, devices=devices, metric=stack).pooled()
