"""The data of a fit, checked and put in one shape."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.data.covariates import Levels, as_columns, encode, find_levels
from jaxspec.data.labelled import as_table, observed_cells
from jaxspec.data.measures import MEASURES, as_measures
from jaxspec.io.options import tell
from jaxspec.numerics.checks import as_floats, check_finite
from jaxspec.numerics.locations import (
    as_locations,
    check_same_space,
    first_at_same_site,
    median_spacing,
)
from jaxspec.numerics.sphere import check_degrees, chordal_coordinates, unwrapped
from jaxspec.numerics.types import Given

_MIN_SITES, _MAX_SITES = 5, 10_000_000
_SHARE_OF_COPIES = 0.9


@dataclass(frozen=True)
class Data:
    """Locations `(n, d)`, values `(n,)` or `(replicates, n)`, and covariates `(n, p)`.

    A categorical covariate holds positions in its `levels`. `known_noise` and the fields
    after `date_axes` are None or `(n,)`.
    """

    x: np.ndarray
    y: np.ndarray
    covariates: np.ndarray
    coordinate_names: tuple[str, ...]
    value_name: str
    covariate_names: tuple[str, ...]
    levels: Levels
    known_noise: np.ndarray | None = None
    lonlat: bool = False
    # The positions of the coordinates that are dates, held as days since 1970.
    date_axes: tuple[int, ...] = ()
    exposure: np.ndarray | None = None
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None
    outlier_noise: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        x: Given,
        y: Given,
        covariates: Given = None,
        known_noise: Given = None,
        lonlat: bool = False,
        **measures: Given,
    ) -> "Data":
        """From arrays, lists, or pandas or xarray objects, whose column names are kept."""
        if isinstance(x, xr.Coordinates):
            x, y = observed_cells(x, y)
        x, y, covariates = as_table(x), as_table(y), as_table(covariates)
        locations = as_locations(x)
        if lonlat:
            check_degrees(locations)
        n, dim = locations.shape
        columns = as_columns(covariates, n, "covariates")
        names = _column_names(covariates, "covariate", len(columns))
        levels = tuple(map(find_levels, columns, names))
        value_names = _column_names(y, "y", 1)
        return cls(
            # Copies, so that the caller may reuse the arrays.
            locations.copy(),
            _as_values(y, n).copy(),
            encode(columns, names, levels, n),
            _column_names(x, "x", dim),
            value_names[0] if len(value_names) == 1 else "y",
            names,
            levels,
            lonlat=bool(lonlat),
            date_axes=_date_axes(x),
            **as_measures(n, known_noise=known_noise, **measures),
        )

    @property
    def sites(self) -> np.ndarray:
        """The locations, in the space where distances are measured."""
        return self.place(self.x)

    @property
    def aspect(self) -> Any:
        """How a map should scale its second coordinate against its first."""
        if self.lonlat:
            return 1 / max(np.cos(np.radians(self.x[:, 1].mean())), 0.05)
        width, height = np.ptp(self.x[:, :2], axis=0)
        return 1.0 if max(width, height) < 20 * min(width, height) else "auto"

    def place(self, x: np.ndarray) -> np.ndarray:
        return chordal_coordinates(x) if self.lonlat else x

    def on_map(self, x: np.ndarray) -> np.ndarray:
        """Locations as a trend or a plot needs them, with no jump in longitude."""
        return unwrapped(x, self.x) if self.lonlat else x

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """What is known of how each row was measured."""
        return {name: vars(self)[name] for name in MEASURES if vars(self)[name] is not None}

    def response(self, log: bool) -> np.ndarray:
        """The values, or their logarithms."""
        return np.log(self.y) if log else self.y

    def without_copies(self) -> "Data":
        """Without rows that repeat an earlier one exactly, if nearly all repeated sites do.

        Repeated measurements would differ. Copies would drive the noise to zero, whatever it is.
        """
        if self.y.ndim > 1 or self.columns:
            return self
        rows, places = np.arange(len(self.x)), np.hstack([self.x, self.covariates])
        is_copy = first_at_same_site(np.column_stack([places, self.y])) < rows
        if is_copy.sum() <= _SHARE_OF_COPIES * (first_at_same_site(places) < rows).sum():
            return self
        tell(f"Dropped {is_copy.sum():,} of {len(rows):,} rows that are exact copies of others.")
        return replace(
            self, x=self.x[~is_copy], y=self.y[~is_copy], covariates=self.covariates[~is_copy]
        )

    def check_informative(self) -> None:
        """Refuse data from which no covariance can be learned."""
        if len(self.x) > _MAX_SITES:
            raise ValueError(
                f"A fit takes at most {_MAX_SITES:,} rows, but there are {len(self.x):,}."
            )
        median_spacing(self.sites)
        sites = len(np.unique(self.x[np.atleast_2d(self.observed).any(0)], axis=0))
        if sites < _MIN_SITES:
            raise ValueError(f"A fit needs at least {_MIN_SITES} distinct locations, not {sites}.")
        if self.censored is not None and self.censored.all():
            raise ValueError("Every value is censored, so there is no covariance to fit.")
        if np.nanmin(self.y) == np.nanmax(self.y):
            always = "all zero" if np.nanmax(self.y) == 0 else f"always {np.nanmax(self.y):g}"
            raise ValueError(
                f"{self.value_name} is constant ({always}), so it has no covariance to fit."
            )

    def locations(self, x_new: Given) -> np.ndarray:
        """New locations, with the same columns as these."""
        x_new = as_locations(_in_order(x_new, self.coordinate_names), "x_new")
        check_same_space(self.x, x_new, "x_new")
        return x_new

    def targets(self, x_new: Given, covariates: Given) -> tuple[np.ndarray, np.ndarray]:
        """New locations and their covariates, with the same columns as these."""
        x_new = self.locations(x_new)
        names, m = self.covariate_names, len(x_new)
        columns = as_columns(_in_order(covariates, names), m, "new_covariates")
        if len(columns) != len(names):
            raise ValueError(
                f"The fit has {len(names)} covariate(s) {names}, "
                f"but new_covariates has {len(columns)}."
            )
        return x_new, encode(columns, names, self.levels, m)

    def like(
        self, x: Given, y: Given, covariates: Given = None, known_noise: Given = None
    ) -> "Data":
        """Other data with the same columns as these."""
        x, covariates = self.targets(x, covariates)
        if needed := [name for name in ("exposure", "trials") if name in self.columns]:
            raise ValueError(f"given= cannot carry {needed[0]}. Fit those data instead.")
        measures: dict[str, Any] = dict.fromkeys(MEASURES) | as_measures(
            len(x), known_noise=known_noise
        )
        return replace(self, x=x, y=_as_values(y, len(x)), covariates=covariates, **measures)


def _column_names(values: Given, stem: str, count: int) -> tuple[str, ...]:
    if isinstance(values, pd.DataFrame):
        return tuple(map(str, values.columns))
    if isinstance(values, pd.Series) and values.name is not None:
        return (str(values.name),)
    return (stem,) if count == 1 else tuple(f"{stem}{i + 1}" for i in range(count))


def _date_axes(x: Given) -> tuple[int, ...]:
    kinds = x.dtypes if isinstance(x, pd.DataFrame) else [getattr(x, "dtype", np.dtype(float))]
    return tuple(axis for axis, dtype in enumerate(kinds) if dtype.kind == "M")


def _in_order(values: Given, names: tuple[str, ...]) -> Any:
    """The named columns of a table that has them all. Anything else is taken by position."""
    values = as_table(values, names)
    if isinstance(values, pd.DataFrame) and set(names) <= set(map(str, values.columns)):
        return values.rename(columns=str)[list(names)]
    return values


def _as_values(y: Given, n: int) -> np.ndarray:
    y = as_floats("y", y)
    if y.shape == (n, 1):
        y = y[:, 0]
    if y.ndim not in (1, 2) or y.shape[-1] != n or y.size == 0:
        raise ValueError(
            f"y must have shape ({n},), one value for each location, or (replicates, {n}), "
            f"but has shape {y.shape}."
        )
    # Among replicates, NaN marks a missing value.
    check_finite("y", np.where(np.isnan(y), 0.0, y) if y.ndim == 2 else y, row_axis=-1)
    return y
