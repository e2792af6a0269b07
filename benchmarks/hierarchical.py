"""Latent fields under each parameterisation, and the coverage of a hierarchical model's trends."""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, run_parts
from benchmarks.sampling import stock_nuts
from benchmarks.truths import matern32
from jaxspec.inference.methods import run_sampler
from jaxspec.process.missing import Completer
from jaxspec.runtime.progress import progress_bar

SITES = np.random.default_rng(0).random((40, 2))
TIMES = np.linspace(-1, 1, 20)
SURFACES = js.SurfaceBasis.from_locations(SITES, 12)

LIKELIHOODS = {
    "binomial, 2 trials": lambda f: dist.Binomial(2, logits=f),
    "Poisson, mean 150": lambda f: dist.Poisson(jnp.exp(5 + f)),
    "Student-t, scale 0.1": lambda f: dist.StudentT(4.0, f, 0.1),
}


def field(rng: np.random.Generator, length_scale: float, count: int = 1) -> np.ndarray:
    root = np.linalg.cholesky(matern32(cdist(SITES, SITES), length_scale))
    return rng.normal(size=(count, len(SITES))) @ root.T


def latent_model(likelihood: Any, y: Any, adapted: bool) -> None:
    sd = numpyro.sample("sd", dist.LogNormal(0.0, 0.7))
    length_scale = numpyro.sample("length_scale", dist.LogNormal(-1.0, 0.7))
    process = js.GaussianProcess(js.Matern(1.5, length_scale, sd**2), SITES)
    f = js.sample_latent("f", process, (lambda f: likelihood(f).log_prob(y)) if adapted else None)
    numpyro.sample("y", likelihood(f), obs=y)


def latent(args: argparse.Namespace) -> list[Row]:
    rows = []
    for name, likelihood in LIKELIHOODS.items():
        y = likelihood(field(np.random.default_rng(1), 0.3)[0]).sample(jax.random.key(0))
        for adapted in (False, True):
            row = stock_nuts(partial(latent_model, likelihood, y, adapted), 2, 200, 500)
            rows.append({"data": name, "adapted": adapted} | row)
    return rows


def trend_model(y: Any, observed: Completer) -> None:
    """The ozone notebook's model, on a smaller scale."""
    level = numpyro.sample("level", dist.Normal(0.0, 3.0))
    level += js.sample_surface("levels", SURFACES, dist.HalfNormal(1.0))(SITES)
    trend = numpyro.sample("trend", dist.Normal(0.0, 1.0))
    trend += js.sample_surface("trends", SURFACES, dist.HalfNormal(0.5))(SITES)
    mean = level + numpyro.deterministic("local_trend", trend) * TIMES[:, None]
    length_scale = numpyro.sample("length_scale", dist.LogNormal(-1.0, 1.0))
    kernel = js.Matern(1.5, length_scale, numpyro.sample("variance", dist.LogNormal(0.0, 1.0)))
    noise = numpyro.sample("noise", dist.LogNormal(-1.5, 1.0))
    numpyro.sample("y", js.GaussianProcess(kernel, SITES, mean, noise, observed=observed), obs=y)


def coverage(args: argparse.Namespace) -> list[Row]:
    """The truths are whole Gaussian fields, not draws from the model's own few basis functions."""
    observed, inside = np.random.default_rng(1).random((len(TIMES), len(SITES))) > 0.04, []
    for seed in range(args.datasets):
        rng = np.random.default_rng(seed)
        level, trend = field(rng, 1.0, 2) * [[1.0], [0.5]]
        y = level + trend * TIMES[:, None] + field(rng, 0.3, len(TIMES))
        y = np.where(observed, y + 0.4 * rng.normal(size=y.shape), 0.0)
        model = jax.tree_util.Partial(trend_model, y, Completer.of(observed))
        draws = run_sampler("nuts", model, seed, progress_bar("", False), 2, 75).draws[
            "local_trend"
        ]
        ranks = ((draws < trend).sum((0, 1)) + 0.5) / (draws[..., 0].size + 1)
        inside.append([np.mean(np.abs(2 * ranks - 1) < level) for level in (0.5, 0.8, 0.95)])
    errors = np.std(inside, axis=0, ddof=1) / np.sqrt(len(inside))
    shares = zip((0.5, 0.8, 0.95), np.mean(inside, axis=0), errors, strict=True)
    return [{"level": level, "coverage": share, "se": se} for level, share, se in shares]


def groups(x: np.ndarray, y: np.ndarray, pooled: bool) -> None:
    basis = js.SplineBasis.from_locations(x[0], 12)
    parent = js.sample_spectrum("shared", basis, 2) if pooled else None
    with numpyro.plate("group", len(y)):
        spectrum = js.sample_spectrum("spectrum", basis, 2, around=parent)
        kernel = js.SpectralKernel(spectrum, 2, numpyro.sample("variance", dist.LogNormal()))
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=0.05), obs=y)


def pooling(args: argparse.Namespace) -> list[Row]:
    """Eight groups of 30 sites that share a ring spectrum, each with 200 more held out."""
    rng, rows = np.random.default_rng(0), []
    new, x = rng.random((200, 2)), rng.random((8, 30, 2))
    distances = [cdist(*[np.vstack([own, new])] * 2) for own in x]
    roots = [
        np.linalg.cholesky(special.j0(14 * h) * np.exp(-h / 4) + 0.05 * np.eye(230))
        for h in distances
    ]
    y = np.array([root @ rng.normal(size=230) for root in roots])
    pooled = [js.sample(groups, x, y[:, :30], True, method="nuts", progress=False)]
    apart = [js.sample(groups, x[[k]], y[[k], :30], False, progress=False) for k in range(8)]
    for name, fits in {"pooled": pooled, "separate": apart}.items():
        error = np.vstack([fit.predict("y", new).mean for fit in fits]) - y[:, 30:]
        rows.append(
            {
                "spectra": name,
                "mspe": np.mean(error**2),
                "converged": np.mean([fit.converged for fit in fits]),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=30, help="for the coverage")
    numpyro.enable_x64()
    run_parts("hierarchical", parser, latent, coverage, pooling)


if __name__ == "__main__":
    main()
