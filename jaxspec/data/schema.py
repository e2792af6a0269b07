"""The schema of a fitted table, which is the one check of every new table."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Given, Locations
from jaxspec.data import cf, times
from jaxspec.data.columns import ANYTHING, Column
from jaxspec.data.crs import (
    DEGREES,
    check_comparable,
    crs_of,
    in_crs_units,
    is_geographic,
    reprojected,
    settled,
)
from jaxspec.data.frames import (
    as_frame,
    as_locations_table,
    as_native,
    as_pandas,
    column_names,
    has_names,
    has_points,
    is_geopandas,
)
from jaxspec.data.labels import east_first, in_order
from jaxspec.data.names import are_degrees, east_first_names, east_first_order
from jaxspec.io.options import tell
from jaxspec.space.locations import as_locations, check_same_space

# Targets that are typically this many diameters from the data are probably in other units.
_FAR_IN_DIAMETERS = 10.0


@dataclass(frozen=True, eq=False)
class Schema:
    """The columns of a fitted table, and where its places are.

    Attributes:
        columns: By their names, in the fitted order.
        crs: That of the geometry or the coordinates, if it is known.
        axes: The columns that are east and north in that CRS, if the table had more than those.
        source: The table as it was given, whose library and types `native` gives back.

    >>> schema = Schema.of(pd.DataFrame({"depth": [1.5, 2.0], "soil": ["01", "02"]}))
    >>> schema.conform({"soil": [2, 1, 3], "note": "new"})["soil"].tolist()
    ['02', '01', '3']
    """

    columns: Mapping[Any, Column]
    crs: str | None = None
    axes: tuple[str, ...] = ()
    source: Any = field(default=None, repr=False)

    @classmethod
    def of(
        cls, table: Given, groups: Collection[Hashable] = (), only: Sequence[Hashable] | None = None
    ) -> "Schema":
        """From a pandas or polars table, or a dict of arrays; or from `only` those of its columns.

        `groups` are the columns that a model is known to read as labels, even if they are numbers.
        """
        frame = as_pandas(table)
        frame = frame.loc[:, ~frame.columns.duplicated()]
        columns = {k: Column.of(frame[k], k in groups) for k in (frame if only is None else only)}
        axes = tuple(frame.attrs.get("geometry", ()))
        if has_points(frame) and {"x", "y"} <= set(frame):
            is_copy = frame["x"].equals(frame.geometry.x) and frame["y"].equals(frame.geometry.y)
            axes = ("x", "y") if is_copy else ()
        return cls(columns, crs_of(frame), axes, table)

    @classmethod
    def of_numbers(
        cls, names: Sequence[str], kinds: Sequence[str], x: Locations, crs: str | None = None
    ) -> "Schema":
        """For columns of these kinds that are already held as a matrix."""
        columns = map(Column.of_numbers, names, kinds, np.asarray(x).T)
        return cls(dict(zip(names, columns, strict=True)), crs)

    @classmethod
    def of_locations(cls, given: Given, x: Locations, in_degrees: bool = False) -> "Schema":
        """For the matrix `x`, and the table or array that it was `given` as, if that is known."""
        dim = x.shape[-1]
        names = column_names(given if has_names(given) else None, "x", dim)
        names = names if len(set(names)) == dim else column_names(None, "x", dim)
        kinds = [ANYTHING] * dim if given is None else times.kinds_of(given, dim)
        x = np.reshape(x, (-1, dim)) if is_concrete(x) else np.full((1, dim), np.nan)
        if are_degrees(names) and np.abs(x[:, east_first_order(names)[:2]]).max() <= 360:
            in_degrees = True
        return cls.of_numbers(names, kinds, x, crs_of(given) or (DEGREES if in_degrees else None))

    @property
    def names(self) -> tuple[Any, ...]:
        return tuple(self.columns)

    def part(self, positions: Sequence[int]) -> "Schema":
        """The schema of some of the columns, which need not be those that the CRS describes."""
        return Schema({self.names[k]: self.columns[self.names[k]] for k in positions})

    def conform(self, table: Given) -> pd.DataFrame:
        """Those of the fitted columns that a new table has, in their order and with its index.

        Labels become the fitted levels, kinds are checked, places move to the fitted CRS, and
        the fitted dtypes are kept where the values allow. Blanks stay blank.
        """
        frame = self._in_crs(table, as_pandas(table, self.names))
        if twice := [name for name in self.names if list(frame.columns).count(name) > 1]:
            raise ValueError(f"The new table has more than one column {twice[0]!r}. Keep one.")
        any_zone = isinstance(table, cf.Grid)
        own = {k: v.conform(frame[k], any_zone) for k, v in self.columns.items() if k in frame}
        return pd.DataFrame(own, frame.index)

    def native(self, frame: pd.DataFrame) -> Any:
        """A result of `conform`, or several joined, in the fitted table's library and types."""
        typed = {k: self.columns[k].typed(v) if k in self.columns else v for k, v in frame.items()}
        return as_native(pd.DataFrame(typed, frame.index), self.source)

    def locate(
        self, x_new: Given, subject: str = "x_new", any_zone: bool = False, needs_crs: bool = False
    ) -> tuple[Any, Locations]:
        """The part of `x_new` that holds these coordinates; and them, in the fitted CRS and units.

        Names may differ in case or be of the same bearing, and without names position decides.
        With `any_zone`, dates without a zone are in UTC, as they are in a grid. With `needs_crs`,
        targets in degrees are refused if the fitted CRS is unknown.
        """
        any_zone |= isinstance(x_new, cf.Grid)
        given, crs = self._coordinates(in_crs_units(x_new), subject)
        if needs_crs:
            check_comparable(crs, self.crs)
        x = self._numbers(given, subject, any_zone)
        if not self.crs or not is_concrete(x):
            return given, x
        if has_names(given) and are_degrees(labels := list(given)) and tuple(labels) != self.names:
            crs, is_degrees = settled(east_first(given).iloc[:, :2], crs)
            crs = crs or (DEGREES if is_degrees and not is_geographic(self.crs) else None)
        order = east_first_order(self.names)
        return given, reprojected(x[:, order], crs, self.crs)[:, np.argsort(order)]

    def tell_if_far(self, x: Locations, in_degrees: bool = False) -> None:
        """Warn if the typical row of `x`, a matrix of these columns, is far from the data."""
        if not is_concrete(x):
            return
        low, high = np.array([column.range for column in self.columns.values()]).T
        offsets = np.array(x) - (low + high) / 2
        if in_degrees or is_geographic(self.crs) or are_degrees(self.names):
            east = east_first_order(self.names)[0]
            offsets[:, east] = (offsets[:, east] + 180) % 360 - 180
        gaps = np.maximum(np.abs(offsets) - (high - low) / 2, 0)
        diameter, gap = np.linalg.norm(high - low), np.median(np.linalg.norm(gaps, axis=1))
        if gap > _FAR_IN_DIAMETERS * diameter > 0:
            k = np.median(gaps, axis=0).argmax()
            kind = self.columns[name := self.names[k]].kind
            shown = times.as_words([np.median(x[:, k]), low[k], high[k]], kind)
            tell(
                f"The targets are far outside the data: {name!r} is typically {shown[0]}, but was "
                f"fitted from {shown[1]} to {shown[2]}. Check that both are in the same units."
            )

    def _in_crs(self, table: Given, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame of a new table, with its geometry and its `axes` in the fitted CRS."""
        is_moved = bool(self.crs) and crs_of(table) not in (None, self.crs)
        if is_moved and is_geopandas(frame):
            frame = frame.to_crs(self.crs)
        if self.axes and (is_moved or (has_points(frame) and not set(self.axes) & set(frame))):
            places = Schema({name: Column(name, ANYTHING) for name in self.axes}, self.crs)
            frame = frame.assign(**dict(zip(self.axes, places.locate(table)[1].T, strict=True)))
        return frame

    def _coordinates(self, x_new: Given, subject: str) -> tuple[Any, str | None]:
        """The coordinates, in the fitted order if they have names, and their CRS if it is known."""
        names, crs = self.names, crs_of(x_new)
        # A CRS describes the points or the axes, and not the other columns.
        axes = cf.horizontal_axes(x_new) if isinstance(x_new, cf.Grid) else None
        if is_geopandas(x_new):
            # Points can be reprojected, so they come before columns if both CRSs are known.
            by_points = self.crs and crs and len(names) == 2 and has_points(x_new)
            by_columns = x_new.ndim == 2 and set(names) <= set(x_new.columns) and not by_points
            x_new, crs = (x_new, None) if by_columns else (x_new.geometry, crs)
        elif isinstance(x_new, pd.DataFrame) and self.crs:
            axes = x_new.attrs.get("geometry")
        if crs and axes and len(names) == 2:
            east, north = east_first_names(names)
            names = tuple({east: axes[0], north: axes[1]}[name] for name in names)
        given = in_order(as_locations_table(x_new, names), names, subject)
        is_east_first = east_first_names(names) == list(names)
        return east_first(given) if self.crs and is_east_first else given, crs

    def _numbers(self, given: Given, subject: str, any_zone: bool) -> Locations:
        columns = list(self.columns.values())
        if has_names(given) and (frame := as_frame(given)).shape[1] == len(columns):
            each = (column.numbers(frame.iloc[:, k], any_zone) for k, column in enumerate(columns))
            return as_locations(np.column_stack([*each]), subject)
        check_same_space(len(columns), x := as_locations(given, subject), subject)
        if is_concrete(x):
            for k, kind in enumerate(times.kinds_of(given, len(columns))):
                columns[k].check_array(x[:, k], kind, any_zone)
        return x
