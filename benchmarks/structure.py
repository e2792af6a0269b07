"""What the choices gain where there is structure to find, and cost where there is none."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, race, run_parts
from benchmarks.truths import matern32

QUICK: Row = {"method": "laplace", "progress": False}
FITTED = 120


def draw(matrix: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))) @ rng.normal(size=len(matrix))


def plain_field(seed: int, dim: int = 2) -> tuple[np.ndarray, np.ndarray]:
    x = (rng := np.random.default_rng(seed)).random((FITTED + 400, dim))
    return x, draw(matern32(cdist(x, x), 0.2 if dim == 2 else 0.05) + 0.05 * np.eye(len(x)), rng)


def held_out(fit: js.Fit, x: np.ndarray, y: np.ndarray) -> pd.Series:
    return js.scores(fit.predict(x, num_draws=16, progress=False), y).mean()


def mean_of(rows: list[Row]) -> list[Row]:
    return [{"datasets": len(rows), **pd.DataFrame(rows).mean()}]


def no_structure(args: argparse.Namespace) -> list[Row]:
    """`auto_fit` on Matérn fields, over the fitted Matérn."""
    rows = []
    for x, y in map(plain_field, range(args.datasets)):
        old, new = (x[:FITTED], y[:FITTED]), (x[FITTED:], y[FITTED:])
        ours, matern = js.auto_fit(*old, **QUICK), js.fit(*old, kernel="matern", **QUICK)
        ratio = held_out(ours, *new)["crps"] / held_out(matern, *new)["crps"]
        claims = "no clear structure" not in ours.explain()
        rows.append({"crps_ratio": ratio, "claims": claims, "converged": ours.converged})
    return mean_of(rows)


def coupled(args: argparse.Namespace) -> list[Row]:
    """Pairs that share their coarse structure only, and pairs that share nothing."""
    rows = []
    for seed in range(args.datasets):
        x = (rng := np.random.default_rng(seed)).random((190, 2))
        wide, narrow = (
            matern32(h := cdist(x, x), 0.25),
            0.4 * matern32(h, 0.05) + 0.02 * np.eye(190),
        )
        y, related = (shared := draw(wide, rng)) + draw(narrow, rng), shared + draw(narrow, rng)
        seen, new = np.where(np.arange(190) < 66, y, np.nan), (x[66:], y[66:])
        fits = {
            "by_scale": js.fit(x, seen, secondary=related, **QUICK),
            "constant": js.fit(x, seen, secondary=related, kernel="matern", **QUICK),
            "unrelated": js.fit(x, seen, secondary=draw(wide + narrow, rng), **QUICK),
            "alone": js.fit(x[:66], y[:66], **QUICK),
        }
        row = {f"{name}_mspe": held_out(fit, *new)["squared_error"] for name, fit in fits.items()}
        rows.append(row | {"converged": np.mean([fit.converged for fit in fits.values()])})
        print(rows[-1], flush=True)
    return mean_of(rows)


def coherence(args: argparse.Namespace) -> list[Row]:
    """How often its 90% band holds the truth, for pairs that share their coarse structure only."""
    rows, omega = [], np.array([5.0, 10.0, 20.0, 40.0, 80.0])
    # The spectral density of a Matérn-3/2 in the plane, up to a constant.
    coarse, fine = (v * s**2 * (3 + (s * omega) ** 2) ** -2.5 for v, s in [(1, 0.25), (0.4, 0.05)])
    for seed in range(args.datasets):
        h = cdist(*[x := (rng := np.random.default_rng(seed)).random((190, 2))] * 2)
        shared, own = draw(matern32(h, 0.25), rng), 0.4 * matern32(h, 0.05) + 0.02 * np.eye(190)
        y = np.where(np.arange(190) < 66, shared + draw(own, rng), np.nan)
        fit = js.fit(x, y, secondary=shared + draw(own, rng), **QUICK)
        ranks = np.mean(fit.coherence(omega) < coarse / (coarse + fine), axis=(0, 1))
        covers = dict(zip(map(str, omega), np.abs(ranks - 0.5) < 0.45, strict=True))
        rows.append(covers | {"all": np.mean([*covers.values()]), "converged": fit.converged})
        print(rows[-1], flush=True)
    return mean_of(rows)


def _stations(
    contender: str, x: np.ndarray, y: np.ndarray, new: np.ndarray, truth: np.ndarray
) -> Row:
    start = time.perf_counter()
    if contender == "jaxspec":
        fit = js.fit(x[:, 1:], y, time=x[:, 0], progress=False)
        mean = fit.predict(new[:, 1:], new_time=new[:, 0], progress=False).mean
    else:
        import gpboost

        model = gpboost.GPModel(gp_coords=x, cov_function="matern_space_time", gp_approx="vecchia")
        model.fit(y=y, X=np.ones(len(y)))
        mean = model.predict(gp_coords_pred=new, X_pred=np.ones(len(new)), predict_var=True)["mu"]
    seconds = time.perf_counter() - start
    return {
        "contender": contender,
        "seconds": seconds,
        "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
    }


def many_days(args: argparse.Namespace) -> list[Row]:
    """200 stations over 1,000 days, and two more that are held out."""
    sites = (rng := np.random.default_rng(0)).random((202, 2))
    in_space, days = matern32(cdist(sites, sites), 0.3) + 1e-6 * np.eye(202), np.arange(1000.0)
    roots = (
        np.linalg.cholesky(in_space),
        np.linalg.cholesky(np.exp(-np.abs(days[:, None] - days) / 3)),
    )
    y = roots[0] @ rng.normal(size=(202, 1000)) @ roots[1].T + 0.3 * rng.normal(size=(202, 1000))
    x = np.column_stack([np.tile(days, 202), sites.repeat(1000, 0)])
    return race(_stations, x[2000:], y[2:].ravel(), x[:2000], y[:2].ravel())


def false_lines(args: argparse.Namespace) -> list[Row]:
    """How many Matérn series, and as many fields, are given a line."""
    rows = []
    for dim in (1, 2):
        data = (plain_field(seed, dim) for seed in range(args.datasets))
        fits = (
            js.fit(x[:FITTED], y[:FITTED], lines="auto", max_draws=10, **QUICK) for x, y in data
        )
        rows.append(
            {
                "dim": dim,
                "datasets": args.datasets,
                "with_a_line": sum("period" in f.draws for f in fits),
            }
        )
    return rows


def directions(args: argparse.Namespace) -> list[Row]:
    """Directions by scale over one ellipse where the scales cross, and over none where none is."""
    rows = []
    for seed in range(args.datasets):
        x = (rng := np.random.default_rng(seed)).random((780, 2))
        coarse, fine = (matern32(cdist(x / s, x / s), 1.0) for s in ([0.6, 0.12], [0.02, 0.1]))
        truths = {True: 2 * coarse + 0.3 * fine, False: matern32(cdist(x, x), 0.15)}
        row = {}
        for rival, matrix in truths.items():
            y = draw(matrix + 0.003 * np.eye(780), rng)
            fits = [
                js.fit(x[:380], y[:380], anisotropic=kind, **QUICK) for kind in ("spectral", rival)
            ]
            ours, theirs = (held_out(fit, x[380:], y[380:])["squared_error"] for fit in fits)
            row |= {
                "crossed" if rival else "isotropic": ours / theirs,
                f"converged_{rival}": fits[0].converged,
            }
        rows.append(row)
        print(row, flush=True)
    return mean_of(rows)


def forecasts(args: argparse.Namespace) -> list[Row]:
    """The last fifth of two of the league's series from the rest, with lines and without."""
    rows = []
    for name in ("mauna_loa", "halifax_tide"):
        x, y = pd.read_csv(args.data / f"{name}.csv").sort_values("x1")[["x1", "y"]].to_numpy().T
        cut = len(x) * 4 // 5
        fits = [js.fit(x[:cut], y[:cut], lines=lines, **QUICK) for lines in ("auto", None)]
        ours, plain = (held_out(fit, x[cut:], y[cut:])["crps"] for fit in fits)
        periods = np.median(fits[0].draws["period"], (0, 1)).round(3).tolist()
        rows.append(
            {
                "data": name,
                "crps_ratio": ours / plain,
                "periods": periods,
                "converged": [f.converged for f in fits],
            }
        )
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=20)
    parser.add_argument("--data", type=Path, help="has the league's series")
    warnings.simplefilter("ignore", UserWarning)
    run_parts(
        "structure",
        parser,
        no_structure,
        coupled,
        coherence,
        many_days,
        false_lines,
        directions,
        forecasts,
    )


if __name__ == "__main__":
    main()
