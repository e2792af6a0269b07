"""Libraries that only some users need, and that are imported on use."""

from importlib import import_module
from typing import Any


def geo_library(name: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f"{purpose} needs {name}, which is in the geo extra: pip install '.[geo]'."
        ) from None
