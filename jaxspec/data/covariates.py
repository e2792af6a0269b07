"""Covariates as one matrix, in which a categorical column holds the positions of its levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import as_floats, check_finite, name_rows
from jaxspec.arrays.types import Given, Mask, Matrix
from jaxspec.data.frames import as_numbers
from jaxspec.data.levels import as_label
from jaxspec.io.cells import CODES, missing_codes
from jaxspec.io.labels import as_truths, tell_of_twins
from jaxspec.io.options import option, tell

# For each column, its levels, or None if it is numeric.
Levels = tuple[tuple[str, ...] | None, ...]


_FAR_IN_WIDTHS = 3.0


def as_columns(covariates: Given, n: int, name: str) -> list[pd.Series]:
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


def find_levels(column: pd.Series, name: str) -> tuple[str, ...] | None:
    """The levels that occur in a categorical or text column; the first is the baseline."""
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("categorical", "string") or (
        kind == "string" and as_truths(column) is not None
    ):
        return None
    levels = tuple(dict.fromkeys(map(as_label, pd.Categorical(column).dropna().sort_values())))
    tell_of_twins(name, levels)
    if kind == "string" and 2 * len(levels) > len(column):
        raise ValueError(
            f"Covariate {name!r} is text with {len(levels)} different values in {len(column)} "
            "rows, too many for categories. Convert it to numbers, or leave it out."
        )
    return levels


def with_new_levels(column: pd.Series, levels: tuple[str, ...] | None) -> tuple[str, ...] | None:
    if levels is None:
        return None
    found = tuple(dict.fromkeys([*levels, *map(as_label, column.dropna().unique())]))
    tell_of_twins(column.name, found if len(found) > len(levels) else ())
    return found


def encode(columns: list[pd.Series], names: tuple[str, ...], levels: Levels, n: int) -> np.ndarray:
    """Finite numbers of shape `(n, p)`."""
    matrix = np.empty((n, len(columns)))
    for index, (column, name, known) in enumerate(zip(columns, names, levels, strict=True)):
        subject = f"Covariate {name!r}"
        values = as_numbers(subject, column) if known is None else _codes(subject, column, known)
        check_finite(subject, values)
        matrix[:, index] = values
    return matrix


def _codes(subject: str, column: pd.Series, levels: tuple[str, ...]) -> np.ndarray:
    positions, found = pd.factorize(column)
    codes = {as_label(level): float(code) for code, level in enumerate(levels)}
    for position, label in enumerate(map(as_label, found)):
        if label not in codes:
            raise ValueError(
                f"{subject} has the level {label!r}, which the fit never saw, in "
                f"{name_rows(np.flatnonzero(positions == position))} (counting from 0). "
                f"Its levels are {list(levels)}. A fit with effects='smooth' takes new ones."
            )
    # A missing value has position −1.
    return np.array([*(codes[as_label(value)] for value in found), np.nan])[positions]


def tell_of_codes(matrix: Matrix, names: tuple[str, ...]) -> None:
    for column, name in zip(matrix.T, names, strict=True):
        for code in missing_codes(pd.Series(column)):
            tell(
                f"Covariate {name!r} is {code:g} in {name_rows(np.flatnonzero(column == code))} "
                "(counting from 0). If that marks a missing value, drop those rows."
            )


def out_of_range(new: Matrix, fitted: Matrix, names: Sequence[str], rows: Sequence[Any]) -> Mask:
    """The targets, known as `rows`, at which a covariate is far outside its `fitted` range."""
    low, high = fitted.min(0), fitted.max(0)
    beyond = np.maximum(low - new, new - high)
    is_code = np.isin(new.astype(np.float32), np.array(CODES[1:], np.float32))
    is_far = beyond > np.where(is_code, 0, _FAR_IN_WIDTHS * (high - low))
    for k in np.flatnonzero(is_far.any(0)).tolist():
        tell(
            f"{names[k]!r} was fitted from {low[k]:.4g} to {high[k]:.4g}, but is far outside that, "
            f"at {new[is_far[:, k], k][0]:.4g}, in {name_rows(np.asarray(rows)[is_far[:, k]])} of "
            f"the targets, which get no value. To predict there, give {option('extrapolate')}."
        )
    return is_far.any(1)


def indicators(matrix: np.ndarray, names: tuple[str, ...], levels: Levels) -> pd.DataFrame:
    """Encoded covariates as terms of a mean. A categorical one has one for each later level."""
    terms = []
    for column, name, known in zip(matrix.T, names, levels, strict=True):
        if known is None:
            terms.append(pd.Series(column, name=name))
        for code, level in enumerate(known[1:] if known else (), 1):
            terms.append(pd.Series(1.0 * (column == code), name=f"{name}={level}"))
    return pd.concat(terms, axis=1) if terms else pd.DataFrame(matrix[:, :0])
