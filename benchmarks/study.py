"""Ensley's simulation study, with two more truths. Each result is kept, so a run can resume."""

import argparse
import itertools
import time
import warnings

import jax
import numpy as np
from scipy import optimize

import jaxspec as js
from benchmarks.harness import Row, kept
from benchmarks.study_report import report
from benchmarks.truths import TRUTHS, Simulation, lags, simulate

FITS = {"spline": {}, "ensley": {"prior": "ensley"}, "matern": {"kernel": "matern"}}
METHODS = [*FITS, "hall"]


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
