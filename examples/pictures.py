"""Draw the manual's illustrations into docs/figures/. Those of results come from benchmarks/."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro
from matplotlib.figure import Figure

import jaxspec as js

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
SIDE = 48
NODES = np.indices((SIDE, SIDE)).reshape(2, -1).T[:, ::-1] / SIDE


def field(kernel: js.Kernel) -> np.ndarray:
    return js.simulate(kernel, NODES)[0]


def spectra() -> Figure:
    """Two spectra, with the covariance of each and a field that has it."""
    basis = js.SplineBasis(0.0, 5.5, 20)
    matern = 2 * basis.knots - 2.5 * np.log(10**2 + np.exp(2 * basis.knots))
    peak = 4.5 * np.exp(-(((basis.knots - 3.6) / 0.25) ** 2) / 2)
    omega, h = np.geomspace(1, 240, 300), np.linspace(0, 0.5, 300)
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
    shapes = {"A Matérn": matern, "With a peak": matern + peak}
    for ax, (name, coefficients) in zip(axes[2:], shapes.items(), strict=True):
        kernel = js.SpectralKernel(js.SplineSpectrum(basis, coefficients), dim=2)
        axes[0].loglog(omega, kernel.power(omega, 2))
        axes[1].plot(h, kernel.covariance(h), label=name)
        ax.imshow(field(kernel).reshape(SIDE, SIDE))
        ax.set(title=name, xticks=[], yticks=[])
    axes[0].set(title="Spectrum", xlabel="frequency ω")
    axes[1].set(title="Covariance", xlabel="distance h")
    axes[1].legend(frameon=False)
    return figure


def ingredients() -> Figure:
    """One field, with each thing that `auto_fit` looks for."""
    kernel, (east, north) = js.Matern(1.0, 0.15), NODES.T
    plain, fine = field(kernel), field(js.Matern(0.5, 0.04))
    fields = {
        "Wild values": plain + 7 * (np.random.default_rng(1).random(len(plain)) < 0.004),
        "A slope": plain + 7 * east,
        "A direction": field(js.Anisotropic(js.Matern(1.0, 0.4), angle=0.6, ratio=0.2)),
        "Skew": np.exp(0.7 * plain),
        "Rough and calm": plain / 2 + 2 * east**3 * fine,
        "Stripes": plain + np.sin(45 * north),
    }
    figure, axes = plt.subplots(1, 6, figsize=(10, 2), layout="constrained")
    for ax, (name, values) in zip(axes, fields.items(), strict=True):
        ax.imshow(values.reshape(SIDE, SIDE), origin="lower")
        ax.set(title=name, xticks=[], yticks=[])
    return figure


def main() -> None:
    numpyro.enable_x64()
    heights = js.datasets.terrain()
    x, y = heights[["x", "y"]], heights["elevation"]
    fit, empirical = js.auto_fit(x, y), js.variogram(x, y)
    model = js.fit_variogram(js.Spherical(length_scale=3.0), empirical)
    figures = {
        "overview": js.plot.overview(fit),
        "variogram": js.plot.variogram(empirical, model).figure,
        "spectra": spectra(),
        "ingredients": ingredients(),
    }
    for name, figure in figures.items():
        figure.savefig(FOLDER / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
