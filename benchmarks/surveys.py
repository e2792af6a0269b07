"""Counts with a field, a smooth and groups, by `js.sample` with no options, beside mgcv's `bam`.

Each fit has its own process and an empty cache, so compiling is included. `bam` needs Rscript.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpy.polynomial import chebyshev
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, in_own_process, kept, run_parts
from jaxspec.numerics.convergence import import_arviz

PRIORS = {
    "level": dist.Normal(1.0, 0.5),
    "field_sd": dist.LogNormal(-0.4, 0.3),
    "length": dist.LogNormal(-2.0, 0.5),
    "depth_sd": dist.HalfNormal(0.5),
    "vessel_sd": dist.HalfNormal(0.5),
}
TRUTH = {"level": 1.0, "field_sd": 0.75, "length": 0.2, "depth_sd": 0.6, "vessel_sd": 0.4}
NUTS_DRAWS = 2000
BAM = """
d <- read.csv(commandArgs(TRUE)[1]); d$vessel <- factor(d$vessel); library(mgcv)
k <- if (nrow(d) > 5000) 400 else 200
used <- system.time(p <- predict(se.fit = TRUE,
  bam(count ~ s(x, y, k = k) + s(depth) + s(vessel, bs = "re"), poisson, d, discrete = TRUE)))
gap <- p$fit - d$log_rate
cat(sum(used[1:2]), sqrt(mean(gap^2)), mean(abs(gap) < qnorm(0.95) * p$se.fit))
"""


def matern(rng: np.random.Generator, x: np.ndarray, nu: float, length: float) -> np.ndarray:
    """Exactly at few sites. At many, by random waves, whose frequencies are Student's t."""
    if len(x) <= 2000:
        matrix = np.asarray(js.Matern(nu, length)(x)) + 1e-8 * np.eye(len(x))
        return np.linalg.cholesky(matrix) @ rng.normal(size=len(x))
    total = np.zeros(len(x))
    for _ in range(count := 2000):
        wave = rng.normal(size=x.shape[1]) / np.sqrt(rng.gamma(nu, 1 / nu)) / length
        total += np.cos(x @ wave + rng.uniform(0, 2 * np.pi))
    return total * np.sqrt(2 / count)


def survey(size: int, truth: Row = TRUTH, seed: int = 0) -> pd.DataFrame:
    numpyro.enable_x64()
    rng = np.random.default_rng([size, seed])
    table = pd.DataFrame(rng.random((size, 3)) * [1, 1, 4], columns=["x", "y", "depth"])
    table["vessel"] = rng.integers(12, size=size)
    table["log_rate"] = (
        truth["level"]
        + truth["field_sd"] * matern(rng, table[["x", "y"]].to_numpy(), 1.5, truth["length"])
        + truth["depth_sd"] * matern(rng, table[["depth"]].to_numpy(), 2.5, 1.0)
        + truth["vessel_sd"] * rng.normal(size=12)[table["vessel"]]
    )
    return table.assign(count=rng.poisson(np.exp(table["log_rate"])))


def model_for(table: pd.DataFrame, kernel: str, solver: js.Dense | None = None) -> Callable:
    basis = js.SplineBasis.from_locations(table[["x", "y"]], 12)

    def model(data: pd.DataFrame, count: np.ndarray | None = None) -> None:
        def draw(name: str) -> float:
            return numpyro.sample(name, PRIORS[name])

        if kernel == "spline":
            spectrum = js.sample_spectrum("spectrum", basis, 2)
            field = js.SpectralKernel(spectrum, 2, draw("field_sd") ** 2)
        else:
            field = js.Matern(1.5, draw("length"), draw("field_sd") ** 2)
        terms = js.Terms(
            field=field.on("x", "y"),
            depth=js.Matern(2.5, 1.0, draw("depth_sd") ** 2).on("depth"),
            vessel=js.Nugget(draw("vessel_sd") ** 2).on("vessel"),
        )
        process = js.GaussianProcess(terms, data, draw("level"), solver=solver)
        numpyro.sample("count", js.ObservedProcess(process, js.observations.Poisson()), obs=count)

    return model


def sampled(table: pd.DataFrame, kernel: str, **options: object) -> js.Posterior:
    data = table[["x", "y", "depth", "vessel"]]
    model = model_for(data, kernel, options.pop("solver", None))
    return js.sample(model, data, table["count"].to_numpy(), progress=False, **options)


def ours(table: pd.DataFrame, kernel: str) -> Row:
    os.environ["JAXSPEC_CACHE"] = "off"
    numpyro.enable_x64()
    start = time.process_time()
    posterior = sampled(table, kernel)
    rate = posterior.predict("count", table, include_noise=False, progress=False)
    low, middle, high = (np.log(rate.quantile(q)) - table["log_rate"] for q in (0.05, 0.5, 0.95))
    row = {"seconds": time.process_time() - start, "rmse": np.sqrt(np.mean(middle**2))}
    return row | {"covered": np.mean((low < 0) & (high > 0)), "converged": posterior.converged}


def bam(table: pd.DataFrame) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "survey.csv"))
        (script := Path(folder, "bam.R")).write_text(BAM)
        words = subprocess.check_output(["Rscript", script, path], text=True).split()
    return dict(zip(("seconds", "rmse", "covered"), map(float, words), strict=True))


def speed(args: argparse.Namespace) -> list[Row]:
    rows = []
    for size in args.sites:
        table = survey(size)
        if shutil.which("Rscript"):
            rows.append({"sites": size, "by": "bam"} | bam(table))
        for kernel in args.kernels:
            rows.append({"sites": size, "by": kernel} | in_own_process(ours, table, kernel))
    return rows


def by_nuts(table: pd.DataFrame) -> Row:
    """Stock NUTS on the dense model, which is written without jaxspec.

    Its Cholesky factor is interpolated in the log of the length, to about 1e-6, for speed.
    """
    x, depth, vessel = table[["x", "y"]].to_numpy(), table[["depth"]].to_numpy(), table["vessel"]
    plane, line = 3**0.5 * cdist(x, x), 5**0.5 * cdist(depth, depth)
    values, vectors = np.linalg.eigh((1 + line + line**2 / 3) * np.exp(-line))
    nodes = chebyshev.chebpts1(18)
    lags = plane / np.exp(1.5 * nodes - 1.9)[:, None, None]
    roots = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-10 * np.eye(len(x)))
    series = chebyshev.chebfit(nodes, roots.reshape(len(nodes), -1), 17).reshape(-1, len(x))
    smooth = (vectors * values.clip(0) ** 0.5)[:, values > 1e-6]

    def model() -> None:
        def normals(name: str, size: int) -> jax.Array:
            return numpyro.sample(name, dist.Normal(np.zeros(size)))

        drawn = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
        terms = jnp.cos(np.arange(18) * jnp.arccos((jnp.log(drawn["length"]) + 1.9) / 1.5))
        field = terms @ (series @ normals("field", len(x))).reshape(len(terms), -1)
        f = drawn["level"] + drawn["field_sd"] * field
        f += drawn["depth_sd"] * (smooth @ normals("depth", smooth.shape[1]))
        f += drawn["vessel_sd"] * normals("vessel", 12)[vessel.to_numpy()]
        numpyro.sample("count", dist.Poisson(jnp.exp(f)), obs=table["count"].to_numpy())

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=NUTS_DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return {name: mcmc.get_samples(group_by_chain=True)[name] for name in PRIORS}


def exact(args: argparse.Namespace) -> list[Row]:
    """Each quantile's gap from that of NUTS, in Monte Carlo errors."""
    table, arviz = survey(400), import_arviz()
    theirs, ours, rows = kept("surveys/nuts", by_nuts, table), sampled(table, "matern").draws, []
    for name in PRIORS:
        rows.append(row := {"parameter": name, "nuts_ess": arviz.ess(np.array(theirs[name]))})
        for q in (0.05, 0.5, 0.95):
            both = ours[name], np.array(theirs[name])
            errors = [arviz.mcse(each, method="quantile", prob=q) for each in both]
            gap = np.quantile(both[0], q) - np.quantile(both[1], q)
            row[f"gap_at_{q}"] = float(np.squeeze(gap / np.hypot(*errors)))
    return rows


def over_areas(side: int = 55) -> Row:
    """Counts on a lattice of areas, each of which touches up to six others."""
    os.environ["JAXSPEC_CACHE"] = "off"
    rng, places = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1).T
    x = (places + places[:, ::-1] % 2 * [0.5, 0]) / side
    neighbors = {
        k: sorted({*near} - {k}) for k, near in enumerate(KDTree(x).query_ball_point(x, 1.2 / side))
    }
    truth = 0.4 * matern(rng, x, 0.5, 0.3) + 0.2 * rng.normal(size=len(x))
    table = pd.DataFrame({"area": range(len(x)), "expected": rng.gamma(2.0, 5.0, len(x))})

    def model(data: pd.DataFrame, cases: np.ndarray | None = None) -> None:
        sd, mixing = (
            numpyro.sample("sd", dist.HalfNormal()),
            numpyro.sample("mixing", dist.Uniform()),
        )
        terms = js.Terms(area=js.BYM2(neighbors, mixing, sd**2).on("area"))
        process = js.GaussianProcess(terms, data, numpyro.sample("level", dist.Normal()))
        numpyro.sample(
            "cases",
            js.ObservedProcess(process, js.observations.Poisson(data["expected"])),
            obs=cases,
        )

    start = time.process_time()
    posterior = js.sample(
        model, table, rng.poisson(table["expected"] * np.exp(truth)), progress=False
    )
    rate = posterior.predict("cases", table, include_noise=False, progress=False)
    low, high = np.log(rate.interval(0.9))
    row = {"areas": len(x), "seconds": time.process_time() - start}
    return row | {
        "covered": np.mean((low < truth) & (truth < high)),
        "converged": posterior.converged,
    }


def areas(args: argparse.Namespace) -> list[Row]:
    return [in_own_process(over_areas)]


def ranked(seed: int) -> Row:
    """Where parameters that were drawn from the prior fall among their posterior's draws."""
    rng = np.random.default_rng(seed)
    truth = {name: float(prior.icdf(rng.random())) for name, prior in PRIORS.items()}
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        posterior = sampled(survey(1000, truth, seed), "matern", seed=seed)
    ranks = {name: np.mean(posterior.draws[name] < value) for name, value in truth.items()}
    return ranks | {"converged": posterior.converged, "true_length": truth["length"]}


def ranks(args: argparse.Namespace) -> list[Row]:
    table = pd.DataFrame([kept(f"surveys/ranks_{k}", ranked, k) for k in range(args.surveys)])
    lengths = table["true_length"]
    print(
        f"{table['converged'].sum()} converged; lengths {lengths.min():.2g} to {lengths.max():.2g}"
    )
    table = table[table["converged"]]
    return [
        {"parameter": name, "uniform_p": stats.kstest(table[name], "uniform").pvalue}
        | {"covered": table[name].between(0.05, 0.95).mean()}
        for name in PRIORS
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[2000, 20_000])
    parser.add_argument("--kernels", nargs="+", default=["matern", "spline"])
    parser.add_argument("--surveys", type=int, default=100, help="for the ranks")
    run_parts("surveys", parser, speed, exact, ranks, areas)
