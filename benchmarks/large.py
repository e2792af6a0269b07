"""Large data: a satellite image, ship soundings, and simulations of up to a million sites."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxspec as js
from benchmarks.harness import Row, in_own_process, kept, run_parts
from benchmarks.truths import matern_field


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray

    @classmethod
    def of(cls, train: pd.DataFrame, test: pd.DataFrame) -> "Split":
        return cls(*(t[c].to_numpy() for t in (train, test) for c in (["lon", "lat"], "temp")))


MASKS = {"turned": (0, 1), "mirrored": (1,), "upturned": (0,)}


def cut_gaps(train: pd.DataFrame, mask: str = "turned") -> Split:
    """Hold out the pixels under the training set's own clouds, flipped along some axes."""
    clear = np.zeros((300, 500), dtype=bool)
    clear[train["row"], train["col"]] = True
    kept = np.flip(clear, MASKS[mask])[train["row"], train["col"]]
    return Split.of(train[kept], train[~kept])


def score(prediction: js.Prediction, y: np.ndarray) -> Row:
    means = js.scores(prediction, y).mean()
    names = {"crps": "crps", "coverage": "covered", "log_score": "log_score"}
    return {"rmse": means["squared_error"] ** 0.5} | {k: means[v] for k, v in names.items()}


def ours(data: Split) -> Row:
    start = time.perf_counter()
    fit = js.auto_fit(data.x, data.y, progress=False)
    fitted = time.perf_counter()
    prediction = fit.predict(data.x_test)
    times = {"fit_s": fitted - start, "predict_s": time.perf_counter() - fitted}
    return times | score(prediction, data.y_test) | {"converged": fit.converged, **fit.diagnostics}


def gpboost(data: Split) -> Row:
    import gpboost

    def design(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x - data.x.mean(0)])

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=data.x, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=data.y, X=design(data.x))
    fitted = time.perf_counter()
    model.set_prediction_data(num_neighbors_pred=150)
    found = model.predict(gp_coords_pred=data.x_test, X_pred=design(data.x_test), predict_var=True)
    times = {"fit_s": fitted - start, "predict_s": time.perf_counter() - fitted}
    return times | score(js.Prediction(found["mu"][None], found["var"][None]), data.y_test)


def satellite(args: argparse.Namespace) -> list[Row]:
    """The MODIS land-surface temperatures of Heaton et al. (2019), beside GPBoost."""
    train = pd.read_csv(args.data / "heaton_satellite_train.csv")
    if args.validate:
        data = cut_gaps(train, args.validate)
    else:
        data = Split.of(train, pd.read_csv(args.data / "heaton_satellite_test.csv"))
    contenders = {"jaxspec": ours, "gpboost": gpboost}
    return [{"contender": name} | in_own_process(run, data) for name, run in contenders.items()]


def one_map(n: int) -> Row:
    x = (rng := np.random.default_rng(0)).random((n + n // 10, 2))
    y, start = matern_field(x, 0.05, rng) + 0.3 * rng.normal(size=len(x)), time.perf_counter()
    fit = js.fit(x[:n], y[:n], progress=False)
    found = {"n": n, "converged": fit.converged} | score(fit.predict(x[n:], progress=False), y[n:])
    return found | {"seconds": time.perf_counter() - start}


def whole_maps(args: argparse.Namespace) -> list[Row]:
    """A fit, and a prediction at a tenth as many sites."""
    rows = [in_own_process(one_map, n) for n in (100_000, 1_000_000)]
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def _matern_model(x: np.ndarray, y: np.ndarray, solver: js.Vecchia) -> None:
    nu, length = (numpyro.sample(name, dist.LogNormal()) for name in ("nu", "length"))
    process = js.GaussianProcess(js.Matern(nu, length), x, noise=0.09, solver=solver)
    numpyro.sample("y", process, obs=y)


def _predicted(n: int, m: int, num_draws: int) -> Row:
    """The draws are given, so that every release predicts from the same ones."""
    numpyro.enable_x64()
    x = (rng := np.random.default_rng(0)).random((n + m, 2))
    y = matern_field(x, 0.05, rng) + 0.3 * rng.normal(size=len(x))
    draws = {k: v * rng.lognormal(0, 0.03, 2000) for k, v in {"nu": 1.5, "length": 0.05}.items()}
    posterior = js.Posterior(_matern_model, draws, x[:n], y[:n], js.Vecchia(x[:n]))
    row: Row = {"sites": n, "targets": m, "draws": num_draws}
    for name in ("first_cpu_s", "again_cpu_s"):
        start = time.process_time()
        found = posterior.predict("y", x[n:], num_draws=num_draws, progress=False)
        row[name] = time.process_time() - start
    return row | score(found, y[n:])


def _million_targets(n: int) -> Row:
    x = (rng := np.random.default_rng(0)).random((n, 2))
    fit = js.fit(x, matern_field(x, 0.05, rng) + 0.3 * rng.normal(size=n), progress=False)
    start = time.process_time()
    fit.predict(rng.random((10**6, 2)), progress=False).to_frame()
    return {"sites": n, "targets": 10**6, "first_cpu_s": time.process_time() - start}


def prediction(args: argparse.Namespace) -> list[Row]:
    """Under Vecchia. It runs under release 0.3.0 too."""
    return [in_own_process(_predicted, *v) for v in ((2000, 2000, 128), (100_000, 10_000, 4))]


def million_targets(args: argparse.Namespace) -> list[Row]:
    """The peak memory of a small fit and its map, with the dense solver and with Vecchia."""
    return [in_own_process(_million_targets, n) for n in (150, 2000)]


def _covered(seed: int) -> Row:
    x = (rng := np.random.default_rng(seed)).random((20_500, 2))
    y = matern_field(x, 0.05, rng) + 0.3 * rng.normal(size=len(x))
    fit, row = js.fit(x[500:], y[500:], progress=False), {}
    for name, truth in {"variance": 1.0, "noise": 0.09}.items():
        row[name] = bool(0.05 < np.mean(fit.draws[name] < truth) < 0.95)
    covered = js.scores(fit.predict(x[:500], progress=False), y[:500], level=0.9)["covered"]
    return row | {"predictions": covered.mean(), "converged": fit.converged}


def coverage(args: argparse.Namespace) -> list[Row]:
    """Of 90% intervals, at 20,000 sites. It resumes."""
    rows = [kept(f"large_coverage/{seed}", _covered, seed) for seed in range(args.datasets)]
    return [{"datasets": len(rows), **pd.DataFrame(rows).mean()}]


def held_out(data: Split, kernel: str) -> Row:
    start = time.perf_counter()
    fit = js.fit(data.x, data.y, kernel=kernel, lonlat=True, progress=False)
    scores = score(fit.predict(data.x_test, progress=False), data.y_test)
    sizes = {"kernel": kernel, "fitted": len(data.y), "held_out": len(data.y_test)}
    return (
        sizes
        | scores
        | {"converged": fit.converged, "seconds": time.perf_counter() - start}
        | fit.diagnostics
    )


def soundings(args: argparse.Namespace) -> list[Row]:
    """A tenth of the runs of 20 are held out whole, since neighbouring rows are near copies."""
    table = np.loadtxt(args.data / "wild/tut_ship.xyz")
    x, y, runs = table[:, :2], table[:, 2], np.arange(len(table)) // 20
    out = np.random.default_rng(0).random(runs.max() + 1)[runs] < 0.1
    data = Split(x[~out], y[~out], x[out], y[out])
    return [in_own_process(held_out, data, kernel) for kernel in args.kernels]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="has heaton_satellite_*.csv and wild/")
    parser.add_argument("--validate", choices=MASKS, help="score on gaps cut from the image")
    parser.add_argument("--datasets", type=int, default=40, help="for the coverage")
    parser.add_argument("--kernels", nargs="+", default=["spline", "matern"])
    run_parts(
        "large", parser, satellite, soundings, whole_maps, prediction, million_targets, coverage
    )


if __name__ == "__main__":
    main()
