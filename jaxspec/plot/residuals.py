"""Quantile residuals (Dunn and Smyth, 1996), of each value when it is left out."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special, stats

from jaxspec.plot.style import literal
from jaxspec.posterior.posterior import Posterior
from jaxspec.workflow.result import Fit

_ACROSS, _MOST_COLUMNS, _BINS, _MOST_NAMED = 3, 7, 12, 30
# Beyond this, a rank is lost in the error of its integral.
_LEAST_RANK = 1e-7


def residuals(fit: Fit | Posterior, *, site: str | None = None, ranks: Any = None) -> Figure:
    """Φ⁻¹ of each value's `ranks`: against normal quantiles, on a map, and along each column.

    Under the right model they are standard normal, whatever the likelihood: a count or a zero gets
    a random place within its own probability. Along a column, the marks are averages with 95%
    bars, and should stay near zero. For a posterior with several observed sites, name the `site`.
    Give `ranks` if you have them already, since they can take long.

    Under a likelihood function of your own, a rank is among simulated replicates.
    """
    if ranks is None:
        ranks = fit.ranks() if isinstance(fit, Fit) else fit.ranks(site)
    scores = special.ndtri(np.clip(ranks, _LEAST_RANK, 1 - _LEAST_RANK))
    table, plane, aspect = _places(fit, site, np.shape(ranks))
    is_known = np.isfinite(scores := scores.ravel())
    scores, table = scores[is_known], table[is_known]
    others = [name for name in table if name not in plane][:_MOST_COLUMNS]
    count = 1 + bool(plane) + len(others)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    figure = plt.figure(figsize=(4.0 * across, 3.5 * down), layout="constrained")
    axes = (figure.add_subplot(down, across, k + 1) for k in range(count))
    size = np.clip(4e3 / len(scores), 1, 20)
    _draw_quantiles(next(axes), scores, size)
    if plane:
        colours: Any = {"c": scores, "cmap": "RdBu_r", "vmin": -3, "vmax": 3, "s": 1.5 * size}
        dots = (ax := next(axes)).scatter(*table[plane].to_numpy().T, **colours)
        figure.colorbar(dots, label="residual", extend="both")
        ax.set(xlabel=literal(str(plane[0])), ylabel=literal(str(plane[1])), aspect=aspect)
        ax.locator_params(nbins=4)
    for ax, name in zip(axes, others, strict=True):
        _draw_along(ax, table[name], scores, size)
    return figure


def _places(fit: Fit | Posterior, site: str | None, shape: tuple) -> tuple[pd.DataFrame, list, Any]:
    """A row for each rank; the two columns of a map, if there are any; and its aspect."""
    if isinstance(fit, Fit):
        data = fit.data
        table = pd.DataFrame(data.on_map(data.x), columns=data.coordinate_names)
        plane = list(table)[:2] if table.shape[1] > 1 else []
        return table.iloc[np.nonzero(data.observed)[-1]], plane, data.aspect
    # Data that are not a process themselves may measure the only one, place by place.
    site = site or fit.observed[0]
    own = [site] if site in fit.processes else [k for k in fit.processes if k not in fit.observed]
    if len(own) != 1 or len(table := fit.table(own[0])) not in (shape[-1], np.prod(shape)):
        return pd.DataFrame(index=range(np.prod(shape, dtype=int))), [], "auto"
    return table.iloc[np.arange(np.prod(shape)) % len(table)], *fit.map_axes(own[0])


def _draw_quantiles(ax: Axes, scores: np.ndarray, size: float) -> None:
    order = np.arange(1, len(scores) + 1)
    expected = special.ndtri((order - 0.5) / len(order))
    band = special.ndtri(stats.beta.ppf([[0.025], [0.975]], order, order[::-1]))
    ax.fill_between(expected, *band, color="0.85", label="95% by chance")
    ax.scatter(expected, np.sort(scores), s=size, linewidths=0)
    ax.set(xlabel="normal quantile", ylabel="residual")
    ax.legend(frameon=False)


def _draw_along(ax: Axes, column: pd.Series, scores: np.ndarray, size: float) -> None:
    codes, levels = column.factorize(sort=True)
    is_labels = column.dtype.kind not in "iufM"
    x = (
        codes
        if is_labels
        else column.to_numpy("datetime64[us]" if column.dtype.kind == "M" else float)
    )
    bins = codes if is_labels or len(levels) <= _BINS else codes * _BINS // len(levels)
    groups = pd.DataFrame({"x": x, "score": scores}).groupby(bins)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.scatter(x, scores, s=size, color="0.7", linewidths=0)
    ax.errorbar(groups["x"].mean(), groups["score"].mean(), 1.96 / groups.size() ** 0.5, fmt="o")
    if is_labels and len(levels) <= _MOST_NAMED:
        ax.set_xticks(
            range(len(levels)), [literal(str(k)) for k in levels], rotation=60, ha="right"
        )
    elif column.dtype.kind in "iuf":
        # Years have long labels, and no halves.
        ax.locator_params("x", nbins=5, integer=bool(np.all(x % 1 == 0)))
    ax.set(xlabel=literal(str(column.name)), ylabel="residual")
