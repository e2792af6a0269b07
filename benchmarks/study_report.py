"""Tables and figures from the results of `benchmarks.study`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxspec as js
from benchmarks.harness import OUTPUT, Row, print_table
from benchmarks.truths import TRUTHS, lags

LABELS = {"spline": "Spline", "ensley": "Ensley's prior", "matern": "Matérn", "hall": "Hall"}
COLOURS = {"spline": "C0", "ensley": "C2", "matern": "C1", "hall": "0.55"}
TITLES = {
    "matern": "Matérn",
    "cosine": "Damped cosine",
    "cosine_side_10": "Damped cosine, side 10",
    "ring": "Ring",
    "two_scale": "Two scales",
}


def select(results: pd.DataFrame, truth: str, method: str) -> pd.DataFrame:
    return results[(results["truth"] == truth) & (results["method"] == method)]


def summarise(rows: pd.DataFrame) -> Row:
    return {
        "data sets": len(rows),
        "converged": rows["converged"].sum(),
        "median MSPE/optimum": rows["relative_mspe"].median(),
        "worst": rows["relative_mspe"].max(),
        "median IMSE": rows["imse"].median(),
        "CRPS": rows["crps"].mean(),
        "log score": rows["log_score"].mean(),
        "interval score": rows["interval_score"].mean(),
        "interval coverage": rows["covered"].mean(),
        "band coverage": rows["band_coverage"].mean(),
        "median tau": rows["tau"].median(),
        "median ESS": rows["ess"].median(),
        "worst R-hat": rows["r_hat"].max(),
    }


def draw_estimates(ax: Axes, results: pd.DataFrame, truth: str, methods: list[str]) -> None:
    h = lags(truth)
    for method in methods:
        curves = np.stack(select(results, truth, method)["estimate"].tolist())
        lines = ax.plot(h, curves.T, color=COLOURS[method], linewidth=0.7, alpha=0.45)
        lines[0].set_label(LABELS[method])
    ax.plot(h, TRUTHS[truth].covariance(h), "k--", label="Truth")


def draw_errors(ax: Axes, results: pd.DataFrame) -> None:
    """A dot for each data set, and a bar at each median."""
    jitter, truths = np.random.default_rng(0), results["truth"].unique()
    for place, truth in enumerate(truths):
        for offset, method in [(-0.17, "spline"), (0.17, "matern")]:
            values = select(results, truth, method)["relative_mspe"]
            centre = place + offset
            at = centre + jitter.uniform(-0.05, 0.05, len(values))
            ax.scatter(
                at, values, s=9, color=COLOURS[method], label=None if place else LABELS[method]
            )
            ax.hlines(values.median(), centre - 0.11, centre + 0.11, color="black")
    ax.set_xticks(range(len(truths)), [TITLES[truth].replace(" ", "\n", 1) for truth in truths])


def headline(results: pd.DataFrame) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    draw_estimates(left, results, "ring", ["matern", "spline"])
    left.set(title="Estimates of a ring covariance", xlabel="distance h", ylabel="C(h)")
    left.legend(frameon=False)
    draw_errors(right, results)
    right.set(title="Prediction error, by true covariance", ylabel="MSPE over the optimum")
    right.legend(frameon=False)
    return figure


def estimates(results: pd.DataFrame) -> Figure:
    methods, truths = (results[name].unique() for name in ("method", "truth"))
    figure = plt.figure(figsize=(12, 7.5), layout="tight")
    axes = figure.subplots(len(methods), len(truths), sharex="col", sharey=True, squeeze=False)
    for row, method in zip(axes, methods, strict=True):
        row[0].set(ylabel=LABELS[method], ylim=(-0.4, 1.7))
        for ax, truth in zip(row, truths, strict=True):
            draw_estimates(ax, results, truth, [method])
    for ax, truth in zip(axes[0], truths, strict=True):
        ax.set_title(TITLES[truth])
    figure.supxlabel("distance h")
    return figure


def report(rows: list[Row]) -> None:
    results, folder = pd.DataFrame(rows), OUTPUT / "study"
    groups = results.groupby(["truth", "method"])
    print_table([{"truth": t, "method": m} | summarise(rows) for (t, m), rows in groups])
    print_table([{"method": m} | summarise(rows) for m, rows in results.groupby("method")])
    js.plot.save(headline(results), folder / "headline.png")
    js.plot.save(estimates(results), folder / "estimates.png")
