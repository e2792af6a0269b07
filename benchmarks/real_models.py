"""Two hierarchical models of real data, by `sample` and as release 0.1.0 sampled them.

Tokyo's rainy days are Kitagawa's (1987), and are `Tokyo` in R's INLA. The ozone is `ozone2` in R's
fields, under the model of chapter 5 of Paciorek (2003). The other release runs this same file.
"""

import argparse
import contextlib
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxspec as js

# The other release is stopped once it has taken this many times as long.
PATIENCE = 4.2


def tokyo(folder: Path, is_old: bool) -> Callable[[], None]:
    day, wet, years = pd.read_csv(folder / "tokyo_rainfall.csv")[["time", "y", "n"]].to_numpy().T
    angle = 2 * np.pi * day / 366
    x = 366 / (2 * np.pi) * np.column_stack([np.cos(angle), np.sin(angle)])

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(0.0, 1.5))
        sd = numpyro.sample("sd", dist.LogNormal(-0.5, 0.7))
        length_scale = numpyro.sample("length_scale", dist.LogNormal(np.log(30), 0.7))
        field = js.GaussianProcess(js.Matern(1.5, length_scale, sd**2), x, mean=level)
        if is_old:
            f = js.sample_latent("f", field, lambda f: dist.Binomial(years, logits=f).log_prob(wet))
            numpyro.sample("y", dist.Binomial(years, logits=f), obs=wet)
        else:
            numpyro.sample("y", js.ObservedProcess(field, js.observations.Binomial(years)), obs=wet)

    return model


def ozone(folder: Path, is_old: bool) -> Callable[[], None]:
    data = pd.read_csv(folder / "ozone2.csv", parse_dates=["date"])
    table = data.pivot(index="date", columns="station", values="ozone")
    x = js.chordal_coordinates(data.groupby("station")[["lon", "lat"]].first().to_numpy())
    days, y = (table.index - table.index[0]).days.to_numpy(), table.to_numpy()
    surfaces, months = js.SurfaceBasis.from_locations(x, 12), (days[:, None] - days.mean()) / 30

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(50.0, 20.0))
        level += js.sample_surface("levels", surfaces, dist.HalfNormal(10.0))(x)
        trend = numpyro.sample("trend", dist.Normal(0.0, 10.0))
        trend += js.sample_surface("trends", surfaces, dist.HalfNormal(3.0))(x)
        variance = numpyro.sample("variance", dist.LogNormal(5.5, 1.0))
        noise = numpyro.sample("noise", dist.LogNormal(3.5, 1.0))
        nu = numpyro.sample("nu", dist.LogNormal(0.0, 0.7))
        kernel = js.Matern(nu, numpyro.sample("length_scale", dist.LogNormal(5.5, 1.0)), variance)
        field = js.GaussianProcess(kernel, x, level + trend * months, noise, observed=~np.isnan(y))
        numpyro.sample("y", field, obs=y)

    return js.whiten(model) if is_old else model


MODELS = {"tokyo": (tokyo, 150, 0.8), "ozone": (ozone, 200, 0.93)}


def run(name: str, folder: Path) -> None:
    numpyro.enable_x64()
    build, warmup, acceptance = MODELS[name]
    if hasattr(js, "sample"):
        print(name, js.sample(build(folder, False), progress=False).diagnostics, flush=True)
        return
    nuts = NUTS(build(folder, True), target_accept_prob=acceptance)
    options = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(nuts, num_warmup=warmup, num_samples=1500, **options)
    mcmc.run(jax.random.key(0))
    jax.block_until_ready(mcmc.get_samples())


def seconds(python: str, name: str, folder: Path, limit: float | None = None) -> float:
    start, command = time.perf_counter(), [python, __file__, "--data", str(folder), "--run", name]
    with contextlib.suppress(subprocess.TimeoutExpired):
        subprocess.run(command, check=True, timeout=limit)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="has tokyo_rainfall and ozone2")
    parser.add_argument("--release", help="a Python with release 0.1.0")
    parser.add_argument("--run", choices=MODELS, help="one model, in this process")
    args = parser.parse_args()
    if args.run:
        run(args.run, args.data)
        return
    for name in MODELS:
        ours = seconds(sys.executable, name, args.data)
        ratio = seconds(args.release, name, args.data, PATIENCE * ours) / ours
        stopped = " when it was stopped" if ratio >= PATIENCE else ""
        print(f"{name}: {ours:.0f} s; the other release took {ratio:.1f} times that{stopped}.")


if __name__ == "__main__":
    main()
