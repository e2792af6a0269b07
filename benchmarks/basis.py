"""Counts with a field, a smooth and groups, beside NumPyro's HSGP with its basis matrices stored.

Ours has `sample_field` for the field and the smooth, and the groups by hand. Rates are the worst
hyperparameter's effective draws for each CPU second, from an empty cache.
"""

import argparse
import os
import time
from collections.abc import Callable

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

import jaxspec as js
from benchmarks.harness import Row, in_own_process, run_parts
from benchmarks.truths import matern_field

PRIORS = {
    "level": dist.Normal(0.0, 2.0),
    "field_sd": dist.HalfNormal(1.0),
    "depth_sd": dist.HalfNormal(1.0),
    "vessel_sd": dist.HalfNormal(1.0),
}
LENGTH = dist.LogNormal(-1.5, 0.7)
# Half the width of HSGP's box, around the unit square; and the waves along each axis.
REACH, WAVES, DEPTH_WAVES, VESSELS = 0.9, 25, 13, 12


def survey(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    log_rate = 0.8 + 0.6**0.5 * matern_field(table.to_numpy(), 0.2, rng)
    table = table.assign(depth=rng.uniform(-2, 2, size), vessel=rng.integers(VESSELS, size=size))
    others = 0.7 * np.sin(1.8 * table["depth"]) + rng.normal(0, 0.5, VESSELS)[table["vessel"]]
    return table.assign(count=rng.poisson(np.exp(log_rate + others)))


def normals(name: str, size: int) -> jax.Array:
    return numpyro.sample(name, dist.Normal().expand([size]).to_event(1))


def model_with(table: pd.DataFrame, fields: Callable[..., jax.Array]) -> Callable[[], None]:
    def model() -> None:
        level, field, depth, vessel = (numpyro.sample(*pair) for pair in PRIORS.items())
        f = level + fields(field**2, depth**2)
        f += vessel * normals("vessel", VESSELS)[table["vessel"].to_numpy()]
        numpyro.sample("count", dist.Poisson(jnp.exp(f)), obs=table["count"].to_numpy())

    return model


def hsgp(table: pd.DataFrame) -> Callable[..., jax.Array]:
    box, span = ([REACH] * 2, [WAVES] * 2), ([4.0], [DEPTH_WAVES])
    plane = eigenfunctions(jnp.asarray(table[["x", "y"]].to_numpy() - 0.5), *box)
    line = eigenfunctions(jnp.asarray(table[["depth"]].to_numpy()), *span)

    def fields(field: jax.Array, depth: jax.Array) -> jax.Array:
        power = diag_spectral_density_matern(1.5, field, numpyro.sample("length", LENGTH), *box, 2)
        f = plane @ (power**0.5 * normals("field", WAVES**2))
        power = diag_spectral_density_matern(2.5, depth, 1.0, *span, 1)
        return f + line @ (power**0.5 * normals("depth", DEPTH_WAVES))

    return fields


def ours(table: pd.DataFrame, is_spline: bool) -> Callable[..., jax.Array]:
    x, depths = table[["x", "y"]].to_numpy(), table["depth"].to_numpy()
    plane, knots = js.FourierBasis.from_locations(x, WAVES), js.SplineBasis.from_locations(x, 12)
    line = js.FourierBasis.from_locations(depths, 2 * DEPTH_WAVES)

    def fields(field: jax.Array, depth: jax.Array) -> jax.Array:
        if is_spline:
            kernel = js.SpectralKernel(js.sample_spectrum("spectrum", knots, 2), 2, field)
        else:
            kernel = js.Matern(1.5, numpyro.sample("length", LENGTH), field)
        f = js.sample_field("field", kernel, plane)(x)
        return f + js.sample_field("depth", js.Matern(2.5, 1.0, depth), line)(depths)

    return fields


CONTENDERS = "hsgp", "matern", "spline", "whitened"


def rate(contender: str, size: int) -> Row:
    """HSGP and the whitened Matérn have one chain of stock NUTS, and the others `js.sample`."""
    os.environ["JAXSPEC_CACHE"] = "off"
    numpyro.enable_x64()
    table, start = survey(size), time.process_time()
    fields = hsgp(table) if contender == "hsgp" else ours(table, contender == "spline")
    model = model_with(table, fields)
    if contender in ("hsgp", "whitened"):
        model = js.whiten(model) if contender == "whitened" else model
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=1000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws, row = jax.device_get(mcmc.get_samples(group_by_chain=True)), {}
    else:
        posterior = js.sample(model, progress=False)
        draws, row = posterior.draws, {"converged": posterior.converged, **posterior.diagnostics}
    seconds = time.process_time() - start
    least = min(float(effective_sample_size(v)) for v in draws.values() if v.ndim == 2)
    return {"by": contender, "seconds": seconds, "worst_ess": least, "rate": least / seconds} | row


def rates(args: argparse.Namespace) -> list[Row]:
    return [in_own_process(rate, each, args.sites) for each in args.contenders]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--sites", type=int, default=2000)
    run_parts("basis", parser, rates)
