"""Ensley's simulation study, with two more truths. Each result is kept, so a run can resume."""

import argparse
import itertools
import time
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import optimize

import jaxspec as js
from benchmarks.harness import OUTPUT, Row, kept, print_table
from benchmarks.truths import TRUTHS, Simulation, lags, simulate

FITS = {"spline": {}, "ensley": {"prior": "ensley"}, "matern": {"kernel": "matern"}}
METHODS = [*FITS, "hall"]
LABELS = {"spline": "Spline", "ensley": "Ensley's prior", "matern": "Matérn", "hall": "Hall"}
COLOURS = {"spline": "C0", "ensley": "C2", "matern": "C1", "hall": "0.55"}
TITLES = {
    "matern": "Matérn",
    "cosine": "Damped cosine",
    "cosine_side_10": "Damped cosine, side 10",
    "ring": "Ring",
    "two_scale": "Two scales",
}


def run_hall(data: Simulation, h: np.ndarray) -> tuple[js.Prediction, Row]:
    """Hall's estimate has no nugget, so it gets the one that suits it best by likelihood."""
    kernel = js.hall_kernel(data.x, data.y)
    eigenvalues, vectors = np.linalg.eigh(kernel(data.x))
    squares = (vectors.T @ (data.y - data.y.mean())) ** 2

    def deviance(log_noise: float) -> float:
        total = eigenvalues + np.exp(log_noise)
        return np.sum(np.log(total) + squares / total)

    noise = np.exp(optimize.minimize_scalar(deviance, bounds=(-12, 3)).x)
    process = js.GaussianProcess(kernel, data.x, data.y.mean(), noise)
    return process.predict(data.y, data.x_test), {"estimate": kernel.covariance(h).tolist()}


def run_fit(data: Simulation, h: np.ndarray, **options: object) -> tuple[js.Prediction, Row]:
    with warnings.catch_warnings():
        # The diagnostics are recorded, and reported with the results.
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        fit = js.fit(data.x, data.y, progress=False, **options)
    # The default rule would put the tails of a short chain too far in.
    curves = np.quantile(fit.covariance(h), [0.025, 0.5, 0.975], axis=(0, 1), method="weibull")
    row = dict(zip(["lower", "estimate", "upper"], curves.tolist(), strict=True))
    row["converged"] = fit.converged
    if "spectrum_tau" in fit.draws:
        row["tau"] = float(np.median(fit.draws["spectrum_tau"]))
    return fit.predict(data.x_test, num_draws=16, progress=False), row | fit.diagnostics


def run_one(truth: str, method: str, seed: int, **options: object) -> Row:
    data, h, start = simulate(truth, seed), lags(truth), time.perf_counter()
    if method == "hall":
        prediction, row = run_hall(data, h)
    else:
        prediction, row = run_fit(data, h, seed=seed, **FITS[method], **options)
    scores, true = js.scores(prediction, data.y_test).mean(), TRUTHS[truth].covariance(h)
    if "lower" in row:
        row["band_coverage"] = np.mean((row["lower"] <= true) & (true <= row["upper"]))
    return row | {
        "truth": truth,
        "method": method,
        **scores.to_dict(),
        "relative_mspe": scores["squared_error"] / data.optimal_mspe,
        "imse": float(js.imse(h, row["estimate"], true)),
        "seconds": time.perf_counter() - start,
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100, help="for each truth")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=list(TRUTHS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--num-chains", type=int, default=4)
    parser.add_argument("--max-draws", type=int, default=4000)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    options = {"num_chains": args.num_chains, "max_draws": args.max_draws}
    seeds = range(args.first_seed, args.first_seed + args.datasets)
    cases = itertools.product(seeds, args.truths, args.methods)
    report([kept(f"study/{t}-{m}-{seed}", run_one, t, m, seed, **options) for seed, t, m in cases])


if __name__ == "__main__":
    main()
