"""Series whose last fifth is held out, beside statsforecast."""

import argparse
import json
from pathlib import Path

import pandas as pd

from benchmarks.harness import Row, run_parts
from benchmarks.player import play

# Steps in a season, which statsforecast is told and `auto_fit` is not.
SEASONS = {"sunspots": 11, "mauna_loa": 12, "agn_light_curve": 1}


def crps(args: argparse.Namespace) -> list[Row]:
    sets, rows = json.loads((args.folder / "manifest.json").read_text()), []
    for name, season in SEASONS.items():
        table = pd.read_csv(args.folder / sets[name]["file"])
        peers = ["AutoETS", "AutoARIMA"] + ["MSTL"] * (season > 1)
        calls = {"auto_fit": {}} | {peer: {"season": season} for peer in peers}
        rows += [{"set": name, "call": k} | play(table, "gaussian", k, v) for k, v in calls.items()]
    return [
        {k: row.get(k, "") for k in ("set", "call", "crps", "covered", "seconds", "converged")}
        for row in rows
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a league with gaps")
    run_parts("forecasts", parser, crps)
