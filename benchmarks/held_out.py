"""Held-out scores on two small real data sets: Swiss rainfall, and yearly sunspots."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxspec as js
from benchmarks.harness import Row, print_table, save_json
from benchmarks.satellite import Split, score


def held_out(name: str, splits: list[Split], kernel: str, **options: object) -> Row:
    rows = []
    for data in splits:
        fit = js.fit(data.x, data.y, kernel=kernel, progress=False, **options)
        scores = score(fit.predict(data.x_test, progress=False), data.y_test)
        rows.append(scores | {"converged": fit.converged})
    return {"data": name, "kernel": kernel, **pd.DataFrame(rows).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="has sic97_*.csv")
    parser.add_argument("--max-draws", type=int, default=4000, help="for the sunspots")
    args = parser.parse_args()
    swiss = [pd.read_csv(args.data / f"sic97_{part}.csv") for part in ("train", "test")]
    rainfall = Split(*(t[c].to_numpy() for t in swiss for c in (["X", "Y"], "rainfall")))
    year, count = js.datasets.sunspots().to_numpy().T
    orders = (
        np.split(np.random.default_rng(seed).permutation(len(year)), [120]) for seed in range(5)
    )
    sunspots = [Split(year[a], np.sqrt(count[a]), year[b], np.sqrt(count[b])) for a, b in orders]
    rows = [held_out("SIC97", [rainfall], "spline")]
    rows += [
        held_out("√sunspots", sunspots, k, max_draws=args.max_draws) for k in ("spline", "matern")
    ]
    print_table(rows)
    save_json("held_out", rows)


if __name__ == "__main__":
    main()
