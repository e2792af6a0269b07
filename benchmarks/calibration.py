"""Simulation-based calibration of the default sampler. Each result is kept, so a run can resume.

Parameters and data come from `fit`'s own model. If the sampler is right, the rank of each true
value among the posterior draws is uniform. `fit` scales its priors to the data, which would make
them differ between simulation and fit, so here the scales are fixed.
"""

import argparse
import json
from pathlib import Path

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
from numpyro import handlers
from scipy import stats

import jaxspec as js
from benchmarks.harness import OUTPUT, Row, print_table
from jaxspec.data.table import Data
from jaxspec.inference.draws import map_draws
from jaxspec.inference.samplers.nuts import sample_nuts
from jaxspec.inference.sites import parameters
from jaxspec.io.atomic import replacing
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.specification import Specification
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow import curves

SITES, LAGS, KEPT = 40, np.array([0.05, 0.2, 0.5]), 20


def fixed_model() -> FieldModel:
    rng = np.random.default_rng(0)
    data = Data.of(rng.random((SITES, 2)), rng.normal(size=SITES))
    return FieldModel.of(Specification.choose(Options(), data), data)


@eqx.filter_jit
def simulate(model: FieldModel, key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
    prior_key, data_key = jax.random.split(key)
    truth = parameters(handlers.trace(handlers.seed(model, prior_key)).get_trace())
    return truth, model.process(truth).sample(data_key)


def monitored(model: FieldModel, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    covariances = map_draws(curves.covariance, draws, model, LAGS)
    scalars = {name: draws[name] for name in ("variance", "noise", "spectrum_tau")}
    return scalars | {f"C({lag})": covariances[..., i] for i, lag in enumerate(LAGS)}


def replicate(model: FieldModel, seed: int, draws: int) -> Row:
    truth, y = jax.device_get(simulate(model, jax.random.key(seed)))
    model = eqx.tree_at(lambda m: m.y, model, y)
    rng, bar = np.random.default_rng(seed), progress_bar("", False)
    result = sample_nuts(model, rng, bar, num_chains=1, max_draws=draws)
    spaced = np.linspace(0, result.draws["noise"].shape[1] - 1, KEPT).astype(int)
    found = monitored(model, {name: v[:, spaced] for name, v in result.draws.items()})
    true = monitored(model, {name: v[None, None] for name, v in truth.items()})
    return {name: int((found[name] < true[name]).sum()) for name in found}


def uniformity(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The ECDF of ranks less the uniform's, a simultaneous 95% band, and the band's p-value.

    The band is the pointwise binomial one at the level that holds 95% of simulated ECDFs whole.
    """
    count, expected = len(ranks), np.arange(1, KEPT + 1) / (KEPT + 1)
    binomial = stats.binom(count, expected)

    def least_tail(counts: np.ndarray) -> np.ndarray:
        return np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min(-1)

    uniform = np.random.default_rng(0).multinomial(count, [1 / (KEPT + 1)] * (KEPT + 1), 20_000)
    null = least_tail(uniform.cumsum(1)[:, :-1])
    counts = np.bincount(ranks, minlength=KEPT + 1).cumsum()[:-1]
    low, high = binomial.ppf(np.quantile(null, 0.05)), binomial.isf(np.quantile(null, 0.05))
    curves = (c / count - expected for c in (counts, low, high))
    return *curves, float(np.mean(null <= least_tail(counts)))


def report(rows: list[Row], figure_path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(9, 4.6), sharex=True, sharey=True, layout="tight")
    table, rank = [], np.arange(1, KEPT + 1) / (KEPT + 1)
    for ax, name in zip(axes.flat, rows[0], strict=True):
        gap, low, high, p_value = uniformity(np.array([row[name] for row in rows]))
        ax.fill_between(rank, low, high, color="0.88")
        ax.plot(rank, gap)
        ax.set_title(name)
        inside = bool(np.all((low <= gap) & (gap <= high)))
        table.append({"quantity": name, "replications": len(rows), "inside": inside, "p": p_value})
    figure.supxlabel("rank of the truth, as a fraction")
    figure.supylabel("ECDF less uniform")
    js.plot.save(figure, figure_path)
    print_table(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--draws", type=int, default=100, help=f"of one chain, thinned to {KEPT}")
    parser.add_argument("--output", type=Path, default=OUTPUT / "calibration")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    model, paths = fixed_model(), [args.output / f"{s}.json" for s in range(args.replications)]
    for seed, path in enumerate(paths):
        if not path.exists():
            with replacing(path) as scratch:
                scratch.write_text(json.dumps(replicate(model, seed, args.draws)))
    report([json.loads(path.read_text()) for path in paths], args.output / "calibration.png")


if __name__ == "__main__":
    main()
