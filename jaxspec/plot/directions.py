"""How a covariance changes with direction, and from place to place."""

from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from jaxspec.arrays.types import Given
from jaxspec.data.targets import locations
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.model.geometry import frame_of
from jaxspec.plot.style import literal, panels
from jaxspec.posterior import curves
from jaxspec.priors.nonstationary import knot_rows
from jaxspec.space.locations import as_locations, diameter, median_spacing
from jaxspec.space.sphere import east_and_north
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.workflow.result import Fit

_NODES, _DRAWS = 100, 32
_NUM_ELLIPSES, _NUM_ON_A_LINE = 50, 200


def plane(fit: Fit, max_distance: float | None = None) -> Figure:
    """The posterior mean covariance at each lag, over the first two coordinates.

    For `anisotropic="spectral"` it adds the spectrum over the frequency plane. The radius there is
    log ω, and the colour is the density over its geometric mean at that ω.
    """
    spec, data = fit.problem.spec, fit.data
    if data.x.shape[1] < 2 or spec.nonstationary:
        raise ValueError("A covariance map needs a stationary fit in two or three dimensions.")
    directions, at_draws = frame_of(data)[:2], partial(fit.posterior.map_kernel, num_draws=_DRAWS)
    figure, axes = panels(1 + (spec.anisotropic == "spectral"), (5.4, 4.4))
    steps = np.linspace(-1, 1, _NODES) * (max_distance or diameter(data.sites) / 6)
    lags = np.stack(np.meshgrid(steps, steps), -1) @ directions
    values = at_draws(curves.covariance_at_lags, lags, data.points.shape[1]).mean((0, 1))
    figure.colorbar(axes[0].contourf(steps, steps, values, 14), label="covariance")
    axes[0].set(
        title="Covariance at each lag", xlabel="first coordinate", ylabel="second", aspect=1
    )
    if len(axes) == 1:
        return figure
    basis, turn = SplineBasis(*spec.knots), np.linspace(0, 2 * np.pi, _NODES)
    radius = np.linspace(0, basis.upper - basis.lower, _NODES)[:, None]
    circle = np.stack([np.cos(turn), np.sin(turn)], -1)
    waves = np.exp(basis.lower + radius)[..., None] * circle @ directions
    logs = np.log10(at_draws(curves.density, waves)).mean((0, 1))
    logs -= logs.mean(1, keepdims=True)
    levels = np.linspace(-1, 1, 15) * np.abs(logs).max()
    painted = axes[1].contourf(
        radius * circle[:, 0], radius * circle[:, 1], logs, levels, cmap="RdBu_r"
    )
    figure.colorbar(painted, label="log₁₀ of the excess over all directions", format="%.2f")
    axes[1].set(
        title="Spectrum: coarse at the centre, fine at the rim", aspect=1, xticks=[], yticks=[]
    )
    return figure


def ellipses(model: Fit | Nonstationary, x: Given = None, ax: Axes | None = None) -> Axes:
    """Contours of the local correlation around locations `x`, coloured by the local sd.

    Their sizes are right relative to each other. A `Fit` is drawn at its posterior mean, by
    default at some of its own locations. A line gets curves, and space its first two coordinates.
    """
    names: tuple[str, ...] = ("x1", "x2")
    lonlat = False
    if isinstance(model, Fit):
        data = model.data
        count = _NUM_ON_A_LINE if data.x.shape[1] == 1 else _NUM_ELLIPSES
        x = data.x[knot_rows(data.sites, count)] if x is None else locations(data, x)
        matrices, sds = model.local_kernels(x)
        matrices, sds = _log_mean(matrices), np.exp(np.log(sds).mean((0, 1)))
        names, lonlat = data.coordinate_names, data.lonlat
    elif isinstance(model, Nonstationary) and x is not None:
        x = as_locations(x)
        with jax.enable_x64(True):
            matrices = np.broadcast_to(model.matrices(x), (*x.shape, x.shape[1]))
            sds = np.sqrt(model.diagonal(x))
    else:
        raise TypeError("Give a Fit, or a Nonstationary kernel and locations x.")

    ax = ax or panels(1, (7.0, 4.8))[1][0]
    ax.set_xlabel(literal(names[0]))
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0])
        for label, values in {"range": np.sqrt(matrices.ravel()), "sd": sds}.items():
            ax.semilogy(x[order], values[order] / np.exp(np.log(values).mean()), label=label)
        ax.set(title="Local range and sd", ylabel="relative to a typical place")
        ax.legend(frameon=False)
        return ax
    aspect = 1.0
    if lonlat:
        shrink = np.maximum(np.cos(np.radians(x[:, 1:])), 0.05)
        east, north = east_and_north(data.place(x))
        to_map = np.stack([east / shrink, north], axis=1)
        matrices, x, aspect = to_map @ matrices @ to_map.mT, data.on_map(x), data.aspect
    turn = np.linspace(0, 2 * np.pi, 48)
    outlines = (np.linalg.cholesky(matrices[:, :2, :2]) @ [np.cos(turn), np.sin(turn)]).mT
    outlines *= 0.45 * median_spacing(x[:, :2]) / np.median(np.linalg.norm(outlines, axis=-1))
    shapes = PolyCollection(
        list(x[:, None, :2] + outlines), array=sds, edgecolors="0.2", alpha=0.85
    )
    ax.add_collection(shapes)
    ax.autoscale_view()
    ax.figure.colorbar(shapes, label="local sd")
    ax.set(title="Local range and direction", ylabel=literal(names[1]), aspect=aspect)
    return ax


def _log_mean(matrices: np.ndarray) -> np.ndarray:
    """The mean over chains and draws, taken in the matrices' logarithms."""

    def apply(function: Any, matrices: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * function(values)[..., None, :]) @ vectors.mT

    return apply(np.exp, apply(np.log, matrices).mean((0, 1)))
