"""Predictions along a line, or as maps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import Given
from jaxspec.data.frames import is_geopandas
from jaxspec.data.grids import is_far
from jaxspec.data.labels import aligned
from jaxspec.data.table import Data
from jaxspec.data.targets import locations
from jaxspec.plot.style import draw_interval, label_axis, literal, panels
from jaxspec.process.prediction import Prediction
from jaxspec.space.neighbors import search_tree
from jaxspec.workflow.result import Fit

# More sites than this would hide the map.
_MAX_MARKED = 1500
# Just beyond the outer samples a skewed field can soar, and would take most of the colours.
_COLOURED_QUANTILES = 0.15, 0.85


def prediction(
    fit: Fit,
    x_new: Given,
    predicted: Prediction,
    *,
    variable: str | int | None = None,
    mark_far: bool = False,
) -> Figure:
    """The mean and sd of `predicted = fit.predict(x_new)`, with the data.

    A series gets a line and a 95% band. Otherwise there are two maps, on the first two coordinates.
    `variable` is the one that was predicted. `mark_far` pales the places with no data near them,
    and fits the range of colours to the samples' own places and most of the rest.
    """
    data = fit.data.alone(fit.data.variable(variable))
    x_new = locations(data, x_new)
    if predicted.mean.shape != (len(x_new),):
        raise ValueError(
            f"predicted must be of one field at the {len(x_new)} locations of x_new, "
            f"but has shape {predicted.mean.shape}."
        )
    if x_new.shape[1] == 1:
        return _series(data, x_new[:, 0], predicted)
    far = is_far(data, x_new) & mark_far
    x, x_new = np.unique(data.on_map(data.x), axis=0), data.on_map(x_new)
    width, height = np.ptp(np.vstack([x_new, x])[:, :2], axis=0)
    shape = 0.7 if data.aspect == "auto" else data.aspect * height / width
    figure, axes = panels(2, (5.4, 0.8 + 3.8 * np.clip(shape, 0.4, 1.4)))
    layers = [
        ("Predicted mean", predicted.mean, "viridis"),
        ("Predictive sd", predicted.sd, "magma"),
    ]
    if is_clipped := far.any() and not far.all():
        beside_sites = search_tree(x_new[~far]).query(x)[1]
    for ax, (title, values, colours) in zip(axes, layers, strict=True):
        image = paint(ax, x_new[:, :2], values, colours)
        if is_clipped:
            image.set_clim(_colour_range(values[~far], beside_sites))
        label = literal(data.value_name)
        figure.colorbar(image, label=label, extend="both" if is_clipped else "neither")
        if far.any():
            paint(ax, x_new[:, :2], np.where(far, 1, np.nan), ListedColormap([(1, 1, 1, 0.6)]))
            figure.supxlabel("Pale places are far from any sample.", fontsize="small")
        if len(x) <= _MAX_MARKED:
            ax.scatter(x[:, 0], x[:, 1], s=7, color="white", edgecolors="black", linewidths=0.3)
        label_axis(ax.xaxis, data, 0)
        label_axis(ax.yaxis, data, 1)
        ax.set(title=title, aspect=data.aspect)
    return figure


def areas(polygons: Given, values: Given, ax: Axes | None = None, **style: Any) -> Axes:
    """Colour each polygon of a GeoDataFrame by its value, on a map that is to scale.

    `values` has shape `(areas,)`; a Series is matched by its index. `style` goes to GeoPandas::

        js.plot.areas(districts, posterior.predict("cases", table).mean)
    """
    if not is_geopandas(polygons):
        raise TypeError(f"polygons must be a GeoDataFrame, not {type(polygons).__name__}.")
    values = as_floats("values", aligned(polygons, values=values)["values"])
    if values.shape != (len(polygons),):
        raise ValueError(
            f"values must have one number for each of the {len(polygons)} polygons, but has shape "
            f"{values.shape}."
        )
    style = {"legend": True, "edgecolor": "0.5", "linewidth": 0.3} | style
    return polygons.geometry.to_frame().plot(values, ax=ax or panels(1)[1][0], **style)


def _colour_range(values: np.ndarray, beside_sites: np.ndarray) -> tuple[float, float]:
    shown = np.append(values[beside_sites], np.quantile(values, _COLOURED_QUANTILES))
    return shown.min(), shown.max()


def _series(data: Data, x: np.ndarray, predicted: Prediction) -> Figure:
    figure, (ax,) = panels(1, (10.4, 3.8))
    order = np.argsort(x)
    lower, upper = predicted.interval(0.95)
    curves = (values[order] for values in (x, predicted.mean, lower, upper))
    draw_interval(ax, *curves, label="mean and 95% interval")
    if data.y.ndim == 1:
        size = np.clip(4e3 / len(data.x), 0.3, 8)
        ax.scatter(data.x[:, 0], data.y, s=size, color="black", label="data", zorder=3)
    label_axis(ax.xaxis, data, 0)
    ax.set_ylabel(literal(data.value_name))
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def paint(ax: Axes, points: np.ndarray, values: np.ndarray, colours: str | Colormap) -> Any:
    """Cells where the points fill much of a grid, and dots otherwise."""
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if min(len(across), len(up)) > 1 and len(points) <= len(across) * len(up) <= 5 * len(points):
        cells = np.full((len(up), len(across)), np.nan)
        cells[row, column] = values
        return ax.pcolormesh(across, up, cells, cmap=colours, shading="nearest", rasterized=True)
    size = np.clip(4e4 / len(points), 1, 40)
    return ax.scatter(
        points[:, 0], points[:, 1], c=values, s=size, cmap=colours, linewidths=0, rasterized=True
    )
