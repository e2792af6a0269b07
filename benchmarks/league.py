"""Held-out scores and times on the league's real data sets, beside the peers. It resumes."""

import argparse
import json
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import jaxspec as js
from benchmarks.harness import Row, kept, print_table

LIKELIHOODS = {"counts": "negative_binomial", "binomial": "binomial", "zero-heavy": "hurdle"}
COLUMNS = {"exposure": "exposure", "trials": "trials", "t": "time"}


def gpboost(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern_estimate_shape" if x.shape[1] == 1 else "matern_ard_estimate_shape",
        cov_fct_shape=1.5,
        gp_approx="vecchia" if len(y) > 1000 else "none",
    )
    model.fit(y=y, X=np.ones(len(y)))
    found = model.predict(gp_coords_pred=x_new, X_pred=np.ones(len(x_new)), predict_var=True)
    return found["mu"], found["var"]


def sklearn(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = 1.0 * kernels.Matern(x.std(0), (1e-9, 1e9)) + kernels.WhiteKernel()
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)
    mean, sd = model.predict(x_new, return_std=True)
    return mean, sd**2


PEERS = {peer.__name__: peer for peer in (gpboost, sklearn)}


def play(table: pd.DataFrame, kind: str, call: str, options: Row, peers: list[str]) -> Row:
    train, test = (table[table["split"] == part] for part in ("train", "test"))
    rows, y = (
        (table, table["y"].where(table["split"] == "train"))
        if kind == "multi"
        else (train, train["y"])
    )
    x, x_new = (part.filter(regex="^x").to_numpy(float) for part in (rows, test))
    given = {name: rows[column] for column, name in COLUMNS.items() if column in table}
    asked = {f"new_{name}": test[column] for column, name in COLUMNS.items() if column in table}
    given |= {"likelihood": LIKELIHOODS[kind]} if kind in LIKELIHOODS else {}
    given |= {"secondary": table.filter(regex=r"^y\d")} if kind == "multi" else {}

    start = time.perf_counter()
    fit = getattr(js, call)(x, y, progress=False, **given | options)
    prediction = fit.predict(x_new, progress=False, **asked)
    row = {"seconds": time.perf_counter() - start, "model": str(fit.problem.spec)}
    scores = js.scores(prediction, test["y"], level=0.9).mean()
    row |= {"converged": fit.converged, "crps": scores["crps"], "covered": scores["covered"]}
    for peer in peers:
        start, (mean, variance) = time.perf_counter(), PEERS[peer](x, y.to_numpy(float), x_new)
        row[f"{peer}_s"] = time.perf_counter() - start
        row[f"{peer}_crps"] = js.scores(js.Prediction.of(mean, variance), test["y"])["crps"].mean()
    return row


def total(rows: Row) -> Row:
    """Sums of times, geometric means of ratios, and the mean coverage."""
    table = pd.DataFrame.from_dict(rows, "index")
    ratios = np.exp(np.log(table.filter(like="over_")).mean())
    return (
        dict(table.filter(regex="seconds|_s$").sum())
        | dict(ratios)
        | {"covered": table["covered"].mean()}
    )


def print_groups(rows: Row, series: list[str]) -> None:
    for group, is_series in {"maps": False, "series": True}.items():
        if part := {name: row for name, row in rows.items() if (name in series) == is_series}:
            part[group] = total(part)
            print_table([{"set": name} | row for name, row in part.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="has manifest.json, peers.json and released.json")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--kinds", nargs="+", default=["gaussian"])
    parser.add_argument("--call", choices=["auto_fit", "fit"], default="auto_fit")
    parser.add_argument("--options", nargs="+", default=[], help="of the call, each as name=word")
    parser.add_argument(
        "--peers", nargs="*", choices=PEERS, default=[], help="to run now, if installed"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    sets, stored, released = (
        json.loads((args.folder / f"{k}.json").read_text())
        for k in ("manifest", "peers", "released")
    )
    label = "_".join(["league", args.call, *args.options, *args.peers])
    options, rows = dict(option.split("=") for option in args.options), {}
    names = args.sets or [name for name in sets if sets[name]["kind"] in args.kinds]
    peers = list(filter(find_spec, args.peers))
    for name in sorted(names, key=lambda name: (sets[name]["n_train"], name)):
        table = pd.read_csv(args.folder / sets[name]["file"])
        row = kept(f"{label}/{name}", play, table, sets[name]["kind"], args.call, options, peers)
        theirs = {k: v["crps"] for k, v in stored[name].items() if "crps" in v}
        # A peer that has just been run replaces its stored score.
        theirs |= {peer: row[f"{peer}_crps"] for peer in PEERS if f"{peer}_crps" in row}
        others = {k: theirs.get(k) for k in ("gpboost", "mgcv")} | {"best": min(theirs.values())}
        others["release"] = released.get(name, {}).get("crps")
        rows[name] = row | {f"over_{k}": row["crps"] / v for k, v in others.items() if v}
    print_groups(rows, series=[name for name in rows if sets[name]["dim"] == 1])


if __name__ == "__main__":
    main()
