"""The nugget where sites repeat: a part that a site's values share, and a part of their own.

With one part alone, values that tie would drive it to zero, and the map would follow every wiggle.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.data.table import Data
from jaxspec.model.measurement import LIKELIHOODS
from jaxspec.model.specification import Specification
from jaxspec.numerics.locations import first_at_same_site
from jaxspec.numerics.types import Indices, Values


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
        firsts = first_at_same_site(np.column_stack([data.points, data.covariates[rows]]))
        is_repeat = firsts < own
        if is_discrete or not is_repeat.any() or (values != values[firsts]).any():
            return cls(True, False, own)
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


def repeats_of(spec: Specification, data: Data) -> Repeats:
    if not spec.splits_nugget:
        return Repeats(False, False, np.arange(len(data.entries.rows)))
    return Repeats.of(data, LIKELIHOODS[spec.likelihood].is_discrete)


def positions_of(spec: Specification, data: Data) -> Indices:
    """Where each row's y has its information, among the entries."""
    return repeats_of(spec, data).sources[data.positions]
