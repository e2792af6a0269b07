"""Measurements that are not Gaussian: coverage, Laplace's bias, dirty data and many counts."""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, race, run_parts, time_calls
from benchmarks.truths import matern32

QUICK: dict[str, Any] = {"method": "laplace", "progress": False}
NOT_GAUSSIAN = dict.fromkeys(["rongelap", "yelloweye"], "negative_binomial")
NOT_GAUSSIAN |= dict.fromkeys(["loaloa", "gambia"], "binomial")
NOT_GAUSSIAN |= dict.fromkeys(["pcod_density", "mackerel_eggs"], "hurdle")


def field(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    x = rng.random((n, 2))
    return x, np.linalg.cholesky(matern32(cdist(x, x), 0.25) + 1e-9 * np.eye(n)) @ rng.normal(
        size=n
    )


def kinds(rng: np.random.Generator, f: np.ndarray) -> dict[str, tuple[np.ndarray, Row]]:
    n, effort = len(f), rng.integers(2, 20, len(f))
    noisy, wild = f + 0.3 * rng.normal(size=n), (rng.random(n) < 0.04) * rng.normal(0, 10, n)
    return {
        "skewed": (np.exp(0.7 * noisy) - 1, {"transform": "auto"}),
        "robust": (noisy + wild, {"likelihood": "robust"}),
        "poisson": (
            rng.poisson(effort * np.exp(f - 1)),
            {"likelihood": "poisson", "exposure": effort},
        ),
        "negative_binomial": (
            rng.poisson(np.exp(f + 1) * rng.gamma(3, 1 / 3, n)),
            {"likelihood": "negative_binomial"},
        ),
        "binomial": (
            rng.binomial(effort, special.expit(f)),
            {"likelihood": "binomial", "trials": effort},
        ),
        "hurdle": (np.exp(noisy) * (rng.normal(size=n) < f), {"likelihood": "hurdle"}),
        "censored": (noisy, {"censored": noisy < np.quantile(noisy, 0.3)}),
    }


def coverage(args: argparse.Namespace) -> list[Row]:
    """Of 90% intervals, by randomised ranks: 120 sites are fitted, and 400 held out."""
    found = []
    for seed in range(args.datasets):
        x, f = field(rng := np.random.default_rng(seed), 520)
        for kind, (y, options) in kinds(rng, f).items():
            given = {k: v[:120] if np.ndim(v) else v for k, v in options.items()}
            read = np.where(given.get("censored", False), np.quantile(y, 0.3), y[:120])
            fit = js.fit(x[:120], read, **given, **QUICK)
            asked = {f"new_{k}": v[120:] for k, v in options.items() if k in ("exposure", "trials")}
            prediction = fit.predict(x[120:], num_draws=32, **asked)
            ranks = rng.uniform(0, 1, 400)
            ranks = ranks * prediction.exceedance(y[120:]) + (1 - ranks) * prediction.exceedance(
                y[120:] - 1e-9
            )
            found.append((kind, np.mean(np.abs(ranks - 0.5) < 0.45), fit.converged))
    table = pd.DataFrame(found, columns=["kind", "covered", "converged"]).groupby("kind")
    summary = table.agg(
        covered=("covered", "mean"), se=("covered", "sem"), converged=("converged", "sum")
    )
    return summary.reset_index().to_dict("records")


def _model(x: np.ndarray, y: np.ndarray, likelihood: Any, integrated: bool) -> None:
    sd, length = (
        numpyro.sample("sd", dist.LogNormal(0, 0.7)),
        numpyro.sample("length", dist.LogNormal(-1.2, 0.7)),
    )
    process = js.GaussianProcess(js.Matern(1.5, length, sd**2), x)
    if integrated:
        numpyro.sample("y", js.ObservedProcess(process, likelihood), obs=y)
    else:
        f = js.sample_latent("f", process, lambda f: likelihood(f).log_prob(y))
        numpyro.sample("y", likelihood(f), obs=y)


def bias(args: argparse.Namespace) -> list[Row]:
    """Laplace's posterior means less those of NUTS on the field itself, in posterior sds."""
    numpyro.enable_x64()
    (x, f), rows = field(np.random.default_rng(0), 50), []
    for name, likelihood in {
        "Poisson, mean 7": lambda f: dist.Poisson(jnp.exp(1.5 + f)),
        "binomial, 10 trials": lambda f: dist.Binomial(10, logits=f),
        "binary": lambda f: dist.Binomial(1, logits=2 * f),
    }.items():
        model = partial(_model, x, np.asarray(likelihood(f).sample(jax.random.key(0))), likelihood)
        ours = js.sample(model, True, progress=False)
        exact = js.sample(model, False, method="nuts", num_chains=8, progress=False)
        row = {"data": name, "converged": ours.converged and exact.converged}
        for site in ("sd", "length"):
            mine, theirs = np.log(ours.draws[site]), np.log(exact.draws[site])
            row[f"log_{site}_shift"] = (mine.mean() - theirs.mean()) / theirs.std()
        shift = (ours.predict("y", x).mean - exact.draws["f"].mean((0, 1))) / exact.draws["f"].std(
            (0, 1)
        )
        rows.append(row | {"field_rms_shift": np.sqrt(np.mean(shift**2))})
    return rows


def dirty(args: argparse.Namespace) -> list[Row]:
    """Meuse zinc with its first value multiplied by 100, or with its lowest 30% censored."""
    table = pd.read_csv(args.data / "meuse_zinc.csv")
    train, test = (table[table["split"] == part] for part in ("train", "test"))
    y, limit = train["y"].to_numpy(float), train["y"].quantile(0.3)
    wild, rows = y * np.where(np.arange(len(y)) == 0, 100, 1), []
    for name, (values, options) in {
        "clean": (y, {}),
        "clean, robust": (y, {"likelihood": "robust"}),
        "wild": (wild, {}),
        "wild, robust": (wild, {"likelihood": "robust"}),
        "log, half the limit": (np.where(y < limit, limit / 2, y), {"log": True}),
        "log, censored": (np.maximum(y, limit), {"log": True, "censored": y < limit}),
    }.items():
        fit = js.fit(train[["x1", "x2"]], values, **options, **QUICK)
        scores = js.scores(fit.predict(test[["x1", "x2"]]), test["y"]).mean()
        rows.append(
            {
                "fit": name,
                "converged": fit.converged,
                "rmse": scores["squared_error"] ** 0.5,
                "crps": scores["crps"],
            }
        )
    return rows


def _count(contender: str, x: np.ndarray, y: np.ndarray, new: np.ndarray, truth: np.ndarray) -> Row:
    start = time.perf_counter()
    if contender == "jaxspec":
        fit = js.fit(x, y, likelihood="poisson", progress=False)
        found = np.log(fit.predict(new, include_noise=False).quantile(0.5))
    else:
        import gpboost

        model = gpboost.GPModel(
            gp_coords=x, cov_function="matern", gp_approx="vecchia", likelihood="poisson"
        )
        model.fit(y=y, X=np.ones(len(y)))
        found = model.predict(
            gp_coords_pred=new, X_pred=np.ones(len(new)), predict_var=True, predict_response=False
        )["mu"]
    seconds, rmse = time.perf_counter() - start, np.sqrt(np.mean((found - truth) ** 2))
    return {"contender": contender, "seconds": seconds, "rmse": rmse}


def many_counts(args: argparse.Namespace) -> list[Row]:
    rng = np.random.default_rng(0)
    # Random waves with Student's t frequencies make a Matérn-3/2 field.
    x, waves = (
        rng.random((51_000, 2)),
        20 * rng.normal(size=(2, 500)) / np.sqrt(rng.chisquare(3, 500) / 3),
    )
    f = 1 + np.cos(x @ waves + rng.uniform(0, 7, 500)).sum(1) / np.sqrt(250)
    counts = rng.poisson(np.exp(f[1000:])).astype(float)
    return race(_count, x[1000:], counts, x[:1000], f[:1000])


def cost(args: argparse.Namespace) -> list[Row]:
    """The time of each fit over that of a Gaussian one of the same sites, once compiled."""
    rows = []
    for name, likelihood in NOT_GAUSSIAN.items():
        table = pd.read_csv(args.data / f"{name}.csv").query("split == 'train'")
        own = {"likelihood": likelihood} | dict(table.filter(["exposure", "trials"]).items())
        x, seconds = table[["x1", "x2"]], []
        for y, options in [(table["y"], own), (np.log1p(table["y"]), {})]:
            seconds.append(time_calls(partial(js.fit, x, y, **options, **QUICK), 1)["median_s"])
        rows.append({"data": name, "seconds": seconds[0], "over_gaussian": seconds[0] / seconds[1]})
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=8, help="for the coverage")
    parser.add_argument("--data", type=Path, help="has the league's tables")
    warnings.simplefilter("ignore", UserWarning)
    run_parts("measurements", parser, coverage, bias, dirty, many_counts, cost)


if __name__ == "__main__":
    main()
