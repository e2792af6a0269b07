"""The arguments of the classical functions, matched by their labels as `fit`'s are."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from jaxspec.data.covariates import as_columns, encode, find_levels, indicators
from jaxspec.data.crs import crs_of, is_geographic, reprojected
from jaxspec.data.frames import as_locations_table, column_names
from jaxspec.data.labels import aligned, east_first, in_order, like
from jaxspec.data.rasters import at_places
from jaxspec.numerics.locations import as_locations
from jaxspec.numerics.types import Given

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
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


def matched(x: Given, **given: Any) -> dict[str, Any]:
    """Those of the arguments that labels can change. Categories become indicators."""
    crs, x = crs_of(x), as_locations_table(x)
    found: dict[str, Any] = {}
    if crs and is_geographic(crs) and "lonlat" in given:
        found["lonlat"] = True
    found["x"] = x = east_first(x) if found.get("lonlat") or given.get("lonlat") else x
    found |= aligned(x, **{name: given[name] for name in _BY_ROW if name in given})
    if "x_new" in given:
        found["x_new"] = x_new = like(x, given["x_new"])
        if crs and (other := crs_of(given["x_new"])) not in (None, crs):
            moved = reprojected(as_locations(x_new), other, crs)
            found["x_new"] = x_new = pd.DataFrame(moved, x_new.index, x_new.columns)
        found |= aligned(x_new, **{k: given[k] for k in ["new_noise"] if k in given})
    if given.get("covariates") is None:
        return found

    def by_row(name: str, at: Given) -> Any:
        locations = as_locations(at)
        index = at.index if isinstance(at, pd.DataFrame | pd.Series) else None
        places = pd.DataFrame(locations, index, column_names(at, "x", locations.shape[1]))
        return aligned(at, **{name: at_places(given[name], places, crs)})[name]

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
