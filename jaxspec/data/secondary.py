"""Other variables, measured beside the values."""

from itertools import combinations

import numpy as np

from jaxspec.arrays.checks import check_finite
from jaxspec.arrays.types import Given, Matrix, Values
from jaxspec.data.frames import as_numbers, column_names

# The parameters grow with the square of their number.
MAX_SECONDARY = 7
_LEAST_VALUES = 5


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
