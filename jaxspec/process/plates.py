"""Refusing a plate over a process's own locations, which NumPyro would multiply the density by."""

import numpyro
from numpyro import primitives


def active_plate_sizes() -> tuple[int, ...]:
    stack = getattr(primitives, "_PYRO_STACK", ())
    return tuple(handler.size for handler in stack if isinstance(handler, numpyro.plate))


def check_plates(batch_shape: tuple[int, ...], varied: tuple[int, ...], n: int) -> None:
    """`varied` is the batch shape that the values and the parameters have between them."""
    varied = (1,) * (len(batch_shape) - len(varied)) + varied
    if any(size == n > own for size, own in zip(batch_shape[::-1], varied[::-1], strict=False)):
        raise ValueError(
            "This GaussianProcess is inside a plate over its own locations, which would count "
            "the data once for each of them. It is one joint distribution: remove the plate."
        )
