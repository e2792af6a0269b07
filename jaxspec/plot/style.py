"""What the figures have in common."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from jaxspec.arrays.checks import check_level
from jaxspec.arrays.types import Given
from jaxspec.data.table import Data
from jaxspec.io.atomic import MAKER, PathLike, replacing
from jaxspec.workflow.result import Fit


def panels(count: int, size: tuple[float, float] = (5.2, 3.8)) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(
        1, count, figsize=(count * size[0], size[1]), layout="constrained", squeeze=False
    )
    return figure, list(axes[0])


def literal(text: str) -> str:
    """A user's text as a label, with no mathematics read into it."""
    return text.replace("$", r"\$")


def subject_of(fit: Fit) -> str:
    spec, name = fit.problem.spec, "log " * fit.log + literal(fit.data.value_name)
    is_plain = spec.transform != "auto" and spec.likelihood in ("gaussian", "robust")
    return name if is_plain else f"the field behind {name}"


def label_axis(axis: Axis, data: Data, coordinate: int) -> None:
    axis.set_label_text(literal(data.coordinate_names[coordinate]))
    if coordinate in data.date_axes:
        axis.set_major_locator(locator := dates.AutoDateLocator())
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))


def draw_band(ax: Axes, x: np.ndarray, draws: np.ndarray, level: float, **style: Any) -> None:
    """The median and central credible band of curves of shape `(..., len(x))`."""
    check_level(level)
    probabilities = [(1 - level) / 2, 0.5, (1 + level) / 2]
    low, median, high = np.quantile(draws.reshape(-1, len(x)), probabilities, axis=0)
    style.setdefault("label", f"median and {level:.0%} band")
    draw_interval(ax, x, median, low, high, **style)


def draw_interval(ax: Axes, x: Given, middle: Given, low: Given, high: Given, **style: Any) -> None:
    (line,) = ax.plot(x, middle, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure, in the format that the suffix names, and close it."""
    with replacing(path) as scratch:
        kind = scratch.suffix[1:].lower() or "png"
        marks: Any = {"metadata": {"Software": MAKER}} if kind == "png" else {}
        figure.savefig(scratch, dpi=130, format=kind, **marks)
    plt.close(figure)
