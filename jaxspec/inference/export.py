"""Draws as a table, and as ArviZ's labelled arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.numerics.convergence import import_arviz, r_hat_and_ess
from jaxspec.numerics.types import Records


def summarise(rows: Records, are_chains: bool) -> pd.DataFrame:
    """A row for each array of shape `(chain, draw)`."""

    def describe(values: np.ndarray) -> dict[str, float]:
        low, high = np.quantile(values, [0.025, 0.975])
        row = {"mean": values.mean(), "sd": values.std(ddof=1), "2.5%": low, "97.5%": high}
        if are_chains:
            (r_hat,), (ess,) = r_hat_and_ess(values[..., None])
            row |= {"ess_bulk": ess, "r_hat": r_hat}
        return row

    return pd.DataFrame.from_dict(
        {name: describe(values) for name, values in rows.items()}, "index"
    )


def labelled(
    arrays: Records,
    first: tuple[str, ...] = ("chain", "draw"),
    dims: Mapping[str, tuple[str, ...]] | None = None,
    labels: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """Arrays whose axes are `first` and then their `dims`, with `labels` along those it names."""
    variables = {}
    for name, values in arrays.items():
        unnamed = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - len(first)))
        variables[name] = ((*first, *(dims or {}).get(name, unnamed)), values)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {k: (labels or {}).get(k, np.arange(n)) for k, n in dataset.sizes.items()}
    )


def as_arviz(tree: xr.DataTree) -> Any:
    """`InferenceData` under ArviZ 0.23, and the tree itself under 1.x."""
    if not (arviz := import_arviz()).__version__.startswith("0."):
        return tree
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    return arviz.InferenceData(attrs=tree.attrs, **groups)
