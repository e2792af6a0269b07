"""A fit as ArviZ's groups of labelled arrays, and back from the file of any release."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from jaxspec.arrays.types import Given
from jaxspec.data.measures import MEASURES
from jaxspec.data.table import Data
from jaxspec.inference.chains import Chains
from jaxspec.model.problem import Estimates, Problem
from jaxspec.model.specification import CHOICES, Specification, checked
from jaxspec.posterior.export import labelled
from jaxspec.posterior.files import Header, Saved, TooNewError, with_header

# The estimates that have an entry for each row.
_BY_ROW = "outlier_noise", "innovations"

_DIMS: dict[str, tuple[str, ...]] = {
    "slope": ("covariate",),
    "spectrum_coefficients": ("knot",),
    "y": ("observation",),
    "x": ("site", "coordinate"),
    "covariates": ("site", "covariate"),
    "secondary": ("site", "variable"),
} | dict.fromkeys((*MEASURES, *_BY_ROW, "time"), ("site",))
# The attributes of the data that the header holds as they are.
_DESCRIBED = (
    *("date_axes", "duration_axes", "zoned_axes", "given_order", "crs", "time_name", "time_kind"),
    *("secondary_names", "measure_names", "is_literal", "covariate_kinds"),
)


def _from_1(header: Header) -> Header:
    """Format 2 keeps every option in one place."""
    old = header["specification"]
    options = old | {"lonlat": header["lonlat"], "nonstationary": bool(old["local_knots"])}
    options["transform"] = "log" if old["log"] else "none"
    return header | {"specification": options}


def _from_2(header: Header) -> Header:
    """Format 3 records how the data came. `Specification.format` keeps the older model."""
    names = [[kind, kind] for kind in ("exposure", "trials")]
    return header | {"is_literal": True, "measure_names": names}


# Format 4 only adds to format 3.
MIGRATIONS: list[Callable[[Header], Header]] = [_from_1, _from_2]


def migrated(header: Header, version: int) -> Header:
    for migration in MIGRATIONS[version - 1 :]:
        header = migration(header)
    return header


def to_tree(problem: Problem, chains: Chains, terms: np.ndarray | None) -> xr.DataTree:
    """The leave-one-out `terms` have shape `(chain, draw, observation)`."""
    data, estimates = problem.data, problem.estimates._asdict()
    constants: dict[str, Any] = {"x": data.x, "observed": data.observed, **data.columns}
    constants |= {"time": data.time, "secondary": data.secondary}
    constants |= {k: estimates.pop(k) for k in _BY_ROW}
    constants |= {"covariates": data.covariates} if data.covariate_names else {}
    constants = {name: values for name, values in constants.items() if values is not None}
    dims = _DIMS | {"observed": ("replicate", "site")[-data.y.ndim :]}
    groups = {
        "posterior": labelled(chains.draws, dims=dims, labels={"covariate": problem.design.names}),
        "observed_data": labelled({"y": data.y[data.observed]}, (), dims),
        "constant_data": labelled(constants, (), dims, {"covariate": list(data.covariate_names)}),
    }
    if terms is not None:
        groups["log_likelihood"] = labelled({"y": terms}, dims=dims)
    if chains.statistics:
        groups["sample_stats"] = labelled(chains.statistics)
    header = {
        "specification": asdict(problem.spec) | estimates,
        "names": [data.coordinate_names, data.value_name, data.covariate_names],
        "levels": data.levels,
        **{name: getattr(data, name) for name in _DESCRIBED},
        "diagnostics": chains.diagnostics,
        "first_format": chains.format,
    }
    return with_header(groups, header)


def problem_of(saved: Saved) -> Problem:
    header, constants = migrated(saved.header, saved.version), saved.arrays("constant_data")
    choices = {name: _as_tuple(value) for name, value in header["specification"].items()}
    estimates = {name: choices.pop(name) for name in Estimates._fields if name in choices}
    for name, value in choices.items():
        is_known = name in Specification.__dataclass_fields__
        if not is_known or value not in CHOICES.get(name, [value]):
            raise TooNewError(f"has {name}={value!r}, which this jaxspec does not know")
    checked(spec := Specification(**choices))

    y = np.full(constants["observed"].shape, np.nan)
    y[constants["observed"]] = saved.arrays("observed_data")["y"]
    covariates = constants.get("covariates", np.zeros((len(constants["x"]), 0)))
    rest: dict[str, Any] = {k: constants.get(k) for k in (*MEASURES, "time", "secondary")}
    rest |= {name: _as_tuple(header[name]) for name in _DESCRIBED if name in header}
    described = *_as_tuple(header["names"]), _as_tuple(header["levels"])
    data = Data(constants["x"], y, covariates, *described, **rest, lonlat=bool(spec.lonlat))  # type: ignore[misc]
    estimates |= {k: constants.get(k) for k in _BY_ROW}
    return Problem(spec, data, Estimates(**estimates))


def _as_tuple(value: Given) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value
