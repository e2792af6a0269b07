"""The spectrum and the covariance, with credible bands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxspec.model.geometry.stretch import mean_axes
from jaxspec.numerics.locations import diameter
from jaxspec.numerics.types import Given
from jaxspec.plot.style import draw_band, literal, panels
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.workflow.result import Fit

# A smooth kernel's spectrum falls without end, so the axis stops this far below its top.
_SPECTRUM_DEPTH = 1e-12


def spectrum(fit: Fit, ax: Axes | None = None, *, level: float = 0.95, **style: Any) -> Axes:
    """`fit.spectrum` over the frequencies that the data resolve. `style` goes to `Axes.plot`."""
    omega, power = _resolved_spectrum(fit)
    return _draw_spectrum(ax or panels(1)[1][0], omega, power, level, **style)


def _resolved_spectrum(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    resolved = SplineBasis.from_locations(fit.data.sites)
    omega = np.exp(np.linspace(resolved.lower, resolved.upper, 200))
    return omega, fit.spectrum(omega)


def _draw_spectrum(
    ax: Axes, omega: np.ndarray, power: np.ndarray, level: float = 0.95, **style: Any
) -> Axes:
    floor = _SPECTRUM_DEPTH * power.max()
    draw_band(ax, omega, np.maximum(power, floor / 10), level, **style)
    ax.set(xscale="log", yscale="log", title="Spectrum", ylabel="variance per unit of log ω")
    if ax.get_ylim()[0] < floor:
        ax.set_ylim(bottom=floor)
    ax.set_xlabel("frequency ω (radians per unit of distance)")
    ax.legend(frameon=False)
    return ax


def covariance(
    fit: Fit,
    ax: Axes | None = None,
    *,
    max_distance: float | None = None,
    direction: Given = None,
    level: float = 0.95,
    **style: Any,
) -> Axes:
    """`fit.covariance`, by default up to half the data's diameter. `style` goes to `Axes.plot`.

    Unless given a `direction`, an anisotropic fit is drawn along its longest and shortest axes.
    """
    ax = ax or panels(1)[1][0]
    h = np.linspace(0, max_distance or diameter(fit.data.sites) / 2, 300)
    ax.axhline(0, color="0.7", linewidth=0.8)
    directions = {"": direction}
    if direction is None and "anisotropy" in fit.draws and "local_size_tau" not in fit.draws:
        axes = mean_axes(fit.draws["anisotropy"], fit.data.x.shape[1])
        directions = {"longest axis": axes[:, 0], "shortest axis": axes[:, -1]}
    for (name, along), dashes in zip(directions.items(), ["-", "--"], strict=False):
        label = ", ".join(filter(None, [style.get("label"), name]))
        marks = {"label": label, "linestyle": dashes} if name else {}
        draw_band(ax, h, fit.covariance(h, direction=along), level, **style | marks)
    subject = ("log " if fit.log else "") + literal(fit.data.value_name)
    if fit._specification.transform == "auto" or fit._specification.likelihood not in (
        "gaussian",
        "robust",
    ):
        subject = f"the field behind {subject}"
    ax.set(
        title="Covariance",
        xlabel="distance h" + " (km)" * fit.data.lonlat,
        ylabel=f"C(h) of {subject}",
    )
    ax.legend(frameon=False)
    return ax


def overview(fit: Fit) -> Figure:
    """The spectrum, if the kernel has one, and the covariance, side by side."""
    try:
        omega, power = _resolved_spectrum(fit)
    except NotImplementedError:
        figure, (right,) = panels(1)
    else:
        figure, (left, right) = panels(2)
        _draw_spectrum(left, omega, power)
    covariance(fit, right)
    return figure
