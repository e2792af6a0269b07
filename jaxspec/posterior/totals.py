"""Weighted sums of expected values over many rows, from joint draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from tqdm import tqdm

from jaxspec.arrays.checks import as_floats, check_finite, refuse_rows
from jaxspec.arrays.types import Floats, Given, Matrix, Records
from jaxspec.data.frames import as_pandas, is_table
from jaxspec.data.labels import aligned
from jaxspec.posterior.rows import Rows
from jaxspec.runtime.batches import length, take

# Rows times draws, held at once.
_VALUES_HELD = 2**23

# From draws of the parameters, a number of results and a seed, to values `(number, rows)`.
Simulator = Callable[[Records, int, int], Floats]


def by_row(name: str, given: Given, table: Given, count: int) -> pd.Series:
    """The column of `table` that `given` names, or else `given` itself, in the table's order."""
    frame = as_pandas(table) if is_table(table) and not isinstance(table, Rows) else None
    if isinstance(given, str):
        if frame is None or given not in frame:
            columns = [] if frame is None else list(frame)
            raise ValueError(f"{name} names the column {given!r}, but the table has {columns}.")
        given = frame[given]
    given = aligned(frame, given=given)["given"]
    if np.shape(given) != (count,):
        raise ValueError(
            f"{name} must name a column or have one value for each of the {count} rows, but has "
            f"shape {np.shape(given)}."
        )
    column = pd.Series(given).reset_index(drop=True)
    refuse_rows(column.isna().to_numpy(), f"{name} is missing", "Drop those rows, or fill them.")
    return column


class Groups(NamedTuple):
    """The weight of each row in the total of each level."""

    weights: sparse.csr_array
    levels: pd.Index

    @classmethod
    def of(cls, table: Given, count: int, weights: Given, by: Given) -> "Groups":
        if isinstance(weights, str) or np.ndim(weights):
            weights = by_row("weights", weights, table, count)
        check_finite("weights", weights := as_floats("weights", weights) + np.zeros(count))
        codes, levels = np.zeros(count, int), pd.Index(["total"])
        if isinstance(by, list) and len(by) < count and all(isinstance(k, str) for k in by):
            columns = pd.MultiIndex.from_arrays([by_row("by", k, table, count) for k in by])
            codes, levels = columns.factorize(sort=True)
            levels = levels.set_names(by)
        elif by is not None:
            codes, levels = (column := by_row("by", by, table, count)).factorize(sort=True)
            levels = levels.rename(column.name)
        return cls(sparse.csr_array((weights, (codes, np.arange(count)))), levels)

    def draw(
        self, factors: Sequence[Simulator], draws: Records, size: int, seed: int, bar: tqdm
    ) -> Matrix:
        """Totals `(size, levels)` of the factors' product. They share each draw's parameters."""
        rng, count = np.random.default_rng(seed), self.weights.shape[1]
        draws = take(draws, rng.permutation(length(draws))[:size])
        each, most = -(-size // length(draws)), max(_VALUES_HELD // count, 1)
        # A step takes all the fields of a few draws or, if those are too many, some of one's.
        width, totals = max(most // each, 1), []
        bar.total = each * length(draws)
        for start in range(0, length(draws), width):
            some = take(draws, slice(start, start + width))
            for done in range(0, each, most):
                number = min(each - done, most) * length(some)
                values = [factor(some, number, int(rng.integers(2**31))) for factor in factors]
                if wrong := [v.shape[1:-1] for v in values if v.ndim != 2]:
                    raise ValueError(
                        f"A total needs one field, but this is a batch of shape {wrong[0]}. Add up "
                        "the draws of simulate(..., averaged=True)."
                    )
                totals.append(np.prod(values, 0) @ self.weights.T)
                bar.update(number)
        return np.vstack(totals)

    def summary(self, totals: Matrix, level: float) -> pd.DataFrame:
        median, lower, upper = np.quantile(totals, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {"mean": totals.mean(0), "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"sd": totals.std(0, ddof=1)}, self.levels)
