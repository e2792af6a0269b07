"""What readers share: their options, their limits, their messages and the geo extra."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

LAYOUTS = ("header", "headerless", "matrix")
# Limits on input, far above real use, so that a wrong file is refused quickly.
LIMITS = {"bytes": 500_000_000, "cells": 50_000_000}


class DataWarning(UserWarning):
    """Something in the data was left out, or was read in a way that you should check."""


def tell(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def option(name: str) -> str:
    """An option of `read_table` as a message names it, for the command and for Python."""
    return f"--{name.replace('_', '-')} (in Python, {name}=)"


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`. None leaves a matter to be worked out from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] | None = None
    date_format: str | None = None
    layout: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in {"decimal": (".", ","), "layout": LAYOUTS}.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}.")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, not {self.separator!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"There is no text encoding called {self.encoding!r}.") from None


def check_size(path: Path, size: int, unit: str) -> None:
    if size > LIMITS[unit]:
        raise ValueError(
            f"{path} holds {size:,} {unit}, and the limit is {LIMITS[unit]:,}. Keep only the rows "
            "and columns that you need."
        )


@contextmanager
def reading(path: Path, kind: str, *errors: type[Exception]) -> Iterator[None]:
    """Put a library's `errors` down to the file, which should be of this `kind`."""
    try:
        yield
    except errors as error:
        cause = error.__cause__ or error
        raise ValueError(f"{path} is damaged, or is not {kind}: {cause}") from None


def geo_library(name: str, purpose: str) -> Any:
    """A library that only some users need, and that is imported on use."""
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f"{purpose} needs {name}, which is in the geo extra: pip install '.[geo]'."
        ) from None
