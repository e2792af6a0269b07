"""The default sampler's tails, beside long runs of stock NUTS, on a league's smallest sets.

Each figure is the share of NUTS's draws beyond our 5% or 95% quantile, averaged over three seeds.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxspec as js
from benchmarks.harness import Row, in_own_process, kept, run_parts

NAMES = "noise", "spectrum_nu"


def model_for(path: Path) -> Callable[[], None]:
    """A spline and a constant, on the standardised training values."""
    numpyro.enable_x64()
    table = pd.read_csv(path).query("split == 'train'")
    x, y = table.filter(regex=r"^x\d").to_numpy(float), table["y"].to_numpy(float)
    basis, dim = js.SplineBasis.from_locations(x), x.shape[1]

    def model() -> None:
        variance = numpyro.sample("variance", dist.LogNormal(0.0, 1.5))
        kernel = js.SpectralKernel(js.sample_spectrum("spectrum", basis, dim), dim, variance) + 9.0
        noise = js.sample_noise("noise", 1.0) + 1e-8 * variance
        numpyro.sample(
            "y", js.GaussianProcess(kernel, x, noise=noise), obs=(y - y.mean()) / y.std()
        )

    return model


def by_nuts(path: Path, count: int) -> Row:
    kernel = NUTS(model_for(path), dense_mass=True, init_strategy=init_to_median)
    (mcmc := MCMC(kernel, num_warmup=500, num_samples=count, progress_bar=False)).run(
        jax.random.key(0)
    )
    draws = {name: np.asarray(mcmc.get_samples()[name]) for name in NAMES}
    return draws | {"diverging": mcmc.get_extra_fields()["diverging"].mean()}


def by_default(path: Path) -> Row:
    model = model_for(path)
    runs = [js.sample(model, seed=seed, progress=False) for seed in range(3)]
    ends = {k: [np.quantile(each.draws[k], [0.05, 0.95]) for each in runs] for k in NAMES}
    return ends | {"converged": sum(each.converged for each in runs)}


def shares(args: argparse.Namespace) -> list[Row]:
    sets, rows = json.loads((args.folder / "manifest.json").read_text()), []
    names = [name for name in sets if sets[name]["kind"] == "gaussian"]
    for name in sorted(names, key=lambda name: sets[name]["n_train"])[: args.sets]:
        path = args.folder / sets[name]["file"]
        theirs = kept(f"tails/nuts_{name}", in_own_process, by_nuts, path, args.draws)
        ours = kept(f"tails/ours_{name}", in_own_process, by_default, path)
        row = {"set": name, "converged": ours["converged"], "diverging": theirs["diverging"]}
        for k in NAMES:
            draws, (low, high) = np.array(theirs[k]), np.transpose(ours[k])[..., None]
            row[f"{k}_ess"] = float(effective_sample_size(np.log(draws)[None]))
            row |= {f"{k}_below": np.mean(draws < low), f"{k}_above": np.mean(draws > high)}
        rows.append(row)
    return [*rows, {"set": "mean", **pd.DataFrame(rows).mean(numeric_only=True)}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="has manifest.json")
    parser.add_argument("--sets", type=int, default=10)
    parser.add_argument("--draws", type=int, default=3000, help="of NUTS")
    run_parts("tails", parser, shares)
