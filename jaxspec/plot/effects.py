"""What each covariate of a fit does."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxspec.plot.bands import subject_of
from jaxspec.plot.terms import draw_curve, draw_groups
from jaxspec.workflow.result import Fit

_ACROSS, _MOST_MARKS = 4, 500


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
    for ax, name, levels, column in zip(
        axes, data.covariate_names, data.levels, data.covariates.T, strict=False
    ):
        table = fit.effect(name, level=level)
        (draw_groups if levels else draw_curve)(
            ax, table.iloc[:, :1], *table.iloc[:, 1:].to_numpy().T
        )
        if not levels:
            marks = column[:: -(-len(column) // _MOST_MARKS)]
            ax.axhline(0, color="0.7", linewidth=0.8)
            ax.plot(
                marks,
                0 * marks + 0.02,
                "|",
                color="0.4",
                alpha=0.5,
                transform=ax.get_xaxis_transform(),
            )
            ax.locator_params("x", nbins=4)
    figure.supylabel(f"effect on {subject_of(fit)}", fontsize="medium")
    return figure
