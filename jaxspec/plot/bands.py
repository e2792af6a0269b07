"""The spectrum and the covariance, with credible bands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxspec.arrays.types import Given
from jaxspec.model.geometry import mean_axes
from jaxspec.plot.style import draw_band, panels, subject_of
from jaxspec.posterior.posterior import Posterior
from jaxspec.space.locations import diameter
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.workflow.result import Fit

# A smooth kernel's spectrum falls without end, so the axis stops this far below its top.
_SPECTRUM_DEPTH = 1e-12


def spectrum(
    fit: Fit | Posterior,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    site: str | None = None,
    term: str | None = None,
    **style: Any,
) -> Axes:
    """`fit.spectrum` over the frequencies that the data resolve. `style` goes to `Axes.plot`.

    For a posterior with several processes, name the `site`. Under a plate, each member gets a band.
    """
    omega, power = _resolved_spectrum(fit, site, term)
    return _draw_spectrum(ax or panels(1)[1][0], omega, power, level, **style)


def _locations(fit: Fit | Posterior, site: str | None, term: str | None) -> np.ndarray:
    return fit.data.sites if isinstance(fit, Fit) else fit.locations(site, term)


def _resolved_spectrum(
    fit: Fit | Posterior, site: str | None, term: str | None
) -> tuple[np.ndarray, np.ndarray]:
    resolved = SplineBasis.from_locations(_locations(fit, site, term))
    omega = np.exp(np.linspace(resolved.lower, resolved.upper, 200))
    return omega, (fit.posterior if isinstance(fit, Fit) else fit).spectrum(omega, site, term=term)


def _draw_bands(ax: Axes, x: np.ndarray, draws: np.ndarray, level: float, **style: Any) -> None:
    """One for each member of a plate."""
    for index in np.ndindex(draws.shape[2:-1]):
        label = {"label": f"{style.get('label', 'member')} {list(index)}"} if index else {}
        draw_band(ax, x, draws[:, :, *index], level, **style | label)


def _draw_spectrum(
    ax: Axes, omega: np.ndarray, power: np.ndarray, level: float = 0.95, **style: Any
) -> Axes:
    floor = _SPECTRUM_DEPTH * power.max()
    _draw_bands(ax, omega, np.maximum(power, floor / 10), level, **style)
    ax.set(xscale="log", yscale="log", title="Spectrum", ylabel="variance per unit of log ω")
    if ax.get_ylim()[0] < floor:
        ax.set_ylim(bottom=floor)
    ax.set_xlabel("frequency ω (radians per unit of distance)")
    ax.legend(frameon=False)
    return ax


def covariance(
    fit: Fit | Posterior,
    ax: Axes | None = None,
    *,
    max_distance: float | None = None,
    direction: Given = None,
    level: float = 0.95,
    site: str | None = None,
    term: str | None = None,
    **style: Any,
) -> Axes:
    """`fit.covariance`, by default up to half the data's diameter. `style` goes to `Axes.plot`.

    Unless given a `direction`, an anisotropic fit is drawn along its longest and shortest axes.
    """
    ax = ax or panels(1)[1][0]
    h = np.linspace(0, max_distance or diameter(_locations(fit, site, term)) / 2, 300)
    ax.axhline(0, color="0.7", linewidth=0.8)
    directions, unit, subject = {"": direction}, "", ""
    if isinstance(fit, Fit):
        unit, subject = " (km)" * fit.data.lonlat, f" of {subject_of(fit)}"
        if direction is None and "anisotropy" in fit.draws and not fit.problem.spec.nonstationary:
            axes = mean_axes(fit.draws["anisotropy"], fit.data.x.shape[1])
            directions = {"longest axis": axes[:, 0], "shortest axis": axes[:, -1]}
    chosen: dict[str, Any] = {} if isinstance(fit, Fit) else {"site": site, "term": term}
    for (name, along), dashes in zip(directions.items(), ["-", "--"], strict=False):
        label = ", ".join(filter(None, [style.get("label"), name]))
        marks = {"label": label, "linestyle": dashes} if name else {}
        _draw_bands(ax, h, fit.covariance(h, direction=along, **chosen), level, **style | marks)
    ax.set(title="Covariance", xlabel=f"distance h{unit}", ylabel=f"C(h){subject}")
    ax.legend(frameon=False)
    return ax


def overview(fit: Fit | Posterior, *, site: str | None = None, term: str | None = None) -> Figure:
    """The spectrum, if the kernel has one, and the covariance, side by side."""
    try:
        omega, power = _resolved_spectrum(fit, site, term)
    except NotImplementedError:
        figure, (right,) = panels(1)
    else:
        figure, (left, right) = panels(2)
        _draw_spectrum(left, omega, power)
    covariance(fit, right, site=site, term=term)
    return figure
