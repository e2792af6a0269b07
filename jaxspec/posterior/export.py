"""Draws as a table, and as ArviZ's labelled arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.types import Records
from jaxspec.numerics.convergence import import_arviz, r_hat_and_ess


def summarise(rows: Records, diagnostics: Mapping[str, float]) -> pd.DataFrame:
    """A row for each array of shape `(chain, draw)`."""

    def describe(values: np.ndarray) -> dict[str, float]:
        low, high = np.quantile(values := values.astype(float), [0.025, 0.975])
        row = {"mean": values.mean(), "sd": values.std(ddof=1), "2.5%": low, "97.5%": high}
        if "r_hat" in diagnostics:
            (r_hat,), (ess,) = r_hat_and_ess(values[..., None])
            row |= {"ess_bulk": ess, "r_hat": r_hat}
        elif "ess" in diagnostics:
            row["ess"] = diagnostics["ess"]
        return row

    return pd.DataFrame.from_dict(
        {name: describe(values) for name, values in rows.items()}, "index"
    )


def labelled(
    arrays: Records,
    first: tuple[str, ...] = ("chain", "draw"),
    dims: Mapping[str, Sequence[str | None]] | None = None,
    labels: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """Arrays whose axes are `first` and then their `dims`, with `labels` along those it names."""
    variables: dict[str, Any] = {}
    for name, values in arrays.items():
        own = (dims or {}).get(name, [None] * (values.ndim - len(first)))
        axes = [_plain(dim or f"{name}_dim_{k}") for k, dim in enumerate(own)]
        variables[name] = (*first, *(f"{v}_" if v in first else v for v in axes)), values
    # A variable that had the name of an axis would become its labels.
    taken = {"chain", "draw", *(axis for axes, _ in variables.values() for axis in axes)}
    for name in list(variables):
        key = _plain(name)
        while key in taken or (key != name and key in variables):
            key += "_"
        variables[key] = *variables.pop(name), {} if key == name else {"site": name}
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {k: (labels or {}).get(k, np.arange(n)) for k, n in dataset.sizes.items()}
    )


def _plain(name: str) -> str:
    """To netCDF and xarray, a slash means a group."""
    return name.replace("/", ".")


def as_arviz(tree: xr.DataTree) -> Any:
    """`InferenceData` under ArviZ 0.23, and the tree itself under 1.x."""
    if not (arviz := import_arviz()).__version__.startswith("0."):
        return tree
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)
