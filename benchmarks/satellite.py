"""The MODIS land-surface temperatures of Heaton et al. (2019), beside GPBoost."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxspec as js
from benchmarks.harness import Row, in_own_process, print_table, save_json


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


def ours(data: Split, options: Row) -> Row:
    start = time.perf_counter()
    fit = js.auto_fit(data.x, data.y, progress=False, **options)
    fitted = time.perf_counter()
    prediction = fit.predict(data.x_test)
    times = {"fit_s": fitted - start, "predict_s": time.perf_counter() - fitted}
    return times | score(prediction, data.y_test) | {"converged": fit.converged, **fit.diagnostics}


def gpboost(data: Split, num_neighbors: int) -> Row:
    import gpboost

    def design(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x - data.x.mean(0)])

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=data.x, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=data.y, X=design(data.x))
    fitted = time.perf_counter()
    model.set_prediction_data(num_neighbors_pred=num_neighbors)
    found = model.predict(gp_coords_pred=data.x_test, X_pred=design(data.x_test), predict_var=True)
    times = {"fit_s": fitted - start, "predict_s": time.perf_counter() - fitted}
    return times | score(js.Prediction(found["mu"][None], found["var"][None]), data.y_test)


CONTENDERS = {
    "auto": (ours, {}),
    "one_ellipse": (ours, {"anisotropic": True}),
    "three_ellipses": (ours, {"anisotropic": "spectral"}),
    "gpboost": (gpboost, 150),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="has heaton_satellite_*.csv")
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=["auto", "gpboost"])
    parser.add_argument("--validate", choices=MASKS, help="score on gaps cut from training")
    args = parser.parse_args()
    train = pd.read_csv(args.data / "heaton_satellite_train.csv")
    if args.validate:
        data = cut_gaps(train, args.validate)
    else:
        data = Split.of(train, pd.read_csv(args.data / "heaton_satellite_test.csv"))
    rows = []
    for name in args.only:
        run, option = CONTENDERS[name]
        rows.append({"contender": name} | in_own_process(run, data, option))
    print_table(rows)
    save_json(f"satellite_{args.validate}" if args.validate else "satellite", rows)


if __name__ == "__main__":
    main()
