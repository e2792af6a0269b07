"""Empirical variograms with models over them, and how several variables vary together."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxspec.arrays.checks import check_parameter
from jaxspec.arrays.types import Indices, Locations, Vector
from jaxspec.data.table import Data
from jaxspec.geostat.empirical import Variogram, VariogramCloud, cross_variogram
from jaxspec.geostat.least_squares import VariogramFit, semivariance
from jaxspec.kernels.base import Kernel
from jaxspec.model.measurement import choose_observation
from jaxspec.observations import Bounded, Squash, Warp
from jaxspec.plot.style import draw_band, literal, panels
from jaxspec.posterior import curves
from jaxspec.space.locations import diameter
from jaxspec.workflow.result import Fit

_DRAWS, _MOST_SITES = 200, 8000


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
    ax.set_xlabel("frequency ω: coarse to fine")
    ax.set_ylabel(f"correlation with {literal(fit.data.value_name)}")
    ax.legend(frameon=False)
    return ax


def cross_variograms(fit: Fit, *, level: float = 0.95) -> Figure:
    """For y with each secondary variable: the empirical points, and the fit's band over them."""
    names, data = _names(fit), fit.data
    figure, axes = panels(len(names), (min(5.2, 12 / len(names)), 3.8))
    edges = np.linspace(0, diameter(data.sites) / 3, 16)
    h, x, y = np.linspace(0, edges[-1], 100), apart_in_time(data, data.sites), rough_values(fit)
    draws = fit.posterior.map_kernel(curves.cross_semivariances, h, num_draws=_DRAWS)
    for variable, (name, ax) in enumerate(zip(names, axes, strict=True), 1):
        other = rough_values(fit, variable)
        if len(rows := some_rows(y + other)) > 2:
            empirical = cross_variogram(x[rows], y[rows], other[rows], edges)
            points = empirical.distance, empirical.semivariance
            ax.scatter(*points, s=16, color="black", label="empirical")
        draw_band(ax, h, draws[..., 0, variable], level)
        ax.set(title=literal(f"{data.value_name} with {name}"), xlabel="distance h", ylabel="γ(h)")
    axes[0].legend(frameon=False)
    return figure


def rough_values(fit: Fit, variable: int = 0) -> np.ndarray:
    """Rough values of a variable's process, less its mean, with NaN in the rows that lack it."""
    data, spec, suffix = fit.data, fit.problem.spec, f"_of_{variable}" * bool(variable)
    typical = {name: values.mean((0, 1)) for name, values in fit.draws.items()}
    own = data.alone(variable) if variable else data
    if variable:
        spec = replace(spec, likelihood="gaussian", local_variance=False, bounds=None)
    outlier_noise = None if variable else fit.problem.estimates.outlier_noise
    observation, values = choose_observation(spec, own, outlier_noise)
    if isinstance(observation, Bounded):
        observation = observation.inner
    if isinstance(observation, Warp | Squash):
        sites = {k: f"transform_{k}{suffix}" for k in ("skew", "tails", "low_pad", "high_pad")}
        shape = {k: typical[site] for k, site in sites.items() if site in typical}
        values = replace(observation, **shape).backward(values)[0]
    residuals = values
    if data.secondary_names:
        residuals = np.full(len(data.x), np.nan)
        residuals[data.entries.rows[data.entries.variables == variable]] = values
    for k, name in enumerate(data.covariate_names if fit.problem.effects is not None else ()):
        at, mean = fit.effect(name).to_numpy().T[:2]
        at = range(len(mean)) if data.levels[k] else at.astype(float)
        residuals = residuals - np.interp(data.covariates[:, k], at, mean.astype(float))
    terms = fit.problem.design(data.x, data.covariates)
    return residuals - typical[f"intercept{suffix}"] - terms @ typical.get(f"slope{suffix}", [])


def apart_in_time(data: Data, x: Locations) -> Locations:
    """With a further coordinate that leaves only rows of one time within a diameter."""
    if data.time is None:
        return x
    return np.column_stack([x, 2 * diameter(x) * np.unique(data.time, return_inverse=True)[1]])


def some_rows(values: Vector) -> Indices:
    """Rows that have a value: as many as an empirical variogram needs, chosen at random."""
    return np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(values)))[:_MOST_SITES]
