"""Which columns of a table a kernel reads, and the matrix that it sees of them.

`Kernel` itself needs this to be called on a table. So the classes that combine kernels or choose
their columns import this module, and register here how they are taken apart.
"""

import copy
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxspec.arrays.checks import array_module, as_floats, is_concrete
from jaxspec.arrays.types import Given, Locations, Vector
from jaxspec.data.columns import LABELS, Column, column_kind, rows_of, without_categories
from jaxspec.data.frames import as_frame, is_table
from jaxspec.data.levels import are_hashed, label_numbers
from jaxspec.data.schema import Schema


class Selection(eqx.Module):
    """The positions or the names of the columns that a kernel was put on."""

    columns: tuple[int, ...] = eqx.field(static=True)
    # `placed` gives named columns their positions.
    names: tuple[str, ...] = eqx.field(static=True)

    def _select(self, columns: int | str | Sequence[int | str]) -> None:
        parts = np.atleast_1d(np.array(columns, object))
        given = tuple(each for part in parts for each in np.ravel(part).tolist())
        is_named = all(isinstance(each, str) for each in given)
        if not given or not (is_named or all(type(each) is int and each >= 0 for each in given)):
            raise ValueError(f"columns must be names, or positions from 0, but got {columns!r}.")
        self.columns, self.names = ((), given) if is_named else (given, ())

    def at(self, columns: Sequence[int]) -> Self:
        """With its columns at these positions."""
        moved = copy.copy(self)
        object.__setattr__(moved, "columns", tuple(columns))
        return moved


class Use(NamedTuple):
    """A column of a table, the term that reads it, and the kind of kernel that does."""

    column: str
    term: str
    kind: Any

    @property
    def subject(self) -> str:
        return f"The term {self.term!r}" if self.term else "The kernel"


@singledispatch
def summands(kernel: PyTree, name: str = "") -> list[tuple[str, list[Any]]]:
    """The kernel multiplied out: for each product, the name of its term and its factors."""
    return [(name, [kernel])]


@singledispatch
def innermost(factor: PyTree) -> Any:
    """A factor without whatever only chooses or scales its columns."""
    return factor


def kind_of(factor: PyTree) -> Any:
    return type(innermost(factor))


def uses(kernel: PyTree) -> list[Use]:
    """Each time that the kernel names a column."""
    return [
        Use(column, term, kind_of(factor))
        for term, factors in summands(kernel)
        for factor in factors
        for column in getattr(factor, "names", ())
    ]


def column_names(kernel: PyTree) -> list[str]:
    """In the order of the matrix."""
    return list(dict.fromkeys(use.column for use in uses(kernel)))


def label_columns(kernel: PyTree) -> set[str]:
    """The names of those that are read only as labels."""
    measured = {use.column for use in uses(kernel) if not use.kind.takes_labels}
    return set(column_names(kernel)) - measured


def names_columns(kernel: PyTree) -> bool:
    parts = jax.tree.leaves(kernel, is_leaf=_is_selection)
    return any(_is_selection(part) and part.names for part in parts)


def takes_distances(factor: PyTree) -> bool:
    kind = kind_of(factor)
    return kind.reads_columns and not kind.takes_labels and not kind.takes_slopes


def takes_degrees(kernel: PyTree) -> bool:
    def says_so(part: Any) -> bool:
        return getattr(part, "takes_degrees", False)

    return any(map(says_so, jax.tree.leaves(kernel, is_leaf=says_so)))


def placed(kernel: PyTree) -> Any:
    """With the position of each named column."""
    names = column_names(kernel)
    for term, factors in summands(kernel):
        for factor in factors:
            if factor.reads_columns and not getattr(factor, "names", ()):
                raise ValueError(
                    f"{Use('', term, None).subject} has a {type(factor).__name__} that names no "
                    "columns, although other kernels do. End it with .on(column, ...)."
                )
    return each_on_columns(kernel, lambda part: part.at([names.index(k) for k in part.names]))


def each_on_columns(kernel: PyTree, change: Callable[[Any], Any]) -> Any:
    return jax.tree.map(
        lambda v: change(v) if _is_selection(v) else v, kernel, is_leaf=_is_selection
    )


def _is_selection(node: Any) -> bool:
    return isinstance(node, Selection)


def as_matrix(kernel: PyTree, table: Given) -> Locations:
    """The columns that the kernel names, as numbers."""
    names = column_names(kernel)
    if not is_table(table := as_frame(table, tuple(names))):
        raise TypeError(f"The kernel names the columns {names}, so it needs a table or a dict.")
    columns = []
    for name in names:
        own = (use for use in uses(kernel) if use.column == name)
        use = min(own, key=lambda use: use.kind.takes_labels)
        if name not in table:
            raise ValueError(
                f"{use.subject} needs the column {name!r}, but the table has {list(table)}."
            )
        columns.append(_numbers(table[name], use))
    for term, factors in summands(kernel):
        for factor in factors:
            # Only here can a message show labels as they were written.
            if check := getattr(innermost(factor), "check_labels", None):
                check(Use("", term, None).subject, table[factor.names[0]])
    xp = array_module(columns)
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)


def rows_like(
    kernel: PyTree, table: Given, x: Locations, x_new: Given, subject: str = "x_new"
) -> tuple[Any, Locations]:
    """The part of `x_new` that the kernel reads, and its matrix, checked by the fitted schema.

    The fitted `table` became the matrix `x`. It is None after a JAX transformation.
    """
    if not (names := column_names(kernel)):
        return Schema.of_locations(table, x, takes_degrees(kernel)).locate(x_new, subject)
    new, groups = as_frame(x_new, tuple(names)), label_columns(kernel)
    if isinstance(table, pd.DataFrame) and isinstance(new, pd.DataFrame):
        # A kernel reads the values of a categorical column, and not its codes.
        table = table.assign(**{name: without_categories(table[name]) for name in names})
        conformed = Schema.of(table, groups, only=names).conform(x_new if is_table(x_new) else new)
        # If a column is lacking, the message should list all that the user's table has.
        new = conformed if set(names) <= set(conformed) else new
        return new, as_matrix(kernel, new)
    matrix = as_matrix(kernel, new)
    # Without the fitted table, its matrix still shows whether the labels were text.
    for k, name in enumerate(names if is_concrete(x, matrix) else ()):
        if name in groups and are_hashed(x[..., k]) != are_hashed(matrix[..., k]):
            raise ValueError(
                f"The column {name!r} was fitted with other kinds of label: numbers in one table "
                "and text in the other. Convert one of them."
            )
    return new, matrix


def _numbers(column: Given, use: Use) -> Vector:
    if not is_concrete(column):
        return as_floats(use.column, column)
    values = column if isinstance(column, pd.Series) else pd.Series(np.ravel(column))
    values = without_categories(values)
    if use.kind.takes_labels:
        # A column of objects may hold one label both as a number and as text.
        is_mixed = pd.api.types.infer_dtype(values).startswith("mixed")
        numbers = label_numbers(Column.of(values).conform(values) if is_mixed else values)
    elif column_kind(values) == LABELS:
        what = "slopes" if use.kind.takes_slopes else "distances"
        raise ValueError(
            f"{use.subject} takes {what} in {use.column!r}, which holds text. For a group effect, "
            f"use Nugget(variance).on({use.column!r})."
        )
    else:
        numbers = as_floats(f"{use.subject}'s column {use.column!r}", values)
    if (is_blank := ~np.isfinite(numbers)).any():
        raise ValueError(
            f"{use.subject} needs {use.column!r}, which is missing in "
            f"{rows_of(values, is_blank)}. Drop those rows, or fill them."
        )
    return numbers.reshape(np.shape(column))
