"""Kriging one variable from several."""

import numpy as np

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import Given
from jaxspec.data.arguments import by_label
from jaxspec.data.frames import column_names
from jaxspec.geostat.kriging import krige
from jaxspec.kernels.base import Kernel
from jaxspec.process.prediction import Prediction
from jaxspec.space.locations import as_locations, check_same_space


@by_label
def cokrige(
    kernel: Kernel,
    x: Given,
    y: Given,
    x_new: Given,
    noise: Given = 0.0,
    *,
    variable: int | str = 0,
    include_noise: bool = True,
) -> Prediction:
    """Ordinary cokriging: `krige`, where each variable has an unknown constant mean of its own.

    Args:
        kernel: A `Coregional` kernel, or a sum of them.
        x: Locations, of shape `(n, d)` or `(n,)`.
        y: Shape `(n, V)`, with NaN for what was not measured.
        x_new: Targets, of shape `(m, d)` or `(m,)`.
        noise: The variance of independent errors: a scalar, or one for each variable.
        variable: The column of `y` to predict, by its position or its name.
        include_noise: Describe a new observation; if false, the field.

    >>> from jaxspec import Coregional, Exponential
    >>> kernel = Coregional(Exponential(1.0), [[1.0, 0.9], [0.9, 1.0]])
    >>> y = [[1.0, 5.0], [np.nan, 8.0], [1.0, 5.0]]
    >>> cokrige(kernel, [0.0, 1.0, 2.0], y, [1.0]).mean.round(2)
    array([3.7])
    """
    sites, targets, values = as_locations(x), as_locations(x_new, "x_new"), as_floats("y", y)
    check_same_space(sites.shape[-1], targets, "x_new")
    if values.ndim != 2 or len(values) != len(sites):
        raise ValueError(f"y must have shape ({len(sites)}, V), but has shape {values.shape}.")
    names, noise = column_names(y, "y", count := values.shape[1]), as_floats("noise", noise)
    if variable not in (*names, *range(count)) or noise.shape not in ((), (count,)):
        raise ValueError(f"variable must be one of {list(names)}, and noise one number or {count}.")
    if len(empty := np.flatnonzero(np.isnan(values).all(0))):
        raise ValueError(f"The variable {names[empty[0]]!r} has no values. Leave it out.")
    wanted = np.full(len(targets), names.index(variable) if isinstance(variable, str) else variable)
    rows, variables = np.nonzero(~np.isnan(values))
    noise, levels = np.broadcast_to(noise, count), np.eye(count)[:, 1:]
    return krige(
        kernel,
        np.column_stack([sites[rows], variables]),
        values[rows, variables],
        np.column_stack([targets, wanted]),
        noise[variables],
        levels[variables],
        levels[wanted],
        include_noise=include_noise,
        new_noise=noise[wanted],
    )._at(x_new)
