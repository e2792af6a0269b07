"""How y and the secondary variables vary together."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxspec.geostat.empirical import cross_variogram
from jaxspec.plot.residuals import apart_in_time, rough_values
from jaxspec.plot.style import draw_band, literal, panels
from jaxspec.posterior import curves
from jaxspec.space.locations import diameter
from jaxspec.workflow.result import Fit

_DRAWS, _MOST_SITES = 200, 8000


def _names(fit: Fit) -> tuple[str, ...]:
    if not fit.data.secondary_names:
        raise ValueError("This fit has one variable. Fit with secondary=.")
    return fit.data.secondary_names


def coherence(fit: Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """`fit.coherence` with each secondary variable, over the frequencies that the data resolve."""
    names, ax = _names(fit), ax or panels(1)[1][0]
    omega = np.exp(np.linspace(*fit.problem.spec.knots[:2], 100))
    ax.axhline(0, color="0.7", linewidth=0.8)
    for name in names:
        draw_band(ax, omega, fit.coherence(omega, name), level, label=literal(name))
    ax.set(xscale="log", ylim=(-1.03, 1.03), title="Coherence")
    ax.set(
        xlabel="frequency ω: coarse to fine",
        ylabel=f"correlation with {literal(fit.data.value_name)}",
    )
    ax.legend(frameon=False)
    return ax


def cross_variograms(fit: Fit, *, level: float = 0.95) -> Figure:
    """For y with each secondary variable: the empirical points, and the fit's band over them."""
    names, data = _names(fit), fit.data
    figure, axes = panels(len(names), (min(5.2, 12 / len(names)), 3.8))
    edges = np.linspace(0, diameter(data.sites) / 3, 16)
    h, x, y = np.linspace(0, edges[-1], 100), apart_in_time(data, data.sites), rough_values(fit)
    found = fit.posterior.map_kernel(curves.cross_semivariances, h, num_draws=_DRAWS)
    for variable, (name, ax) in enumerate(zip(names, axes, strict=True), 1):
        other = rough_values(fit, variable)
        rows = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(y + other)))[
            :_MOST_SITES
        ]
        if len(rows) > 2:
            empirical = cross_variogram(x[rows], y[rows], other[rows], edges)
            ax.scatter(
                empirical.distance, empirical.semivariance, s=16, color="black", label="empirical"
            )
        draw_band(ax, h, found[..., 0, variable], level)
        ax.set(title=literal(f"{data.value_name} with {name}"), xlabel="distance h", ylabel="γ(h)")
    axes[0].legend(frameon=False)
    return figure
