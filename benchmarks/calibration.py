"""Simulation-based calibration of the samplers. Each result is kept, so a run can resume.

Parameters and data come from `fit`'s own model. If the sampler is right, the rank of each true
value among the posterior draws is uniform. `fit` scales its priors to the data, which would make
them differ between simulation and fit, so here the scales are fixed, and simulated data are kept
if they have about those scales. A choice by the data alone changes no posterior, and so no rank.
"""

import argparse
import itertools
import time
from pathlib import Path

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpyro import handlers
from scipy import stats

import jaxspec as js
from benchmarks.harness import OUTPUT, Row, kept, print_table
from jaxspec.arrays.types import Draw, Records
from jaxspec.data.table import Data
from jaxspec.inference.diagnostics import problems
from jaxspec.inference.draws import map_draws, shape_of, spaced
from jaxspec.inference.methods import run_sampler
from jaxspec.inference.sites import parameters
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification
from jaxspec.posterior import curves
from jaxspec.posterior.replay import process_of, run_at
from jaxspec.runtime.batches import take
from jaxspec.runtime.progress import progress_bar

GROUPS, LAGS, KEPT = 8, np.array([0.05, 0.2, 0.5]), 49
WATCHED = "variance", "noise", "spectrum_tau", "spectrum_nu", "spectrum_length_scale"
# Each kind's options, the values that set its scales, and what else to watch.
KINDS = {
    "gaussian": ({}, lambda z: z, []),
    "transform": ({"transform": "auto"}, lambda z: z, ["transform_skew"]),
    "counts": ({"likelihood": "poisson"}, lambda z: np.round(np.exp(3 + z / 2)), []),
    "groups": ({"effects": "smooth"}, lambda z: z, ["group_variance_0"]),
}


def fixed_model(kind: str, sites: int) -> FieldModel:
    rng, (options, values, _) = np.random.default_rng(0), KINDS[kind]
    groups = pd.Series(np.arange(sites) % GROUPS, dtype="category") if kind == "groups" else None
    data = Data.of(rng.random((sites, 2)), values(rng.normal(size=sites)), groups)
    return FieldModel.of(Problem(Specification.choose(Options(**options), data), data))


@eqx.filter_jit
def simulate(model: FieldModel, key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
    prior_key, data_key = jax.random.split(key)
    truth = parameters(handlers.trace(handlers.seed(model, prior_key)).get_trace())
    return truth, run_at(model, truth)["y"]["fn"].sample(data_key)


def has_scales_of(y: np.ndarray, scaled: np.ndarray) -> bool:
    return abs(y.mean() - scaled.mean()) < scaled.std() / 4 and 2 / 3 < y.std() / scaled.std() < 1.5


def log_likelihood(model: FieldModel, draw: Draw) -> jax.Array:
    """Its rank depends on the data, so a sampler that ignored them would fail it."""
    return run_at(model, draw)["y"]["fn"].log_prob(model.y)


def monitored(kind: str, model: FieldModel, draws: Records) -> Records:
    covariances = map_draws(
        curves.of_kernel,
        draws,
        process_of(model, "y", take(draws, (0, 0))),
        None,
        curves.covariance,
        (LAGS,),
    )
    found = {name.removeprefix("spectrum_"): draws[name] for name in (*WATCHED, *KINDS[kind][2])}
    found |= {f"C({lag})": covariances[..., i] for i, lag in enumerate(LAGS)}
    return found | {"log-likelihood": map_draws(log_likelihood, draws, model)}


def replicate(kind: str, method: str, model: FieldModel, seed: int) -> Row:
    keys = (jax.random.fold_in(jax.random.key(seed), attempt) for attempt in itertools.count())
    simulated = (jax.device_get(simulate(model, key)) for key in keys)
    truth, y = next(
        pair
        for pair in simulated
        if has_scales_of(pair[1][model.observed], model.y[model.observed])
    )
    model, bar = eqx.tree_at(lambda m: m.y, model, y), progress_bar("", False)
    start = time.perf_counter()
    chains = run_sampler(method, model, seed, bar, Options.num_chains, Options.max_draws)
    seconds = time.perf_counter() - start
    found = monitored(kind, model, take(spaced(chains.draws, KEPT), None))
    true = monitored(kind, model, take(truth, (None, None)))
    return {
        "ranks": {name: int((found[name] < true[name]).sum()) for name in found},
        "converged": not problems(chains.diagnostics, shape_of(chains.draws)),
        "by_nuts": chains.taken_over_by is not None,
        "seconds": seconds,
    }


def uniformity(ranks: np.ndarray, risk: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The ECDF of ranks less the uniform's, a band, and the p-value by that band's measure.

    The band is the pointwise binomial one at the level where `risk` of simulated ECDFs leave it.
    """
    count, expected = len(ranks), np.arange(1, KEPT + 1) / (KEPT + 1)
    binomial = stats.binom(count, expected)

    def least_tail(counts: np.ndarray) -> np.ndarray:
        return np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min(-1)

    uniform = np.random.default_rng(0).multinomial(count, [1 / (KEPT + 1)] * (KEPT + 1), 20_000)
    null = least_tail(uniform.cumsum(1)[:, :-1])
    counts = np.bincount(ranks, minlength=KEPT + 1).cumsum()[:-1]
    low, high = binomial.ppf(np.quantile(null, risk)), binomial.isf(np.quantile(null, risk))
    curves = (c / count - expected for c in (counts, low, high))
    return *curves, float(np.mean(null <= least_tail(counts)))


def report(rows: list[Row], figure_path: Path) -> None:
    """The quantities share a risk of 5% that any leaves its band by chance."""
    names, rank, table = list(rows[0]["ranks"]), np.arange(1, KEPT + 1) / (KEPT + 1), []
    figure = plt.figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots(2, -(-len(names) // 2), sharex=True, sharey=True).ravel()
    for spare in axes[len(names) :]:
        spare.remove()
    for ax, name in zip(axes, names, strict=False):
        ranks = np.array([row["ranks"][name] for row in rows])
        gap, low, high, p_value = uniformity(ranks, 0.05 / len(names))
        ax.fill_between(rank, low, high, color="0.88")
        ax.plot(rank, gap)
        ax.set_title(name)
        inside = bool(np.all((low <= gap) & (gap <= high)))
        table.append({"quantity": name, "inside": inside, "p": p_value})
    figure.supxlabel("rank of the truth, as a fraction")
    figure.supylabel("ECDF less uniform")
    js.plot.save(figure, figure_path)
    print_table(table)
    counts = {name: sum(row[name] for row in rows) for name in ("converged", "by_nuts")}
    seconds = [row["seconds"] for row in rows]
    print_table(
        [{"fits": len(rows), **counts, "median_s": np.median(seconds), "most_s": max(seconds)}]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=KINDS, default="gaussian")
    parser.add_argument("--method", choices=["independence", "laplace"], default="independence")
    parser.add_argument("--sites", type=int, default=40)
    parser.add_argument("--replications", type=int, default=500)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    model, label = (
        fixed_model(args.kind, args.sites),
        f"calibration_{args.kind}_{args.method}_{args.sites}",
    )
    seeds = range(args.replications)
    rows = [
        kept(f"{label}/{seed}", replicate, args.kind, args.method, model, seed) for seed in seeds
    ]
    report(rows, OUTPUT / f"{label}.png")


if __name__ == "__main__":
    main()
