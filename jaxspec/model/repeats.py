"""The nugget where sites repeat: a part that a site's values share, and a part of their own.

With one part alone, values that tie would drive it to zero, and the map would follow every wiggle.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.arrays.types import Indices, Matrix, Values
from jaxspec.data.table import Data
from jaxspec.runtime.batches import take
from jaxspec.space.locations import first_at_same_site

_FEW_VALUES = 4


class Repeats(NamedTuple):
    """What the ties say of the part of their own.

    Attributes:
        is_split: Whether both parts have to be estimated.
        has_ties_only: Whether no repeat differs, so that rounding is all that bounds it.
        sources: For each entry, the one that holds its information. Where the part is exactly
            zero, the values at a site are one random variable, and that is the first of them.
    """

    is_split: bool
    has_ties_only: bool
    sources: Indices

    @classmethod
    def of(cls, data: Data, is_discrete: bool) -> "Repeats":
        rows, _, values = data.entries
        own, values = np.arange(len(rows)), np.nan_to_num(np.atleast_2d(values)).T
        if (first_at_same_site(data.points) == own).all():
            return cls(False, False, own)
        known = np.column_stack([data.points, data.covariates[rows]])
        firsts = first_at_same_site(known)
        is_repeat = firsts < own
        if is_discrete or not is_repeat.any() or (values != values[firsts]).any():
            sources = _originals(
                np.column_stack([known, *take(data.columns, rows).values(), values])
            )
            # Zeros and ones may all agree by chance.
            sources = sources if len(np.unique(values)) > _FEW_VALUES else own
            kept = data.points[sources == own]
            return cls(len(np.unique(kept, axis=0)) < len(kept), False, sources)
        # A value that other sites have too may tie by rounding, or be a zero or a detection limit.
        kinds = first_at_same_site(values)
        is_exact = (np.bincount(kinds, ~is_repeat)[kinds[is_repeat]] == 1).any()
        if not is_exact:
            return cls(True, True, own)
        distinct = data.points[~is_repeat]
        return cls(len(np.unique(distinct, axis=0)) < len(distinct), False, firsts)

    def least_noise(self, values: Values) -> float:
        """The variance of an error of rounding."""
        steps = np.diff(np.unique(values[~np.isnan(values)]))
        return self.has_ties_only * steps.min() ** 2 / 12


def _originals(table: Matrix) -> Indices:
    """If a table is several copies of a shorter one, each row's position in the first copy."""
    kinds = first_at_same_site(table)
    order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    starts = (np.cumsum(counts) - counts)[kinds[order]]
    each = counts[kinds[order]] // np.gcd.reduce(counts)
    return order[starts + (np.arange(len(order)) - starts) % each][np.argsort(order)]
