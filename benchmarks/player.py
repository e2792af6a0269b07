"""One contender on a league's sets, in one process. It resumes.

It uses documented names only, so that any release's Python can run it as a script.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxspec as js

LIKELIHOODS = {"counts": "negative_binomial", "binomial": "binomial", "zero-heavy": "hurdle"}
COLUMNS = {"exposure": "exposure", "trials": "trials", "t": "time"}


def ours(table: pd.DataFrame, kind: str, call: str, options: dict) -> tuple[js.Prediction, dict]:
    """Only `fit` is told the likelihood."""
    train, test = (table[table["split"] == part] for part in ("train", "test"))
    rows, y = train, train["y"]
    given = {name: train[column] for column, name in COLUMNS.items() if column in table}
    asked = {f"new_{name}": test[column] for column, name in COLUMNS.items() if column in table}
    if kind in LIKELIHOODS and call == "fit":
        given["likelihood"] = LIKELIHOODS[kind]
    if kind == "covariates":
        given["covariates"], asked["new_covariates"] = (
            v.filter(regex=r"^c\d") for v in (train, test)
        )
    if kind == "multi":
        rows, y = table, table["y"].where(table["split"] == "train")
        given["secondary"] = table.filter(regex=r"^y\d")
    x, x_new = (part.filter(regex="^x").to_numpy(float) for part in (rows, test))
    fit = getattr(js, call)(x, y, progress=False, **given | options)
    found = {"converged": fit.converged, "model": repr(fit), **fit.diagnostics}
    return fit.predict(x_new, progress=False, **asked), found


def gpboost(table: pd.DataFrame) -> js.Prediction:
    import gpboost

    train, test = (table[table["split"] == part] for part in ("train", "test"))
    x, x_new = (part.filter(regex="^x").to_numpy(float) for part in (train, test))
    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern_estimate_shape" if x.shape[1] == 1 else "matern_ard_estimate_shape",
        cov_fct_shape=1.5,
        gp_approx="vecchia" if len(x) > 1000 else "none",
    )
    model.fit(y=train["y"].to_numpy(float), X=np.ones(len(x)))
    found = model.predict(gp_coords_pred=x_new, X_pred=np.ones(len(x_new)), predict_var=True)
    return js.Prediction.of(found["mu"], found["var"])


def forecast(table: pd.DataFrame, name: str, season: int) -> js.Prediction:
    """By a model of statsforecast, which needs even steps, so gaps are bridged by lines."""
    from statsforecast import models

    train = table[table["split"] == "train"].sort_values("x1")
    t, t_new = train["x1"].to_numpy(float), table["x1"][table["split"] == "test"].to_numpy(float)
    count = round((t[-1] - t[0]) / np.median(np.diff(t)))
    steps, step = np.linspace(t[0], t[-1], count + 1, retstep=True)
    ahead = t[-1] + step * np.arange(1, (t_new.max() - t[-1]) / step + 2)
    model = getattr(models, name)(season_length=season)
    found = model.forecast(np.interp(steps, t, train["y"]), len(ahead), level=[68])
    mean, low, high = (np.interp(t_new, ahead, found[k]) for k in ("mean", "lo-68", "hi-68"))
    return js.Prediction.of(mean, ((high - low) / 2 / 0.9945) ** 2)


def play(table: pd.DataFrame, kind: str, call: str, options: dict) -> dict[str, Any]:
    start, row = time.process_time(), {}
    if call in ("fit", "auto_fit"):
        prediction, row = ours(table, kind, call, options)
    else:
        prediction = gpboost(table) if call == "gpboost" else forecast(table, call, **options)
    row["seconds"] = time.process_time() - start
    scores = js.scores(prediction, table["y"][table["split"] == "test"], level=0.9).mean()
    row["least_lower"] = float(prediction.interval(0.9)[0].min())
    return row | {"crps": scores["crps"], "covered": scores["covered"]}


def main(folder: str, output: str, call: str, options: str, *names: str) -> None:
    warnings.simplefilter("ignore", UserWarning)
    sets, path = json.loads(Path(folder, "manifest.json").read_text()), Path(output)
    rows = json.loads(path.read_text()) if path.exists() else {}
    for name in (name for name in names if name not in rows):
        table = pd.read_csv(Path(folder, sets[name]["file"]))
        rows[name] = play(table, sets[name]["kind"], call, json.loads(options))
        path.write_text(json.dumps(rows, indent=1, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
