"""Beside NumPyro's HSGP, with its basis matrices stored: a field for counts, and a survey's terms.

Rates are the worst hyperparameter's effective draws for each CPU second, compiling included.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy

import jaxspec as js
from benchmarks.harness import Row, in_own_process, kept, run_parts, time_calls
from benchmarks.truths import matern_field
from jaxspec.posterior.replay import site_shapes

PRIORS = {
    "level": dist.Normal(0.0, 2.0),
    "field_sd": dist.HalfNormal(1.0),
    "field_scale": dist.LogNormal(-1.5, 0.7),
}
# Half the width of HSGP's box, around the unit square.
REACH, VESSELS = 0.9, 12


def survey(size: int, has_terms: bool) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    log_rate = 0.8 + 0.6**0.5 * matern_field(table.to_numpy(), 0.2, rng)
    table = table.assign(depth=rng.uniform(-2, 2, size), vessel=rng.integers(VESSELS, size=size))
    others = 0.7 * np.sin(1.8 * table["depth"]) + rng.normal(0, 0.5, VESSELS)[table["vessel"]]
    return table.assign(count=rng.poisson(np.exp(log_rate + has_terms * others)))


def normals(name: str, size: int) -> jax.Array:
    return numpyro.sample(name, dist.Normal().expand([size]).to_event(1))


def by_hsgp(table: pd.DataFrame, count: int, has_terms: bool) -> Callable[[], None]:
    box = [REACH] * 2, [count] * 2
    plane = eigenfunctions(jnp.asarray(table[["x", "y"]].to_numpy() - 0.5), *box)
    line = eigenfunctions(jnp.asarray(table[["depth"]].to_numpy()), [4.0], [12])

    def model() -> None:
        level, sd, scale = (numpyro.sample(*pair) for pair in PRIORS.items())
        power = diag_spectral_density_matern(1.5, sd**2, scale, *box, 2)
        f = level + plane @ (power**0.5 * normals("field", count**2))
        if has_terms:
            depth, vessel = (
                numpyro.sample(k, dist.HalfNormal(1.0)) for k in ("depth_sd", "vessel_sd")
            )
            power = diag_spectral_density_matern(2.5, depth**2, 1.0, [4.0], [12], 1)
            f += line @ (power**0.5 * normals("depth", 12))
            f += vessel * normals("vessel", VESSELS)[table["vessel"].to_numpy()]
        numpyro.sample("count", dist.Poisson(jnp.exp(f)), obs=table["count"].to_numpy())

    return model


def ours(table: pd.DataFrame, count: int, has_terms: bool, is_spline: bool) -> Callable[[], None]:
    x = table[["x", "y"]].to_numpy()
    basis, knots = js.FourierBasis.from_locations(x, count), js.SplineBasis.from_locations(x, 12)

    def model() -> None:
        level, sd = (numpyro.sample(k, PRIORS[k]) for k in ("level", "field_sd"))
        if is_spline:
            kernel = js.SpectralKernel(js.sample_spectrum("spectrum", knots, 2), 2, sd**2)
        else:
            kernel = js.Matern(1.5, numpyro.sample("field_scale", PRIORS["field_scale"]), sd**2)
        if has_terms:
            depth, vessel = (
                numpyro.sample(k, dist.HalfNormal(1.0)) for k in ("depth_sd", "vessel_sd")
            )
            terms = js.Terms(
                field=kernel.on("x", "y"),
                depth=js.Matern(2.5, 1.0, depth**2).on("depth"),
                vessel=js.Nugget(vessel**2).on("vessel"),
            )
            counts = js.ObservedProcess(
                js.GaussianProcess(terms, table, level), js.observations.Poisson()
            )
        else:
            counts = dist.Poisson(jnp.exp(level + js.sample_field("field", kernel, basis)(x)))
        numpyro.sample("count", counts, obs=table["count"].to_numpy())

    return model


MODELS: dict[str, Any] = {
    "hsgp": by_hsgp,
    "matern": partial(ours, is_spline=False),
    "spline": partial(ours, is_spline=True),
}


def rate(contender: str, size: int, count: int, has_terms: bool) -> Row:
    numpyro.enable_x64()
    table, start = survey(size, has_terms), time.process_time()
    model = MODELS[contender](table, count, has_terms)
    if contender == "hsgp":
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=1000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws, row = jax.device_get(mcmc.get_samples(group_by_chain=True)), {}
    else:
        posterior = js.sample(model, progress=False)
        draws, row = posterior.draws, {"converged": posterior.converged, **posterior.diagnostics}
    seconds = time.process_time() - start
    least = min(float(effective_sample_size(v)) for v in draws.values() if v.ndim == 2)
    found = {
        "contender": contender,
        "seconds": seconds,
        "worst_ess": least,
        "rate": least / seconds,
    }
    return found | {"field_sd": draws["field_sd"].mean()} | row


def one_gradient(contender: str, size: int, count: int) -> Row:
    numpyro.enable_x64()
    x = (rng := np.random.default_rng(0)).random((size, 2))
    table = pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "depth": 0.0, "count": rng.poisson(2, size)})
    model = MODELS[contender](table, count, False)
    start = {
        name: np.full(shape, 0.1)
        for name, (kind, shape) in site_shapes(model).items()
        if kind == "sample"
    }
    gradient = jax.jit(jax.grad(partial(potential_energy, model, (), {})))
    times = time_calls(lambda: jax.block_until_ready(gradient(start)), 25)
    return {"contender": contender, "sites": size, "gradient_ms": 1e3 * times["median_s"]}


def terms(args: argparse.Namespace) -> list[Row]:
    return [in_own_process(rate, name, 400, 20, True) for name in args.contenders]


def field(args: argparse.Namespace) -> list[Row]:
    return [kept(f"basis/{k}", in_own_process, rate, k, 2000, 25, False) for k in args.contenders]


def gradients(args: argparse.Namespace) -> list[Row]:
    cases = [*((name, 20_000) for name in args.contenders), ("matern", 200_000)]
    return [in_own_process(one_gradient, *case, 49) for case in cases]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contenders", nargs="+", choices=MODELS, default=list(MODELS))
    run_parts("basis", parser, terms, field, gradients)
