"""What each named term of a process does, and each covariate of a fit."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxspec.arrays.types import Given
from jaxspec.data import times
from jaxspec.kernels.graphs import Areal
from jaxspec.kernels.tables import Use
from jaxspec.plot.maps import areas
from jaxspec.plot.style import draw_interval, literal, panels, subject_of
from jaxspec.posterior.posterior import Posterior
from jaxspec.posterior.rows import Placed
from jaxspec.workflow.result import Fit

_MOST_POINTS, _SIDE, _MOST_NAMED = 1500, 40, 30
_ACROSS, _MOST_MARKS = 4, 500


def terms(
    posterior: Posterior, *, site: str | None = None, level: float = 0.9, polygons: Given = None
) -> Figure:
    """A panel for each term: a curve or the groups with their bands, or a map.

    On a map, hatching marks where the band includes zero. A term that multiplies `Linear` is drawn
    as its coefficient. Any further columns are held at a typical row. A `CAR` or a `BYM2` is drawn
    on its `polygons`, if they are given, with the labels as their index.
    """
    table, uses = posterior.table(site), posterior.terms(site)
    figure, axes = panels(len(uses))
    for ax, (name, own) in zip(axes, uses.items(), strict=True):
        plane, aspect = posterior.map_axes(site, name)
        graphs = [use.column for use in own if issubclass(use.kind, Areal) and polygons is not None]
        rows, shown = _rows(table, own, graphs[:1] or plane, polygons.index if graphs else None)
        predicted = posterior.predict(site, Placed(rows), term=name, num_draws=32, progress=False)
        curves = np.reshape([predicted.mean, *predicted.interval(level)], (3, -1, len(rows)))
        is_groups = any(use.kind.takes_labels and use.column in shown for use in own)
        if graphs:
            mean, low, high = curves[:, 0]
            areas(polygons, mean, ax, cmap="RdBu_r", vmin=-(most := abs(mean).max()), vmax=most)
            if (is_unsure := (low < 0) & (high > 0)).any():
                hatching = {"facecolor": "none", "edgecolor": "0.6", "hatch": "..", "linewidth": 0}
                polygons.geometry[is_unsure].plot(ax=ax, aspect=ax.get_aspect(), **hatching)
        elif len(shown) == 2 and not is_groups:
            _draw_map(ax, rows[shown], *curves[:, 0])
            ax.set_aspect(aspect)
        else:
            draw = _draw_groups if is_groups or not shown else _draw_curve
            for mean, low, high in curves.swapaxes(0, 1):
                draw(ax, rows[shown], mean, low, high)
        slopes = [use.column for use in own if use.kind.takes_slopes and use.column not in shown]
        ax.set_title(literal(f"{name}, per unit of {slopes[0]}" if slopes else name))
    return figure


def _rows(
    table: pd.DataFrame, uses: list[Use], mapped: list[str], levels: pd.Index | None
) -> tuple[pd.DataFrame, list[str]]:
    """Where to predict a term, and the columns that vary there. A map of areas has `levels`."""
    labels = [*dict.fromkeys(use.column for use in uses if use.kind.takes_labels)]
    slopes = [*dict.fromkeys(use.column for use in uses if use.kind.takes_slopes)]
    others = (use for use in uses if not use.kind.takes_labels and not use.kind.takes_slopes)
    smooth = [*dict.fromkeys(use.column for use in others)]
    if not (shown := mapped or smooth[:2] or labels or slopes[:1]):
        return table.iloc[:1], []
    if levels is not None:
        rows = levels.to_frame(False, shown[0])
    elif len(shown) == 2 and smooth:
        axes = [_spread(table[name], _SIDE) for name in shown]
        rows = pd.MultiIndex.from_product(axes, names=shown).to_frame(index=False)
    elif shown == labels:
        rows = table[shown].drop_duplicates().sort_values(shown)
    else:
        count = int(np.clip(table[shown[0]].nunique(), 200, _MOST_POINTS))
        rows = _spread(table[shown[0]], count).to_frame(False, shown[0])
    # Column by column, because a whole row would turn long integer labels into floats.
    held = {name: column.iloc[len(table) // 2] for name, column in table.items()}
    held |= {name: times.as_column(np.ones(1), times.kind_of(table[name]))[0] for name in slopes}
    return rows.assign(**{k: v for k, v in held.items() if k not in shown})[list(table)], shown


def _spread(column: pd.Series, count: int) -> pd.Index:
    return pd.Index(column.min() + (column.max() - column.min()) * np.linspace(0, 1, count))


def _draw_curve(ax: Axes, x: pd.DataFrame, mean: Any, low: Any, high: Any) -> None:
    draw_interval(ax, x.iloc[:, 0], mean, low, high)
    ax.set_xlabel(literal(str(x.columns[0])))


def _draw_groups(ax: Axes, x: pd.DataFrame, mean: Any, low: Any, high: Any) -> None:
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.errorbar(np.arange(len(x)), mean, [mean - low, high - mean], fmt="o", markersize=4)
    labels = [literal(", ".join(map(str, row))) for row in x.itertuples(index=False)]
    if len(x) <= _MOST_NAMED:
        ax.set_xticks(np.arange(len(labels)), labels, rotation=60, ha="right")
    ax.set_xlabel(literal(", ".join(map(str, x.columns))))


def _draw_map(ax: Axes, x: pd.DataFrame, mean: Any, low: Any, high: Any) -> None:
    east, north, mean, is_unsure = (
        np.reshape(v, (_SIDE, _SIDE)) for v in (*x.to_numpy().T, mean, (low < 0) & (high > 0))
    )
    most = np.abs(mean).max()
    mesh = ax.pcolormesh(east, north, mean, cmap="RdBu_r", vmin=-most, vmax=most, shading="gouraud")
    hatching = ax.contourf(east, north, 1.0 * is_unsure, [0.5, 1.5], colors="none", hatches=[".."])
    hatching.set_edgecolor("0.6")
    hatching.set_linewidth(0)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel=literal(str(x.columns[0])), ylabel=literal(str(x.columns[1])))


def effects(fit: Fit, *, level: float = 0.95) -> Figure:
    """A panel for each covariate, with its `Fit.effect` and band. Ticks mark the data."""
    data = fit.data
    if not (count := len(data.covariate_names)):
        raise ValueError("This fit has no covariates. Fit with covariates=.")
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = plt.figure(figsize=(1.2 + 2.6 * across, 0.3 + 2.4 * down), layout="constrained")
    axes = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for ax in axes[count:]:
        ax.remove()
    for k, (ax, name) in enumerate(zip(axes, data.covariate_names, strict=False)):
        table, draw = fit.effect(name, level=level), _draw_groups if data.levels[k] else _draw_curve
        draw(ax, table.iloc[:, :1], *table.iloc[:, 1:].to_numpy().T)
        if not data.levels[k]:
            marks = data.covariates[:: -(-len(data.x) // _MOST_MARKS), k]
            ax.axhline(0, color="0.7", linewidth=0.8)
            along_axis = ax.get_xaxis_transform()
            ax.plot(marks, 0 * marks + 0.02, "|", color="0.4", alpha=0.5, transform=along_axis)
            ax.locator_params("x", nbins=4)
    figure.supylabel(f"effect on {subject_of(fit)}", fontsize="medium")
    return figure
