"""The covariance and the spectrum in every direction."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from jaxspec.model.geometry import frame_of
from jaxspec.plot.style import panels
from jaxspec.posterior import curves
from jaxspec.space.locations import diameter
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.workflow.result import Fit

_NODES, _DRAWS = 100, 32


def plane(fit: Fit, max_distance: float | None = None) -> Figure:
    """The posterior mean covariance at each lag, over the first two coordinates.

    For `anisotropic="spectral"` it adds the spectrum over the frequency plane. The radius there is
    log ω, and the colour is the density over its geometric mean at that ω.
    """
    spec, data = fit.problem.spec, fit.data
    if data.x.shape[1] < 2 or spec.nonstationary:
        raise ValueError("A covariance map needs a stationary fit in two or three dimensions.")
    frame, at_draws = frame_of(data)[:2], partial(fit.posterior.map_kernel, num_draws=_DRAWS)
    figure, axes = panels(1 + (spec.anisotropic == "spectral"), (5.4, 4.4))
    steps = np.linspace(-1, 1, _NODES) * (max_distance or diameter(data.sites) / 6)
    lags = np.stack(np.meshgrid(steps, steps), -1) @ frame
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
    waves = np.exp(basis.lower + radius)[..., None] * circle @ frame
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
