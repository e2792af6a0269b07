"""Held-out scores and times on the league's real data sets, beside GPBoost. It resumes."""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxspec as js
from benchmarks.harness import OUTPUT, Row, print_table, save_json

LIKELIHOODS = {"counts": "negative_binomial", "binomial": "binomial", "zero-heavy": "hurdle"}


def gpboost_seconds(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> float:
    import gpboost

    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern_estimate_shape" if x.shape[1] == 1 else "matern_ard_estimate_shape",
        cov_fct_shape=1.5,
        gp_approx="vecchia" if len(y) > 1000 else "none",
    )
    model.fit(y=y, X=np.ones(len(y)))
    model.predict(gp_coords_pred=x_new, X_pred=np.ones(len(x_new)), predict_var=True)
    return time.perf_counter() - start


def play(table: pd.DataFrame, kind: str, options: dict[str, str], with_peer: bool) -> Row:
    train, test = (table[table["split"] == part] for part in ("train", "test"))
    x, x_new = (part.filter(regex="^x").to_numpy(float) for part in (train, test))
    columns = [name for name in ("exposure", "trials") if name in table]
    given = {name: train[name] for name in columns} | {
        "likelihood": LIKELIHOODS.get(kind, "gaussian")
    }
    start = time.perf_counter()
    fit = js.fit(x, train["y"], progress=False, **given | options)
    prediction = fit.predict(x_new, **{f"new_{name}": test[name] for name in columns})
    row = {"seconds": time.perf_counter() - start, "method": fit._specification.method}
    scores = js.scores(prediction, test["y"], level=0.9).mean()
    row |= {"converged": fit.converged, "crps": scores["crps"], "covered": scores["covered"]}
    return row | (
        {"gpboost_s": gpboost_seconds(x, train["y"].to_numpy(float), x_new)} if with_peer else {}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="has manifest.json, peers.json and released.json")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--kinds", nargs="+", default=["gaussian"])
    parser.add_argument("--options", nargs="+", default=[], help="of fit, each as name=word")
    parser.add_argument("--time-gpboost", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    sets, peers, released = (
        json.loads((args.folder / f"{k}.json").read_text())
        for k in ("manifest", "peers", "released")
    )
    label = "_".join(["league", *args.kinds, *args.options])
    path = OUTPUT / f"{label}.json"
    rows = json.loads(path.read_text())["results"] if path.exists() else {}
    names = args.sets or [name for name in sets if sets[name]["kind"] in args.kinds]
    for name in sorted(set(names) - set(rows), key=lambda name: (sets[name]["n_train"], name)):
        table, options = (
            pd.read_csv(args.folder / sets[name]["file"]),
            dict(o.split("=") for o in args.options),
        )
        row = play(table, sets[name]["kind"], options, args.time_gpboost)
        others = {k: peers[name].get(k, {}) for k in ("gpboost", "mgcv")} | {
            "release": released.get(name, {})
        }
        rows[name] = row | {
            f"over_{k}": row["crps"] / v["crps"] for k, v in others.items() if "crps" in v
        }
        save_json(label, rows)
    table = pd.DataFrame.from_dict(rows, "index")
    total = dict(table.filter(regex="seconds|_s$").sum()) | dict(
        np.exp(np.log(table.filter(like="over_")).mean())
    )
    print_table([{"set": name} | row for name, row in (rows | {"all": total}).items()])


if __name__ == "__main__":
    main()
