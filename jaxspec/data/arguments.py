"""The arguments of the classical functions, matched by their labels as `fit`'s are."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxspec.arrays.types import Given
from jaxspec.data.covariates import as_columns, encode, find_levels, indicators
from jaxspec.data.crs import DEGREES, crs_of, reprojected, settled
from jaxspec.data.frames import as_locations_table, column_names
from jaxspec.data.labels import aligned, east_first, in_order, like
from jaxspec.data.names import are_degrees, bearing
from jaxspec.data.rasters import at_places
from jaxspec.io.options import tell
from jaxspec.space.locations import as_locations

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
# What `lonlat` becomes where the locations themselves say that they are degrees.
RECOGNISED = "recognised"
_BY_ROW = "y", "other", "noise", "folds"


def by_label(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Give a function of `x`, `y`, `x_new` and the like its arguments in matching order."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        bound.arguments.update(matched(**bound.arguments))
        return function(*bound.args, **bound.kwargs)

    return call


def _check_kernel_for_degrees(kernel: Any, names: tuple[str, ...]) -> None:
    """A kernel states its own geometry, so degrees need one that says so."""
    takes_degrees = lambda part: getattr(part, "takes_degrees", False)  # noqa: E731
    if not any(map(takes_degrees, jax.tree.leaves(kernel, is_leaf=takes_degrees))):
        tell(
            "The locations are in degrees, but this kernel takes them for a plane. For distances "
            "in km, wrap it in Chordal."
        )
    elif [bearing(name) for name in names] == ["north", "east"]:
        raise ValueError(f"Chordal takes longitude first, but the locations are {list(names)}.")


def matched(x: Given, **given: Any) -> dict[str, Any]:
    """Those of the arguments that labels can change. Categories become indicators."""
    crs, x = crs_of(x), as_locations_table(x)
    crs, lonlat = settled(x, crs, lonlat=given.get("lonlat", False))
    found: dict[str, Any] = {"x": x}
    if "kernel" in given and (lonlat or are_degrees(column_names(x, "x", 1))):
        _check_kernel_for_degrees(given["kernel"], column_names(x, "x", 1))
    elif lonlat and "lonlat" in given:
        found |= {"x": (x := east_first(x)), "lonlat": given["lonlat"] or RECOGNISED}
    found |= aligned(x, **{name: given[name] for name in _BY_ROW if name in given})
    if "x_new" in given:
        found["x_new"] = x_new = like(x, given["x_new"])
        if crs and (other := crs_of(given["x_new"])) not in (None, crs):
            moved = reprojected(as_locations(ordered := east_first(x_new)), other, crs)
            moved = pd.DataFrame(moved, x_new.index, ordered.columns)
            found["x_new"] = x_new = moved[x_new.columns]
        found |= aligned(x_new, **{k: given[k] for k in ["new_noise"] if k in given})
    if given.get("covariates") is None:
        return found

    def by_row(name: str, at: Given) -> Any:
        locations = as_locations(at)
        index = at.index if isinstance(at, pd.DataFrame | pd.Series) else None
        places = pd.DataFrame(locations, index, column_names(at, "x", locations.shape[1]))
        return aligned(
            at, **{name: at_places(given[name], places, crs or (DEGREES if lonlat else None))}
        )[name]

    found["covariates"] = covariates = by_row("covariates", x)
    columns = as_columns(covariates, len(as_locations(x)), "covariates")
    names = column_names(covariates, "covariate", len(columns))
    if given.get("new_covariates") is not None:
        new = by_row("new_covariates", found["x_new"])
        found["new_covariates"] = in_order(new, names, "new_covariates", "covariate")
    if any(levels := tuple(map(find_levels, columns, names))):
        for name in {"covariates", "new_covariates"} & set(found):
            own = as_columns(found[name], n := np.shape(found[name])[0], name)
            found[name] = indicators(encode(own, names, levels, n), names, levels)
    return found
