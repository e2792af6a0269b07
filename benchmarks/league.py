"""Held-out scores and times on a league's real data sets, beside the peers. It resumes.

Each contender runs in a process of its own, from an empty cache, so compiling is included.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import OUTPUT, Row, print_table


def played(
    folder: Path, names: list[str], call: str, options: Row, python: str = sys.executable
) -> dict[str, Row]:
    who = "this" if python == sys.executable else "release"
    label = "_".join([folder.name, who, call, *map(str, options.values())])
    (path := OUTPUT / f"{label}.json").parent.mkdir(exist_ok=True)
    script = Path(__file__).with_name("player.py")
    with tempfile.TemporaryDirectory() as cache:
        command = [python, script, folder, path, call, json.dumps(options), *names]
        subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": cache}, check=True)
    return json.loads(path.read_text())


def total(rows: Row) -> Row:
    """Sums of times, geometric means of ratios, and the mean coverage."""
    table = pd.DataFrame.from_dict(rows, "index")
    ratios = np.exp(np.log(table.filter(like="over_")).mean())
    shares = table[["covered", "converged"]].mean()
    return dict(table.filter(regex="seconds|_s$").sum()) | dict(ratios) | dict(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="has manifest.json, peers.json and released.json")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--kinds", nargs="+", default=["gaussian", "covariates"])
    parser.add_argument("--call", choices=["auto_fit", "fit"], default="auto_fit")
    parser.add_argument("--options", nargs="+", default=[], help="of the call, each as name=word")
    parser.add_argument("--release", help="a Python with another release, to run beside this one")
    parser.add_argument("--gpboost", action="store_true", help="run it too, on Gaussian sets")
    args = parser.parse_args()
    sets, stored, released = (
        json.loads((args.folder / f"{k}.json").read_text())
        for k in ("manifest", "peers", "released")
    )
    names = args.sets or [name for name in sets if sets[name]["kind"] in args.kinds]
    names = sorted(names, key=lambda name: (sets[name]["n_train"], name))
    options = dict(option.split("=") for option in args.options)
    ours, beside = played(args.folder, names, args.call, options), {}
    if args.release:
        beside["release"] = played(args.folder, names, args.call, options, args.release)
    if args.gpboost:
        beside["gpboost"] = played(args.folder, names, "gpboost", {})

    groups: dict[str, Row] = {}
    for name in names:
        own = ours[name]
        theirs = {k: v["crps"] for k, v in stored[name].items() if "crps" in v}
        others = {k: theirs.get(k) for k in ("gpboost", "mgcv")} | {"best": min(theirs.values())}
        others["release"] = beside.get("release", released).get(name, {}).get("crps")
        row = {"rows": sets[name]["n_train"], "seconds": own["seconds"]}
        row |= {f"{k}_s": v[name]["seconds"] for k, v in beside.items()}
        row |= {f"over_{k}": own["crps"] / v for k, v in others.items() if v}
        row |= {k: own.get(k) for k in ("covered", "converged", "ess")}
        groups.setdefault("series" if sets[name]["dim"] == 1 else "maps", {})[name] = row
    for group, rows in groups.items():
        print_table([{"set": name} | row for name, row in (rows | {group: total(rows)}).items()])


if __name__ == "__main__":
    main()
