"""Pointwise predictive distributions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.optimize.elementwise import find_root
from scipy.spatial import KDTree

from jaxspec.arrays.checks import array_module, as_floats, check_finite
from jaxspec.arrays.types import AnyArray, AtTargets, Floats, Given, Mask
from jaxspec.data.frames import as_table
from jaxspec.data.labels import aligned
from jaxspec.data.names import find_names
from jaxspec.observations.base import Observation

_BLOCK = 2**11


@dataclass(frozen=True, eq=False)
class _Labels:
    """The table that the targets came in. JAX compares static fields, here by identity."""

    table: pd.DataFrame


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Prediction:
    """The predictive distribution at each target: an equal-weight mixture of normals.

    The normals describe the Gaussian process, and `observation` turns that into a measurement.

    One kernel gives one component; a posterior gives several. It describes a new observation,
    or the field itself if the predictor was given `include_noise=False`. Results are NumPy
    arrays with one entry a target, or JAX arrays inside a JAX transformation.

    >>> prediction = Prediction(np.array([[1.0, 2.0]]), np.array([[4.0, 9.0]]))
    >>> prediction.sd
    array([2., 3.])
    >>> [bound.round(2) for bound in prediction.interval(0.95)]
    [array([-2.92, -3.88]), array([4.92, 7.88])]
    """

    component_means: Float[AnyArray, "components ... m"]
    component_variances: Float[AnyArray, "components ... m"]
    observation: Observation = field(default_factory=Observation)
    _labels: _Labels | None = field(default=None, metadata={"static": True}, kw_only=True)

    @classmethod
    def of(cls, mean: AtTargets, variance: AtTargets) -> "Prediction":
        """One normal at each target."""
        xp = array_module(mean, variance)
        return cls(*(xp.array(v)[None] for v in xp.broadcast_arrays(mean, variance)))

    def _at(self, targets: Given, is_blank: Mask = False) -> "Prediction":
        """The same, knowing the table of its `targets`, and with no value where `is_blank`."""
        is_table = isinstance(targets, pd.DataFrame | pd.Series)
        return replace(
            self,
            component_means=np.where(is_blank, np.nan, self.component_means),
            _labels=_Labels(pd.DataFrame(targets)) if is_table else None,
        )

    @property
    def mean(self) -> AtTargets:
        return self._by_blocks(lambda part: part._each("moments")[0].mean(0))

    @property
    def variance(self) -> AtTargets:
        def total(part: Prediction) -> AtTargets:
            means, variances = part._each("moments")
            return variances.mean(0) + means.var(0)

        return self._by_blocks(total)

    @property
    def sd(self) -> AtTargets:
        return self.variance**0.5

    def interval(self, level: float = 0.95) -> tuple[AtTargets, AtTargets]:
        """The lower and upper ends of the central interval that has probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def quantile(self, q: float) -> AtTargets:
        """The value that each target falls below with probability `q`."""
        if not 0 < q < 1:
            raise ValueError(f"q must be between 0 and 1, but got {q}.")
        return self._by_blocks(lambda part: part._quantile(q))

    def log_prob(self, y: Given) -> AtTargets:
        """The log predictive density of `y` at each target."""
        return self._by_blocks(Prediction._log_prob, self._checked(y))

    def exceedance(self, threshold: Given) -> AtTargets:
        """The probability at each target of a value above `threshold`."""
        return self._by_blocks(Prediction._exceedance, self._checked(threshold))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each target: `mean`, `sd`, and the `lower` and `upper` ends of the interval.

        It has the index of the targets, if they came in a pandas table.
        """
        columns = zip(
            ("mean", "sd", "lower", "upper"),
            (self.mean, self.sd, *self.interval(level)),
            strict=True,
        )
        return self._as_frame(dict(columns))

    def to_xarray(self, grid: xr.Dataset | xr.DataArray, level: float = 0.95) -> xr.Dataset:
        """The columns of `to_frame` in the shape of `grid`, which gave the targets."""
        table, sizes = self.to_frame(level), dict(grid.sizes)
        if np.prod(list(sizes.values())) != len(table):
            raise ValueError(f"There are {len(table)} predictions, but the grid has sizes {sizes}.")
        table = table.iloc[self._rows_of(grid)]
        shaped = {
            name: (list(sizes), table[name].to_numpy().reshape(list(sizes.values())))
            for name in table
        }
        return xr.Dataset(shaped, grid.coords)

    def _as_frame(self, columns: dict[str, AtTargets]) -> pd.DataFrame:
        index = (
            self._labels.table.index if self._labels and self.component_means.ndim == 2 else None
        )
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)

    def _rows_of(self, grid: xr.Dataset | xr.DataArray) -> Any:
        """The target at each cell, by its coordinates if both have them."""
        names = tuple(map(str, self._labels.table.columns)) if self._labels else ()
        known = grid.variables if isinstance(grid, xr.Dataset) else grid.coords
        if self._labels is None or find_names(names, list(known)) is None:
            return slice(None)
        own, cells = (as_floats("grid", t) for t in (self._labels.table, as_table(grid, names)))
        if np.allclose(own, cells, rtol=0, atol=1e-6 * np.ptp(own, axis=0).min()):
            return slice(None)
        gaps, rows = KDTree(own).query(cells)
        if gaps.max() > 1e-6 * np.ptp(own, axis=0).max() or len(np.unique(rows)) < len(rows):
            raise ValueError("The grid's coordinates are not those of the targets.")
        return rows

    def _in_order(self, y: Given) -> Any:
        return aligned(self._labels and self._labels.table, y=y)["y"]

    def _checked(self, y: Given) -> Floats:
        y = as_floats("y", self._in_order(y))
        if y.shape == (*self.component_means.shape[1:], 1):
            y = y[..., 0]
        if y.ndim and y.shape[-1] != self.component_means.shape[-1]:
            raise ValueError(
                f"y must have one value for each of the {self.component_means.shape[-1]} "
                f"targets, but has shape {y.shape}."
            )
        check_finite("y", y, row_axis=-1)
        return y

    def _by_blocks(self, function: Callable[..., AtTargets], *values: Floats) -> AtTargets:
        """`function(self, *values)`, on few enough targets at a time to bound its memory."""
        size, parts = self.component_means.shape[-1], []
        xp = array_module(self, values)
        is_blank = xp.isnan(self.component_means[0])
        whole = replace(self, component_means=xp.where(is_blank, 0.0, self.component_means))
        for start in range(0, size, _BLOCK):
            block = np.s_[..., start : start + _BLOCK]
            cut = lambda v, block=block: v[block] if np.shape(v)[-1:] == (size,) else v  # noqa: E731
            parts.append(function(*jax.tree.map(cut, (whole, *values))))
        return xp.where(is_blank, np.nan, xp.concatenate(parts, axis=-1))

    def _each(self, method: str, *given: Floats) -> Any:
        """A method of the observation, for every component."""
        # Further axes of y go after that of the components.
        extra = [None] * (1 + max(map(np.ndim, given), default=0) - self.component_means.ndim)
        own = jax.tree.map(lambda v: v[:, *extra] if np.ndim(v) > 1 else v, self)
        return getattr(own.observation, method)(
            *given, own.component_means, own.component_variances
        )

    def _log_prob(self, y: Floats) -> AtTargets:
        terms = self._each("log_predictive", y)
        return array_module(terms).logaddexp.reduce(terms) - np.log(len(terms))

    def _exceedance(self, y: Floats) -> AtTargets:
        return self._each("exceedance", y).mean(0)

    def _quantile(self, q: float) -> AtTargets:
        low, high = self._each("bracket", q)
        if len(low) == 1 and np.array_equal(low, high):
            return low[0]
        low, high = low.min(0), high.max(0)
        if self.observation.is_discrete:
            return self._least_count(q, low, high)

        def excess(y: np.ndarray, index: np.ndarray) -> np.ndarray:
            (whole := low.flatten())[index] = y
            return 1 - q - self._exceedance(whole.reshape(low.shape)).ravel()[index]

        index = np.arange(low.size).reshape(low.shape)
        found = find_root(excess, (low, high), args=(index,), tolerances={"fatol": 1e-11})
        # There may be an atom at the lower end, such as the zeros of a hurdle.
        return np.where(found.success, found.x, np.where(found.f_bracket[0] >= 0, low, high))

    def _least_count(self, q: float, low: AtTargets, high: AtTargets) -> AtTargets:
        while (low < high).any():
            middle = np.clip(
                np.floor(np.sqrt((low + 1) * (high + 1))) - 1, low, np.maximum(high - 1, low)
            )
            is_enough = (1 - self._exceedance(middle) >= q) | (low == high)
            low, high = np.where(is_enough, low, middle + 1), np.where(is_enough, middle, high)
        return low

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.component_means.shape[1:]})"


def merge_components(mixture: Prediction, count: int) -> Prediction:
    """A mixture of at most `count` components with the same mean and variance at each target.

    Components of similar variance merge, so the tails of the scale mixture survive. They
    cannot if the observation's parameters differ between them.
    """
    if any(len(leaf) > 1 for leaf in jax.tree.leaves(mixture.observation)):
        return mixture
    means, variances = mixture.component_means, mixture.component_variances
    count = max(c for c in range(1, count + 1) if len(means) % c == 0)
    order = np.argsort(variances, axis=0)
    means, variances = (
        np.take_along_axis(values, order, axis=0).reshape(count, -1, *values.shape[1:])
        for values in (means, variances)
    )
    return Prediction(means.mean(1), variances.mean(1) + means.var(1), mixture.observation)
