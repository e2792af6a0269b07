"""`auto_fit` on simulated surveys that are mostly zeros: the map's average, and the total."""

import argparse
import warnings

import geopandas
import numpy as np
import shapely
from scipy import optimize, special
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, kept, run_parts

SITES, SIDE = 200, 30
CELLS = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE


def survey(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Sites, values, and the true mean over the unit square. The share of zeros is 80% to 95%."""
    rng = np.random.default_rng([seed, kind == "counts"])
    x, zeros = rng.random((SITES, 2)), rng.uniform(0.8, 0.95)
    length, sd, dispersion = np.exp(rng.uniform(*np.log([[0.04, 0.7, 0.3], [0.3, 2.5, 20]])))
    h = 3**0.5 * cdist(*[np.vstack([x, CELLS])] * 2) / length
    f = (
        sd
        * np.linalg.cholesky((1 + h) * np.exp(-h) + 1e-8 * np.eye(len(h)))
        @ rng.normal(size=len(h))
    )
    if kind == "counts":
        absent = lambda level: (1 + dispersion * np.exp(level + f)) ** (-1 / dispersion)  # noqa: E731
    else:
        absent = lambda level: special.expit(-level - f)  # noqa: E731
    level = optimize.brentq(lambda level: absent(level).mean() - zeros, -30, 30)
    if kind == "counts":
        means = np.exp(level + f)
        y = rng.poisson(means * rng.gamma(1 / dispersion, dispersion, len(f)))
    else:
        amounts = 10 * np.exp(f / 2)
        means = (1 - absent(level)) * amounts
        y = (rng.random(len(f)) > absent(level)) * amounts * rng.gamma(1.0, 1.0, len(f))
    return x, y[:SITES].astype(float), means[SITES:].mean()


def mapped(kind: str, seed: int) -> Row:
    x, y, truth = survey(kind, seed)
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        fit = js.auto_fit(x, y, progress=False)
    square = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)])
    total = fit.aggregate(square, level=0.9, num_points=400, progress=False).iloc[0]
    return {
        "kind": kind,
        "seed": seed,
        "zeros": np.mean(y == 0),
        "model": fit.problem.spec.likelihood,
        "data_over_truth": y.mean() / truth,
        "map_over_truth": fit.predict(CELLS, progress=False).mean.mean() / truth,
        "covered": bool(total["total_lower"] <= truth <= total["total_upper"]),
        "converged": fit.converged,
    }


def surveys(args: argparse.Namespace) -> list[Row]:
    rows = []
    for kind in ("counts", "amounts"):
        seeds = range(args.first, args.first + args.surveys)
        rows += (own := [kept(f"patchy/{kind}_{seed}", mapped, kind, seed) for seed in seeds])
        factors = np.exp(np.abs(np.log([row["map_over_truth"] for row in own])))
        covered = sum(row["covered"] for row in own)
        close = (factors < 3).sum()
        print(f"{kind}: {close} within 3x, the worst {factors.max():.3g}x, {covered} covered")
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=20, help="of each kind")
    parser.add_argument("--first", type=int, default=0, help="seed")
    run_parts("patchy", parser, surveys)
