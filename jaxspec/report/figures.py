"""The figures of a report. Of replicated fields they show the first."""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxspec import plot
from jaxspec.arrays.types import Records
from jaxspec.data.grids import regular_axes
from jaxspec.data.table import Data
from jaxspec.data.times import as_column, as_words
from jaxspec.geostat.empirical import variogram
from jaxspec.model.geometry import metric_at
from jaxspec.plot.maps import paint
from jaxspec.plot.style import label_axis, literal, panels
from jaxspec.plot.variograms import apart_in_time, rough_values, some_rows
from jaxspec.space.locations import diameter
from jaxspec.workflow.explanation import coverage
from jaxspec.workflow.result import Fit

_MAX_TRACES = 4


def data_map(data: Data) -> Figure:
    y = np.atleast_2d(data.y)[0]
    x, y = data.on_map(data.x)[~np.isnan(y)], y[~np.isnan(y)]
    if x.shape[1] == 1:
        figure, (ax,) = panels(1, (10.4, 3.4))
        ax.scatter(x[:, 0], y, s=np.clip(4e3 / len(x), 0.5, 10), color="black", linewidths=0)
        label_axis(ax.xaxis, data, 0)
        ax.set_ylabel(literal(data.value_name))
        return figure
    figure, (ax, other) = panels(2, (5.2, 4.2))
    for view, up in [(ax, 1), (other, 2)][: x.shape[1] - 1]:
        figure.colorbar(paint(view, x[:, [0, up]], y, "viridis"), label=literal(data.value_name))
        label_axis(view.xaxis, data, 0)
        label_axis(view.yaxis, data, up)
    ax.set_aspect(data.aspect)
    if x.shape[1] == 2:
        other.hist(y, bins=30)
        other.set(xlabel=literal(data.value_name), ylabel="count")
    return figure


def variogram_check(fit: Fit) -> Figure:
    values = np.atleast_2d(rough_values(fit))[0]
    rows, x = some_rows(values), fit.data.sites
    if "anisotropy" in fit.draws:
        x = x @ metric_at({"anisotropy": fit.draws["anisotropy"].mean((0, 1))}, fit.data)
    figure, axes = panels(2)
    shares = {"To half the diameter": 0.5, "Short distances": 0.1}
    for ax, (title, share) in zip(axes, shares.items(), strict=True):
        # A series can resolve cycles, which wide bins would blur.
        bins = 12 if share < 0.2 else 25
        bins = max(bins, int(min(share * len(rows) / 2, 150))) if x.shape[1] == 1 else bins
        edges = np.linspace(0, share * diameter(x), bins + 1)
        empirical = variogram(apart_in_time(fit.data, x)[rows], values[rows], edges)
        if empirical.counts.any():
            plot.variogram(empirical, fit, ax, label="empirical")
        ax.set_title(title)
    return figure


def prediction_map(fit: Fit) -> tuple[Figure, str]:
    """The field on a grid over the first two coordinates, and what was held fixed for it."""
    data, held = fit.data, []
    x = data.on_map(data.x)
    axes = regular_axes(x[:, :2], None, None) + list(np.median(x[:, 2:], axis=0)[:, None])
    for name, axis in zip(data.coordinate_names[2:], axes[2:], strict=True):
        held.append(f"{name} = {axis[0]:.5g}")
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    if data.lonlat:
        grid = grid[np.abs(grid[:, 1]) <= 90]
    columns = map(as_column, grid.T, data.axis_kinds)
    grid = pd.DataFrame(dict(zip(data.coordinate_names, columns, strict=True)))
    typical = {}
    for k, values in enumerate(data.covariates.T):
        column = data.fitted_covariates.column(k)
        if column.levels:
            typical[column.name] = shown = column.levels[np.bincount(values.astype(int)).argmax()]
        else:
            typical[column.name] = as_column(values.mean(keepdims=True), column.kind)[0]
            (shown,) = as_words([values.mean()], column.kind)
        held.append(f"{column.name} = {shown}")
    covariates = pd.DataFrame(typical, range(len(grid)))
    time = None
    if data.time is not None:
        time = as_column(data.time.max(keepdims=True), data.time_kind)
        held.append(f"{data.time_name} = {time[0]}")
    predicted = fit.predict(grid, covariates, new_time=time, include_noise=False, progress=False)
    if data.y.ndim > 1:
        predicted = jax.tree.map(lambda values: values[:, 0], predicted)
    return plot.prediction(fit, grid, predicted, mark_far=True), ", ".join(held)


def calibration(ranks: np.ndarray) -> Figure:
    figure, (left, right) = panels(2, (5.2, 3.4))
    left.hist(ranks, bins=10 if len(ranks) < 500 else 20, range=(0, 1), density=True)
    left.axhline(1, color="black", linestyle="--")
    left.set(xlabel="leave-one-out rank", ylabel="density", title="Flat if calibrated")
    levels = np.linspace(0, 1, 101)
    spread = 1.96 * np.sqrt(levels * (1 - levels) / len(ranks))
    right.fill_between(levels, levels - spread, levels + spread, color="0.85", label="by chance")
    right.plot(levels, [coverage(ranks, level) for level in levels], label="observed")
    right.set(xlabel="level of the interval", ylabel="share of values inside", title="Coverage")
    right.legend(frameon=False)
    return figure


def traces(draws: Records) -> Figure:
    names = [name for name, values in sorted(draws.items()) if values.ndim == 2][-_MAX_TRACES:]
    figure, axes = panels(len(names), (10.4 / len(names), 2.4))
    for ax, name in zip(axes, names, strict=True):
        ax.plot(draws[name].T, linewidth=0.5, alpha=0.8)
        ax.set(title=name, xlabel="draw")
    return figure
