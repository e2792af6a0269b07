"""The regression problems of Paciorek (2003, chapter 4), stationary against nonstationary.

Each result is kept, so a run can resume.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import jaxspec as js
from benchmarks.harness import Row, kept, print_table
from benchmarks.satellite import Split


def natural_spline(x: np.ndarray, knots: list[float], coefficients: list[float]) -> np.ndarray:
    """On [0, 1], in the basis of R's `ns(x, knots, intercept=TRUE)`."""
    basis = BSpline([0] * 4 + knots + [1] * 4, np.eye(len(knots) + 4), 3)
    unbent = np.linalg.qr(basis([0, 1], nu=2).T, mode="complete").Q[:, 2:]
    return basis(x) @ unbent @ coefficients


def hwang(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return 1.9 * (1.35 + np.exp(a - b) * np.sin(13 * (a - 0.6) ** 2) * np.sin(7 * b))


# From DiMatteo, Genovese and Kass (2001): the function, the number of points and the noise sd.
CURVES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, float]] = {
    "smooth": (lambda x: natural_spline(x, [0.2, 0.6, 0.7], [20, 4, 6, 11, 6]), 101, 0.9),
    "peak": (lambda x: np.sin(4 * x - 2) + 2 * np.exp(-30 * (4 * x - 2) ** 2), 101, 0.3),
    "jump": (lambda x: natural_spline(x, [0.4] * 4 + [0.7], [2, -5, 5, 2, -3, -1, 2]), 201, 0.55),
}
REPEATS = dict.fromkeys(CURVES, 50) | {"hwang": 50, "airquality": 10, "rainfall": 5}


def problem(name: str, repeat: int, folder: Path) -> tuple[Split, Row]:
    """One simulated data set, scored against the true function, or one fold of real data."""
    rng = np.random.default_rng(repeat)
    if name in CURVES:
        function, n, sd = CURVES[name]
        x = np.linspace(0, 1, n)
        return Split(x, function(x) + sd * rng.normal(size=n), x, function(x)), {}
    if name == "hwang":
        x, x_test = rng.random((2, 225, 2))
        return Split(x, hwang(x) + 0.25 * rng.normal(size=225), x_test, hwang(x_test)), {}
    if name == "airquality":
        table = pd.read_csv(folder / "airquality.csv").dropna()
        x, y = table[["Solar.R", "Wind", "Temp"]].to_numpy(), np.cbrt(table["Ozone"].to_numpy())
        x, options = (x - x.min(0)) / np.ptp(x, axis=0), {"anisotropic": True}
    else:
        table = pd.read_csv(folder / "north_american_rainfall.csv")
        x, y = table[["longitude", "latitude"]].to_numpy(), np.log(table["precip"].to_numpy())
        options = {"lonlat": True, "solver": "vecchia", "method": "laplace"}
    # Equal folds share their compiled code.
    out = np.random.default_rng(0).permutation(len(y)) // (len(y) // REPEATS[name]) == repeat
    return Split(x[~out], y[~out], x[out], y[out]), options


def run(data: Split, is_simulated: bool, **options: object) -> Row:
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    fit = js.fit(data.x, data.y, progress=False, **options)
    prediction = fit.predict(
        data.x_test, include_noise=not is_simulated, num_draws=32, progress=False
    )
    scores = js.scores(prediction, data.y_test).mean().to_dict()
    return scores | {"variance": data.y_test.var()} | fit.diagnostics


def summarise(name: str, results: pd.DataFrame) -> Row:
    plain, local = (results[results["nonstationary"] == flag] for flag in (False, True))
    row = {"problem": name, "repeats": len(plain)}
    for score in ("squared_error", "log_score"):
        change = local[score].to_numpy() - plain[score].to_numpy()
        row |= {score: plain[score].mean(), f"{score}, nonstationary": local[score].mean()}
        row[f"{score}, se of change"] = change.std(ddof=1) / np.sqrt(len(change))
    row |= {
        "variance": plain["variance"].mean(),
        "coverage, nonstationary": local["covered"].mean(),
    }
    return row | {f"worst {k}": results[k].max() for k in ("r_hat", "pareto_k") if k in results}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="has the two real data sets")
    parser.add_argument("--only", nargs="+", choices=REPEATS, default=list(REPEATS))
    parser.add_argument("--datasets", type=int, default=50, help="for each simulated problem")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--num-chains", type=int, default=4)
    parser.add_argument("--max-draws", type=int, default=4000)
    args = parser.parse_args()
    table = []
    for name in args.only:
        is_simulated, rows = name in (*CURVES, "hwang"), []
        for repeat in range(args.datasets if is_simulated else REPEATS[name]):
            data, options = problem(name, repeat, args.data)
            sampler = {name: vars(args)[name] for name in ("method", "num_chains", "max_draws")}
            options = sampler | options
            for nonstationary in (False, True):
                label, asked = (
                    f"paciorek/{name}-{repeat}-{nonstationary}",
                    {"nonstationary": nonstationary},
                )
                rows.append(asked | kept(label, run, data, is_simulated, **asked, **options))
        table.append(summarise(name, pd.DataFrame(rows)))
    print_table(table)


if __name__ == "__main__":
    main()
