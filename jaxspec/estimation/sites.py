"""The locations of a classical function, and its other arguments, matched to them by label."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxspec.arrays.checks import as_floats, check_finite
from jaxspec.arrays.types import Given, Locations
from jaxspec.data.covariates import Covariates
from jaxspec.data.crs import DEGREES, crs_of, settled
from jaxspec.data.frames import as_frame, as_locations_table, column_names
from jaxspec.data.labels import aligned, east_first
from jaxspec.data.names import are_degrees, bearing
from jaxspec.data.rasters import at_places
from jaxspec.io.options import tell
from jaxspec.kernels import tables
from jaxspec.kernels.base import Kernel, check_kernel
from jaxspec.kernels.batch import batch_shape
from jaxspec.process.arguments import read_targets
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import as_solver
from jaxspec.solvers.splitting import split
from jaxspec.space.locations import as_locations


def check_one_kernel(kernel: Any) -> None:
    check_kernel(kernel)
    if shape := batch_shape(kernel):
        raise ValueError(
            f"This takes one kernel, so each parameter must be a scalar, but it has "
            f"batch shape {shape}."
        )


@dataclass(frozen=True)
class Sites:
    """Checked locations.

    Attributes:
        given: The table or the array that they came in.
        x: The matrix that a kernel sees.
        names: Those of its columns.
        crs: That of the locations, if it is known.
        lonlat: Whether they are in degrees.
        kernel: Any kernel that they are for, with the positions of the columns that it names.
    """

    given: Any
    x: Locations
    names: tuple[str, ...]
    crs: str | None
    lonlat: bool = False
    kernel: Any = None

    @classmethod
    def of(cls, x: Given, lonlat: bool | None = False) -> "Sites":
        """With `lonlat=None`, the names of the columns may say that they are degrees."""
        crs, lonlat = settled(table := as_locations_table(x), crs_of(x), lonlat=lonlat)
        x = as_locations(table := east_first(table) if lonlat else table)
        crs = crs or (DEGREES if lonlat else None)
        return cls(table, x, column_names(table, "x", x.shape[1]), crs, lonlat)

    @classmethod
    def for_kernel(cls, kernel: Kernel, x: Given) -> "Sites":
        """A kernel states its own geometry, so degrees need one that says so."""
        check_one_kernel(kernel)
        if names := tuple(tables.column_names(kernel)):
            matrix = as_locations(tables.as_matrix(kernel, table := as_frame(x, names)))
            return cls(table, matrix, names, crs_of(x), kernel=tables.placed(kernel))
        crs, lonlat = settled(table := as_locations_table(x), crs_of(x), lonlat=False)
        names = column_names(table, "x", (x := as_locations(table)).shape[1])
        if (lonlat or are_degrees(names)) and not tables.takes_degrees(kernel):
            tell(
                "The locations are in degrees, but this kernel takes them for a plane. For "
                "distances in km, wrap it in Chordal."
            )
        elif (lonlat or are_degrees(names)) and [*map(bearing, names)] == ["north", "east"]:
            raise ValueError(f"Chordal takes longitude first, but the locations are {list(names)}.")
        return cls(table, x, names, crs, lonlat, kernel)

    @property
    def places(self) -> pd.DataFrame:
        """`x` under its names, with the index that it was given with."""
        index = self.given.index if isinstance(self.given, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(self.x, index, list(self.names))

    def coordinates(self, needed_by: str | None = None) -> list[int]:
        """The columns of `x` that trends, blocks and neighbourhoods are in.

        Of named columns, they are those of the term that takes distances in the most.
        """
        if not tables.names_columns(self.kernel):
            return list(range(self.x.shape[1]))
        products = (filter(tables.takes_distances, own) for _, own in tables.summands(self.kernel))
        widest = max(({k for each in own for k in each.columns} for own in products), key=len)
        if needed_by and not widest:
            raise ValueError(f"{needed_by} needs coordinates, but no term takes distances.")
        # A constant mean is the same in any column.
        return sorted(widest) or [0]

    def solver(self, solver: Solver | None, is_final: bool = False) -> Solver:
        """The given solver or the dense one, with a low-rank part for terms that need it."""
        solver, is_named = as_solver(solver), tables.names_columns(self.kernel)
        return split(solver, self.kernel, self.x, is_final) if is_named else solver

    def by_row(self, **arguments: Given) -> list[Any]:
        """These arguments, each with its rows in the order of the locations."""
        return list(aligned(self.given, **arguments).values())

    def values(self, y: Given) -> np.ndarray:
        """Finite values of shape `(n,)`."""
        y, n = as_floats("y", *self.by_row(y=y)), len(self.x)
        if y.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"y must have shape ({n},), one value for each location, but has shape {y.shape}."
            )
        check_finite("y", y)
        return y.reshape(n)

    def covariates(self, covariates: Given) -> Covariates:
        """From a table, an array or rasters."""
        (covariates,) = self.by_row(covariates=at_places(covariates, self.places, self.crs))
        return Covariates.of(covariates, len(self.x))

    def targets(self, x_new: Given) -> "Sites":
        """New rows, with the columns, the labels and the CRS of these."""
        given, x = read_targets(self.kernel, self.given, self.x, x_new)
        if tables.names_columns(self.kernel):
            # A prediction finds its cells in a grid by the coordinates, and not by labels.
            given = given[[self.names[k] for k in self.coordinates()]]
        return replace(self, given=given, x=x)
