"""A fit as ArviZ's groups of labelled arrays, and those as a netCDF file."""

import hashlib
import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxspec import __version__
from jaxspec.data.measures import MEASURES
from jaxspec.data.table import Data
from jaxspec.inference.export import labelled
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.sites import site_shapes
from jaxspec.io.atomic import PathLike, replacing
from jaxspec.model.field_model import columns_of
from jaxspec.model.mean import Design
from jaxspec.model.prior import Prior
from jaxspec.model.specification import CHOICES, Specification, checked
from jaxspec.numerics.device import check_memory
from jaxspec.numerics.types import Given, Records
from jaxspec.workflow.migrations import FORMAT_VERSION, migrated

Contents = tuple[Specification, Data, Chains, np.ndarray | None]

_DIMS: dict[str, tuple[str, ...]] = {
    "slope": ("covariate",),
    "spectrum_coefficients": ("knot",),
    "y": ("observation",),
    "x": ("site", "coordinate"),
    "covariates": ("site", "covariate"),
    "secondary": ("site", "variable"),
} | dict.fromkeys((*MEASURES, "time"), ("site",))
# The attributes of the data that the header holds as they are.
_DESCRIBED = (
    *("date_axes", "duration_axes", "zoned_axes", "given_order", "crs", "time_name", "time_kind"),
    *("secondary_names", "measure_names", "is_literal"),
)


def to_tree(
    specification: Specification,
    data: Data,
    posterior: Chains,
    log_likelihood: np.ndarray | None,
) -> xr.DataTree:
    """`log_likelihood` has shape `(chain, draw, *y.shape)`; missing values are left out of it."""
    labels = {"covariate": list(data.covariate_names)}
    terms = Design(data, specification.trend).names
    constants = {"x": data.x, "observed": data.observed, **data.columns}
    constants |= {k: v for k in ("time", "secondary") if (v := getattr(data, k)) is not None}
    if data.covariate_names:
        constants["covariates"] = data.covariates
    dims = _DIMS | {"observed": ("replicate", "site")[-data.y.ndim :]}
    groups = {
        "posterior": labelled(posterior.draws, dims=dims, labels={"covariate": terms}),
        "observed_data": labelled({"y": data.y[data.observed]}, (), dims),
        "constant_data": labelled(constants, (), dims, labels),
    }
    if log_likelihood is not None:
        groups["log_likelihood"] = labelled({"y": log_likelihood[..., data.observed]}, dims=dims)
    if posterior.statistics:
        groups["sample_stats"] = labelled(posterior.statistics)
    header = {
        "specification": asdict(specification),
        "names": [data.coordinate_names, data.value_name, data.covariate_names],
        "levels": data.levels,
        **{name: getattr(data, name) for name in _DESCRIBED},
        "diagnostics": posterior.diagnostics,
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "jaxspec_format": FORMAT_VERSION,
        "jaxspec_version": __version__,
        "jaxspec_header": json.dumps(header),
    }
    return tree


def _from_tree(tree: xr.DataTree, header: dict[str, Any]) -> Contents:
    def arrays(group: str) -> Records:
        variables = tree[group].data_vars if group in tree.children else {}
        return {str(name): variable.values for name, variable in variables.items()}

    choices = {name: _as_tuple(value) for name, value in header["specification"].items()}
    checked(specification := Specification(**choices))
    constants = arrays("constant_data")
    observed, pointwise = constants["observed"], arrays("log_likelihood").get("y")
    y = np.full(observed.shape, np.nan)
    y[observed] = arrays("observed_data")["y"]
    log_likelihood = None
    if pointwise is not None:
        log_likelihood = np.zeros(pointwise.shape[:2] + y.shape)
        log_likelihood[..., observed] = pointwise
    covariates = constants.get("covariates", np.zeros((len(constants["x"]), 0)))
    coordinate_names, value_name, covariate_names = map(_as_tuple, header["names"])
    levels = tuple(map(_as_tuple, header["levels"]))
    names = coordinate_names, value_name, covariate_names
    measures: dict[str, Any] = {k: constants.get(k) for k in (*MEASURES, "time", "secondary")}
    measures |= {name: _as_tuple(header[name]) for name in _DESCRIBED if name in header}
    data = Data(
        constants["x"],
        y,
        covariates,
        *names,
        levels,
        lonlat=bool(specification.lonlat),
        **measures,
    )
    chains = Chains(arrays("posterior"), arrays("sample_stats"), header["diagnostics"])
    _check_sites(chains.draws, specification, data)
    return specification, data, chains, log_likelihood


def _check_sites(draws: Records, specification: Specification, data: Data) -> None:
    """A site that the draws lacked would be taken from its prior."""
    prior, columns = (
        Prior.of(specification, data),
        columns_of(Design(data, specification.trend), data),
    )
    for name, shape in site_shapes(lambda: prior(columns)).items():
        if name.startswith("_"):
            continue
        if name not in draws:
            raise ValueError(f"its posterior lacks the site {name!r}")
        if draws[name].shape[2:] != shape or not np.isfinite(draws[name]).all():
            raise ValueError(f"its draws of the site {name!r} are not finite and of shape {shape}")


def _as_tuple(value: Given) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value


def _checksum(tree: xr.DataTree) -> str:
    """Of all that the arrays' own checksums leave out: the header, and which arrays there are."""
    arrays = sorted(f"{n.path}/{k} {v.shape}" for n in tree.leaves for k, v in n.data_vars.items())
    described = [int(tree.attrs["jaxspec_format"]), tree.attrs["jaxspec_header"], arrays]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def write(tree: xr.DataTree, path: PathLike) -> None:
    # Checksums turn a damaged file into an error, not into wrong numbers.
    encoding = {
        node.path: {name: {"fletcher32": True} for name in node.data_vars} for node in tree.leaves
    }
    tree.attrs["jaxspec_checksum"] = _checksum(tree)
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def read(path: PathLike) -> Contents:
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no fit file at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            found, news = tree.attrs.get("jaxspec_format"), None
            if found is not None and found > FORMAT_VERSION:
                news = f"is in fit file format {found}, and this jaxspec reads {FORMAT_VERSION}"
            elif found is not None:
                header = migrated(json.loads(tree.attrs["jaxspec_header"]), found)
                if not (news := _unknown_choice(header["specification"])):
                    check_memory(f"Reading {path}", tree.nbytes // 4, "It may be damaged.")
                    contents, checksum = (
                        _from_tree(tree.load(), header),
                        tree.attrs.get("jaxspec_checksum"),
                    )
                    if (checksum or found > 2) and checksum != _checksum(tree):
                        raise ValueError("its header does not match its checksum")
                    return contents
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxspec fit file: {error}") from error
    if news is None:
        raise ValueError(f"{path} is a netCDF file, but not a jaxspec fit file.")
    raise ValueError(f"{path} {news}. Upgrade jaxspec-gp to open it.")


def _unknown_choice(choices: dict[str, Any]) -> str | None:
    known = {field.name for field in fields(Specification)}
    for name, value in choices.items():
        if name not in known or value not in CHOICES.get(name, [value]):
            return f"has {name}={value!r}, which this jaxspec does not know"
    return None
