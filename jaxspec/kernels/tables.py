"""From a table, and a kernel that names its columns, to a matrix and a kernel on positions."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxspec.arrays.checks import array_module, as_floats, is_concrete, name_rows
from jaxspec.arrays.types import Given, Locations, Vector
from jaxspec.data.frames import as_frame, is_table
from jaxspec.data.levels import as_label
from jaxspec.kernels.base import Constant, Kernel, Nugget
from jaxspec.kernels.coordinates import OnColumns, Scaled
from jaxspec.kernels.terms import Linear, summands

# Text becomes a whole number between this and twice this, which a float holds exactly.
_HASHED = 2**51


class Use(NamedTuple):
    """A column of a table, the term that reads it, and the kind of kernel that does."""

    column: str
    term: str
    kind: type

    @property
    def subject(self) -> str:
        return f"The term {self.term!r}" if self.term else "The kernel"


def innermost(factor: Kernel) -> Kernel:
    return innermost(factor.kernel) if isinstance(factor, OnColumns | Scaled) else factor


def kind_of(factor: Kernel) -> type:
    return type(innermost(factor))


def uses(kernel: Kernel) -> list[Use]:
    """Each time that the kernel names a column."""
    return [
        Use(column, term, kind_of(factor))
        for term, factors in summands(kernel)
        for factor in factors
        for column in getattr(factor, "names", ())
    ]


def column_names(kernel: Kernel) -> list[str]:
    """In the order of the matrix."""
    return list(dict.fromkeys(use.column for use in uses(kernel)))


def names_columns(kernel: Kernel) -> bool:
    return any(part.names for part in _outermost(kernel))


def placed(kernel: Kernel) -> Kernel:
    """With the position of each named column."""
    names = column_names(kernel)
    for term, factors in summands(kernel):
        for factor in factors:
            if not isinstance(factor, Constant) and not getattr(factor, "names", ()):
                raise ValueError(
                    f"{Use('', term, Kernel).subject} has a {type(factor).__name__} that names no "
                    "columns, although other kernels do. End it with .on(column, ...)."
                )
    return each_on_columns(kernel, lambda part: part.at([names.index(k) for k in part.names]))


def each_on_columns(kernel: Any, change: Any) -> Any:
    return jax.tree.map(lambda v: change(v) if _is_on(v) else v, kernel, is_leaf=_is_on)


def _is_on(node: Any) -> bool:
    return isinstance(node, OnColumns)


def _outermost(kernel: Kernel) -> list[OnColumns]:
    return list(filter(_is_on, jax.tree.leaves(kernel, is_leaf=_is_on)))


def as_matrix(kernel: Kernel, table: Given, like: Locations | None = None) -> Locations:
    """The columns that the kernel names. New rows have labels of the kind that `like` has."""
    found, names = uses(kernel), column_names(kernel)
    table = as_frame(table, tuple(names))
    if not is_table(table):
        raise TypeError(f"The kernel names the columns {names}, so it needs a table or a dict.")
    columns = []
    for position, name in enumerate(names):
        own = [use for use in found if use.column == name]
        if name not in table:
            raise ValueError(
                f"{own[0].subject} needs the column {name!r}, but the table has {list(table)}."
            )
        columns.append(column := _numbers(table[name], own))
        is_labels = like is not None and own[0].kind is Nugget and is_concrete(like, column)
        if is_labels and _is_text(np.asarray(like)[..., position]) != _is_text(column):
            raise ValueError(
                f"{own[0].subject} was fitted with other kinds of label in {name!r}: numbers in "
                "one table and text in the other. Convert one of them."
            )
    xp = array_module(columns)
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)


def _is_text(numbers: Vector) -> bool:
    return bool(np.all((numbers >= _HASHED) & (numbers < 2 * _HASHED)))


def _numbers(column: Given, own: list[Use]) -> Vector:
    if not is_concrete(column):
        return as_floats(own[0].column, column)
    use = next((use for use in own if use.kind is not Nugget), own[0])
    values = pd.Series(np.ravel(column)) if np.ndim(column) > 1 else pd.Series(column)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype == object:
        values = values.astype(object).infer_objects()
    is_text = pd.api.types.infer_dtype(values) in ("string", "bytes", "mixed", "mixed-integer")
    if is_text and use.kind is not Nugget:
        what = "slopes" if use.kind is Linear else "distances"
        raise ValueError(
            f"{use.subject} takes {what} in {use.column!r}, which holds text. For a group effect, "
            f"use Nugget(variance).on({use.column!r})."
        )
    if is_text:
        codes, labels = pd.factorize(values)
        numbers = np.array([*map(_hashed, labels), np.nan])[codes]
    else:
        numbers = as_floats(f"{use.subject}'s column {use.column!r}", values)
    if len(rows := np.flatnonzero(~np.isfinite(numbers))):
        raise ValueError(
            f"{use.subject} needs {use.column!r}, which is missing in {name_rows(rows)} (counting "
            "from 0). Drop those rows, or fill them."
        )
    return numbers.reshape(np.shape(column))


def _hashed(label: Any) -> float:
    """It depends on the label alone, so a new table needs no list of levels."""
    if not (text := label if isinstance(label, str) else as_label(label)).strip():
        return np.nan
    return float(_HASHED + int.from_bytes(hashlib.sha256(text.encode()).digest()) % _HASHED)
