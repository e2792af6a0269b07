"""Covariates as one matrix, in which a categorical column holds the positions of its levels."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats, name_rows
from jaxspec.arrays.types import Given, Mask, Matrix
from jaxspec.data import cf, times
from jaxspec.data.columns import ANYTHING, LABELS, Column
from jaxspec.data.frames import column_names
from jaxspec.data.labels import aligned, column_of, in_order
from jaxspec.data.levels import as_label
from jaxspec.data.names import find_names
from jaxspec.data.rasters import at_places
from jaxspec.io.cells import CODES, missing_codes
from jaxspec.io.labels import as_truths, tell_of_twins
from jaxspec.io.options import option, tell

# For each column, its levels, or None if it is numeric.
Levels = tuple[tuple[str, ...] | None, ...]

_FAR_IN_WIDTHS = 3.0


class Covariates(NamedTuple):
    """Those of the fitted rows. `kinds` says which of them were dates or durations."""

    matrix: Matrix
    names: tuple[str, ...]
    levels: Levels
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, covariates: Given, n: int, categorical: Given = None) -> "Covariates":
        """Text and categories are labels, and so are the columns that `categorical` names."""
        columns = _as_columns(covariates, n, "covariates")
        names = column_names(covariates, "covariate", len(columns))
        for name in () if categorical is None else np.atleast_1d(categorical).tolist():
            if not (matches := find_names([name], names)):
                raise ValueError(
                    f"categorical names {name!r}, but the covariates are {list(names)}."
                )
            position = names.index(matches[0])
            columns[position] = columns[position].astype("category")
        levels, kinds = tuple(map(_levels, columns, names)), tuple(map(times.kind_of, columns))
        unread = cls(np.zeros((1, len(names))), names, levels, kinds)
        _tell_of_codes(matrix := unread._encoded(columns, n), names)
        return unread._replace(matrix=matrix)

    def at(
        self,
        x_new: Given,
        given: Given,
        places: pd.DataFrame,
        covariates: Given,
        crs: str | None,
        takes_new_levels: bool = False,
        unpack: bool = True,
    ) -> Matrix:
        """The matrix for new rows: from a table, from rasters, or by default from `x_new`.

        `given` is the part of `x_new` that says where it is, and `places` is that in `crs`.
        """
        if covariates is None and self.names:
            covariates = _held_by(x_new, self.names, unpack)
        covariates = at_places(covariates, places, crs, unpack)
        covariates = in_order(covariates, self.names, "new_covariates", "covariate")
        columns = _as_columns(covariates, len(places), "new_covariates")
        if len(columns) != len(self.names):
            raise ValueError(
                f"The fit has {len(self.names)} covariate(s) {self.names}, "
                f"but new_covariates has {len(columns)}."
            )
        # Rows are checked before they are reordered, so that a message counts them as given.
        matrix = self._encoded(columns, len(places), takes_new_levels)
        if isinstance(covariates, pd.DataFrame | pd.Series):
            table = pd.DataFrame(matrix, covariates.index)
            matrix = aligned(given, new_covariates=table)["new_covariates"].to_numpy()
        return matrix

    def out_of_range(self, new: Matrix, targets: pd.DataFrame | None) -> Mask:
        """The targets at which a numeric covariate is far outside its fitted range."""
        low, high = self.matrix.min(0), self.matrix.max(0)
        beyond = np.maximum(low - new, new - high)
        is_code = np.isin(new.astype(np.float32), np.array(CODES[1:], np.float32))
        is_far = beyond > np.where(is_code, 0, _FAR_IN_WIDTHS * (high - low))
        is_far &= np.array([levels is None for levels in self.levels], bool)
        for k in np.flatnonzero(is_far.any(0)).tolist():
            rows = range(len(new)) if targets is None else targets.index.to_flat_index()
            tell(
                f"{self.names[k]!r} was fitted from {low[k]:.4g} to {high[k]:.4g}, but is far "
                f"outside that, at {new[is_far[:, k], k][0]:.4g}, in "
                f"{name_rows(np.asarray(rows)[is_far[:, k]])} of the targets, which get no value. "
                f"To predict there, give {option('extrapolate')}."
            )
        return is_far.any(1)

    def terms(self, matrix: Matrix | None = None) -> pd.DataFrame:
        """The `indicators` of these covariates, or of a matrix of new ones."""
        return indicators(self.matrix if matrix is None else matrix, self.names, self.levels)

    def column(self, position: int) -> Column:
        """The schema of one covariate."""
        name, levels = self.names[position], self.levels[position]
        if levels is not None:
            return Column(name, LABELS, levels, is_group=True)
        # Older fit files do not say which covariates were dates.
        kind = self.kinds[position] if self.kinds else ANYTHING
        return Column.of_numbers(name, kind, self.matrix[:, position])

    def _encoded(self, columns: list[pd.Series], n: int, takes_new_levels: bool = False) -> Matrix:
        matrix = np.empty((n, len(columns)))
        for k, values in enumerate(columns):
            matrix[:, k] = self.column(k).numbers(values, takes_new=takes_new_levels)
        return matrix


def _as_columns(covariates: Given, n: int, name: str) -> list[pd.Series]:
    if covariates is None:
        return []
    if np.ma.isMaskedArray(covariates):
        covariates = as_floats(name, covariates)
    shape = np.shape(covariates)
    if len(shape) not in (1, 2) or shape[0] != n:
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, p), a row for each location, "
            f"but has shape {shape}."
        )
    return [column for _, column in pd.DataFrame(covariates).infer_objects().items()]


def _held_by(x_new: Given, names: tuple[str, ...], unpack: bool) -> pd.DataFrame | None:
    """The covariates among the columns or the layers of the targets, if all are there."""
    columns = {}
    for name in names:
        if (column := column_of(x_new, name)) is None:
            return None
        if isinstance(x_new, xr.Dataset):
            column = pd.Series(
                cf.decoded(np.asarray(column), x_new[column.name], unpack), column.index
            )
        columns[name] = column
    return pd.DataFrame(columns)


def _levels(column: pd.Series, name: str) -> tuple[str, ...] | None:
    """The levels that occur in a categorical or text column; the first is the baseline."""
    kind = pd.api.types.infer_dtype(column)
    if kind != "categorical" and (kind != "string" or as_truths(column) is not None):
        return None
    labels = pd.Categorical(column).dropna().unique().sort_values()
    tell_of_twins(name, levels := tuple(dict.fromkeys(map(as_label, labels))))
    if kind == "string" and 2 * len(levels) > len(column):
        raise ValueError(
            f"Covariate {name!r} is text with {len(levels)} different values in {len(column)} "
            "rows, too many for categories. Convert it to numbers, or leave it out."
        )
    return levels


def _tell_of_codes(matrix: Matrix, names: tuple[str, ...]) -> None:
    for column, name in zip(matrix.T, names, strict=True):
        for code in missing_codes(pd.Series(column)):
            tell(
                f"Covariate {name!r} is {code:g} in {name_rows(np.flatnonzero(column == code))} "
                "(counting from 0). If that marks a missing value, drop those rows."
            )


def indicators(matrix: np.ndarray, names: tuple[str, ...], levels: Levels) -> pd.DataFrame:
    """Encoded covariates as terms of a mean. A categorical one has one for each later level."""
    terms = []
    for column, name, known in zip(matrix.T, names, levels, strict=True):
        if known is None:
            terms.append(pd.Series(column, name=name))
        for code, level in enumerate(known[1:] if known else (), 1):
            terms.append(pd.Series(1.0 * (column == code), name=f"{name}={level}"))
    return pd.concat(terms, axis=1) if terms else pd.DataFrame(matrix[:, :0])
