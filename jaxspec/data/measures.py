"""What comes beside each value: how it was measured, and any other variables."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import check_finite, refuse_rows
from jaxspec.arrays.types import Given, Matrix, Values
from jaxspec.data.frames import as_numbers, column_names
from jaxspec.io.cells import without_marks

# For each kind of column: which values are impossible, and how to say so.
_RULES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "known_noise": (lambda v: v < 0, "holds variances, but is negative"),
    "exposure": (lambda v: v <= 0, "must be positive, but is not"),
    "trials": (lambda v: (v < 1) | (v != np.round(v)), "must be whole and positive, but is not"),
    "censored": (
        lambda v: (v != 0) & (v != 1),
        "must be true, false, 'below' or 'above', but is not",
    ),
    "up_to": (np.isnan, "is not a number"),
}
MEASURES = tuple(_RULES)
# A table of targets may hold these.
EFFORTS = "exposure", "trials"
# These codes of the column `censored` say on which side of y the true value lies.
BELOW, ABOVE = 1, 2
_SIDES = {"below": "1", "above": "1", "true": "1", "yes": "1", "false": "0", "no": "0", "": "0"}
# The number of parameters grows with the square of the number of variables.
MAX_SECONDARY = 7
_LEAST_VALUES = 5


def as_measures(n: int, prefix: str = "", **given: Given) -> dict[str, np.ndarray]:
    """Those that are not None, each of shape `(n,)`. Messages put `prefix` before their names."""
    measures = {}
    for kind, values in given.items():
        if values is None:
            continue
        is_above = False
        if kind == "censored" and np.asarray(values).dtype.kind in "OU":
            words = pd.Series(np.ravel(values)).astype("string").fillna("").str.strip().str.lower()
            is_above = (words == "above").to_numpy(bool)
            values = words.replace(_SIDES).to_numpy(object)
        values = as_numbers(name := prefix + kind, values)
        if values.shape not in ((), (n,), (n, 1)):
            raise ValueError(
                f"{name} must be a scalar or have shape ({n},), one for each location, "
                f"but has shape {values.shape}."
            )
        measures[kind] = np.full(n, values.ravel())
        check_finite(name, measures[kind])
        is_impossible, problem = _RULES[kind]
        refuse_rows(is_impossible(measures[kind]), f"{name} {problem}", "Mend or drop those rows.")
        measures[kind] = np.where(is_above, ABOVE, measures[kind])
    return measures


def with_limits(
    y: Given, censored: Given = None, up_to: Given = None
) -> tuple[Given, Given, Given]:
    """The three, with marks such as "<0.5" taken out of y if asked, and no gap in `up_to`."""
    if isinstance(censored, str):
        if censored != "marked":
            raise ValueError(f"censored must be a column or 'marked', but got {censored!r}.")
        text, censored = without_marks(pd.Series(y).astype(str))
        y, censored = text.str.strip().rename(getattr(y, "name", None)), censored.to_numpy()
    if up_to is not None:
        ends, values = as_numbers("up_to", up_to), as_numbers("y", y)
        if ends.shape != values.shape:
            raise ValueError(f"up_to must have the shape of y, {values.shape}, not {ends.shape}.")
        refuse_rows(ends < values, "up_to is below y", "y is the lower end of the interval.")
        up_to = np.where(np.isnan(ends), values, ends)
    return y, censored, up_to


def as_secondary(secondary: Given, y: Values, value_name: str) -> tuple[Matrix, tuple[str, ...]]:
    """Shape `(n, k)`, with NaN for what was not measured; and their names."""
    values = as_numbers("secondary", secondary)
    if y.ndim > 1 or values.ndim not in (1, 2) or len(values) != len(y) or not values.size:
        raise ValueError(
            f"secondary needs a row for each of one field's {y.shape[-1]} values, with NaN for "
            f"what was not measured, but it has shape {values.shape} and y has {y.shape}."
        )
    values = values.reshape(len(y), -1).copy()
    check_finite("secondary", np.where(np.isnan(values), 0.0, values))
    names = column_names(secondary, "secondary", values.shape[1])
    if len(names) > MAX_SECONDARY or len({value_name, *names}) <= len(names):
        raise ValueError(
            f"secondary takes up to {MAX_SECONDARY} variables, with names that differ from each "
            f"other and from {value_name!r}, but has {list(names)}."
        )
    _check_informative(dict(zip((value_name, *names), (y, *values.T), strict=True)))
    return values, names


def _check_informative(variables: dict[str, np.ndarray]) -> None:
    for name, column in variables.items():
        if len(known := column[~np.isnan(column)]) < _LEAST_VALUES or np.ptp(known) == 0:
            raise ValueError(
                f"The variable {name!r} has {len(known) or 'no'} values, and needs at least "
                f"{_LEAST_VALUES} that are not all the same. Leave it out."
            )
    for (name, first), (other, second) in combinations(variables.items(), 2):
        both = np.array([first, second])[:, ~np.isnan(first + second)]
        is_varied = both.shape[1] >= _LEAST_VALUES and np.ptp(both, axis=1).all()
        if is_varied and abs(np.corrcoef(both)[0, 1]) > 1 - 1e-10:
            raise ValueError(
                f"{name!r} and {other!r} are copies, up to their units. Leave one out."
            )
