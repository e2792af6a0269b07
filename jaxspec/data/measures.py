"""What is known of how each row was measured."""

import numpy as np

from jaxspec.arrays.checks import check_finite, refuse_rows
from jaxspec.arrays.types import Given
from jaxspec.data.frames import as_numbers

# For each kind of column: which values are impossible, and how to say so.
_RULES = {
    "known_noise": (lambda v: v < 0, "holds variances, but is negative"),
    "exposure": (lambda v: v <= 0, "must be positive, but is not"),
    "trials": (lambda v: (v < 1) | (v != np.round(v)), "must be whole and positive, but is not"),
    "censored": (lambda v: (v != 0) & (v != 1), "must be true or false, but is not"),
}
MEASURES = tuple(_RULES)
# Those that a table of targets may hold.
EFFORTS = "exposure", "trials"


def as_measures(n: int, prefix: str = "", **given: Given) -> dict[str, np.ndarray]:
    """Those that are not None, each of shape `(n,)`. Messages put `prefix` before their names."""
    found = {}
    for kind, values in given.items():
        if values is None:
            continue
        values = as_numbers(name := prefix + kind, values)
        if values.shape not in ((), (n,), (n, 1)):
            raise ValueError(
                f"{name} must be a scalar or have shape ({n},), one for each location, "
                f"but has shape {values.shape}."
            )
        found[kind] = np.full(n, values.ravel())
        check_finite(name, found[kind])
        is_impossible, problem = _RULES[kind]
        refuse_rows(is_impossible(found[kind]), f"{name} {problem}", "Mend or drop those rows.")
    return found
