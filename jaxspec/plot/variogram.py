"""An empirical variogram, with a model over it."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxspec.arrays.checks import check_parameter
from jaxspec.geostat.empirical import Variogram, VariogramCloud
from jaxspec.geostat.least_squares import VariogramFit, semivariance
from jaxspec.kernels.base import Kernel
from jaxspec.plot.style import draw_band, panels
from jaxspec.workflow.result import Fit


def variogram(
    empirical: Variogram | VariogramCloud,
    model: Kernel | VariogramFit | Fit | None = None,
    ax: Axes | None = None,
    *,
    noise: float | None = None,
    level: float = 0.95,
    **style: Any,
) -> Axes:
    """The empirical points, larger where a bin has more pairs, and the model's noise + γ(h).

    A `Fit` is drawn as its posterior median and credible band. A bare kernel takes its nugget from
    `noise`. `style` goes to `Axes.scatter`, and the model takes the points' colour.
    """
    if not isinstance(model, Kernel | VariogramFit | Fit | None):
        raise TypeError(f"model must be a kernel, VariogramFit or Fit, not {type(model).__name__}.")
    if noise is not None and not isinstance(model, Kernel):
        raise ValueError("noise goes with a bare kernel: a fit has its own.")
    ax = ax or panels(1)[1][0]
    if isinstance(empirical, Variogram):
        shown, direction = empirical.counts > 0, empirical.direction
        marks: dict[str, Any] = {"s": 8 + 40 * empirical.counts[shown] / empirical.counts.max()}
    else:
        shown, direction = np.full(len(empirical.distance), True), None
        marks = {"s": 3, "alpha": 0.3, "linewidths": 0, "rasterized": True}
    points = ax.scatter(empirical.distance[shown], empirical.semivariance[shown], **marks | style)

    h = np.linspace(0, 1.03 * empirical.distance.max(initial=0), 200)
    line: dict[str, Any] = {"color": tuple(np.ravel(points.get_facecolor())[:3]) or "black"}
    if isinstance(model, VariogramFit):
        noise, model = model.noise, model.kernel
    if isinstance(model, Kernel):
        check_parameter("noise", noise or 0.0, allow_zero=True)
        with jax.enable_x64(True):
            ax.plot(h, (noise or 0.0) + np.asarray(semivariance(model, h, direction)), **line)
    elif isinstance(model, Fit):
        covariance, known = model.covariance(h, direction=direction), model.data.known_noise
        nugget = model.draws["noise"] + (0.0 if known is None else known.mean())
        draws = nugget[..., None] + covariance[..., :1] - covariance
        draw_band(ax, h, draws, level, **line)

    # Both axes start at zero, yet still grow if more is drawn on them.
    ax.update_datalim([(0, 0)])
    points.sticky_edges.x.append(0)  # type: ignore[union-attr]
    points.sticky_edges.y.append(0)  # type: ignore[union-attr]
    ax.autoscale_view()
    ax.set(title="Variogram", xlabel="distance h", ylabel="semivariance γ(h)")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
