"""Draws in a netCDF file, which holds numbers and text alone, and knows when it is damaged."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxspec import __version__
from jaxspec.arrays.types import Records
from jaxspec.inference.chains import Chains
from jaxspec.io.atomic import PathLike, replacing
from jaxspec.runtime.device import check_memory

FORMAT_VERSION = 4
Header = dict[str, Any]


class TooNewError(Exception):
    """A later release wrote the file."""


class Saved(NamedTuple):
    tree: xr.DataTree
    header: Header
    version: int

    def arrays(self, group: str) -> Records:
        variables = self.tree[group].data_vars if group in self.tree.children else {}
        return {str(v.attrs.get("site", name)): v.values for name, v in variables.items()}

    def chains(self) -> Chains:
        draws, statistics, weights = map(self.arrays, ("posterior", "sample_stats", "weights"))
        plan, first = self.header.get("plan", {}), self.header.get("first_format", self.version)
        return Chains(draws, statistics, self.header["diagnostics"], plan, weights, first)


def with_header(groups: dict[str, xr.Dataset], header: Header) -> xr.DataTree:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "jaxspec_format": FORMAT_VERSION,
        "jaxspec_version": __version__,
        "jaxspec_header": json.dumps(header, default=np.ndarray.tolist),
    }
    return tree


def _checksum(tree: xr.DataTree) -> str:
    """Of the header and every array. HDF5's own filter can crash on a damaged file."""
    digest = hashlib.sha256(
        f"{tree.attrs['jaxspec_format']} {tree.attrs['jaxspec_header']}".encode()
    )
    arrays = {f"{node.path}/{k}": v for node in tree.leaves for k, v in node.data_vars.items()}
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.shape}".encode())
        digest.update(np.ascontiguousarray(values, "<f8").tobytes())
    return digest.hexdigest()


def write(tree: xr.DataTree, path: PathLike) -> None:
    tree.attrs["jaxspec_checksum"] = _checksum(tree)
    with replacing(path) as scratch:
        # HDF5 crashes if the disk fills as it writes.
        scratch.write_bytes(tree.to_netcdf(engine="h5netcdf"))


@contextmanager
def reading(path: PathLike) -> Iterator[Saved]:
    """Whatever goes wrong in the block is put down to the file."""
    if not (path := Path(path)).is_file():
        raise FileNotFoundError(f"There is no fit file at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            if "jaxspec_format" not in tree.attrs:
                raise ValueError("it is a netCDF file of another kind")
            if (version := tree.attrs["jaxspec_format"]) > FORMAT_VERSION:
                raise TooNewError(
                    f"is in fit file format {version}, and this jaxspec reads {FORMAT_VERSION}"
                )
            check_memory(f"Reading {path}", tree.nbytes // 4, "It may be damaged.")
            yield Saved(tree.load(), json.loads(tree.attrs["jaxspec_header"]), int(version))
            checksum = tree.attrs.get("jaxspec_checksum")
            if (checksum or version > 2) and checksum != _checksum(tree):
                raise ValueError("it does not match its checksum")
    except TooNewError as error:
        raise ValueError(f"{path} {error}. Upgrade jaxspec-gp to open it.") from None
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxspec fit file: {error}") from error
