"""Users' models whose posteriors each release saves.

To record some, run it with that release and the names of the cases that its format changes.
"""

import json
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxspec as js

HERE, RNG = Path(__file__).parent, np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((44, 4)), columns=["x", "y", "depth", "effort"])
TABLE["vessel"] = np.resize(["Ann", "Bo", "Cy"], 44)
OLD, NEW = TABLE[:40], TABLE[40:].assign(vessel=["Bo", "Dee", "Ann", "Ann"])
FIELD = np.sin(5 * OLD["x"].to_numpy()) - OLD["depth"].to_numpy()
VALUES, COUNTS = RNG.normal(FIELD, 0.2), RNG.poisson(9 * OLD["effort"] * np.exp(FIELD))
PLACES, NEW_PLACES = (part[["x", "y"]].to_numpy() for part in (OLD, NEW))


def terms():
    sds = numpyro.sample("sd", dist.HalfNormal(1.0).expand([3]).to_event(1))
    spectrum = js.sample_spectrum("spectrum", js.SplineBasis.from_locations(PLACES, 6), 2)
    return js.Terms(
        field=js.SpectralKernel(spectrum, 2, sds[0] ** 2).on("x", "y"),
        depth=js.Matern(2.5, 0.5, sds[1] ** 2).on("depth"),
        vessel=js.Nugget(sds[2] ** 2).on("vessel"),
    )


def counts(data, y=None):
    process = js.GaussianProcess(terms(), data, numpyro.sample("level", dist.Normal(0, 3)))
    numpyro.sample("y", js.ObservedProcess(process, js.observations.Poisson(data["effort"])), obs=y)


def neighbours(data, y=None, solver=None):
    mean = numpyro.sample("slope", dist.Normal()) * data["effort"].to_numpy()
    noise = js.sample_noise("noise", 1.0)
    numpyro.sample("y", js.GaussianProcess(terms(), data, mean, noise, solver), obs=y)


def rough(data, y=None, solver=None):
    kernel = js.Terms(field=js.Exponential(0.3).on("x", "y"), depth=js.Exponential(0.2).on("depth"))
    noise = js.sample_noise("noise", 1.0)
    numpyro.sample("y", js.GaussianProcess(kernel, data, 0.0, noise, solver), obs=y)


def waves(x, y, basis):
    kernel = js.Matern(2.5, 0.4, numpyro.sample("sd", dist.HalfNormal(1.0)) ** 2)
    numpyro.sample("y", dist.Normal(js.sample_field("f", kernel, basis)(x), 0.3), obs=y)


def latent(x, y):
    kernel = js.Exponential(numpyro.sample("length", dist.LogNormal(-1.0, 0.5)))
    numpyro.sample(
        "y", dist.Poisson(jnp.exp(js.sample_latent("f", js.GaussianProcess(kernel, x)))), obs=y
    )


def survey(size):
    """Its last rows are new, and lie in a new year or beyond the box."""
    rng = np.random.RandomState(size)
    table = pd.DataFrame(rng.rand(size + 3, 2), columns=["x", "y"])
    table = table.assign(year=rng.randint(3, size=size + 3), area=rng.randint(12, size=size + 3))
    table.loc[size, "year"], table.loc[size + 1, "x"] = 3, 1.5
    return table[:size], np.sin(5 * table["x"][:size].to_numpy()), table[size:]


def over_years(data, noise=0.0):
    sd, ring = (
        numpyro.sample("sd", dist.HalfNormal()),
        {k: [(k - 1) % 12, (k + 1) % 12] for k in range(12)},
    )
    kernel = js.Terms(
        lasting=js.Matern(2.5, 0.5, sd**2).on("x", "y"),
        yearly=js.Matern(2.5, 0.8, 0.1).on("x", "y") * js.Exponential(2.0).on("year"),
        area=js.BYM2(ring, 0.7, 0.2).on("area"),
    )
    return js.GaussianProcess(kernel, data, noise=noise)


def weights(data, y=None):
    numpyro.sample("y", js.ObservedProcess(over_years(data, 0.1), js.observations.Poisson()), obs=y)


def chosen_neighbours(data, y=None):
    numpyro.sample("y", over_years(data, 0.1), obs=y)


def cases():
    """Name -> (the model and its arguments, the arguments of `predict`)."""
    basis = js.FourierBasis.from_locations([[0, 0], [1, 1]], 7)
    (few, f, new), (many, g, _) = survey(300), survey(2001)
    return {
        "weights": ((weights, few, np.round(2 * np.exp(f))), ("y", new)),
        "chosen_neighbours": ((chosen_neighbours, many, g), ("y", new)),
        "counts": ((counts, OLD, COUNTS), ("y", NEW)),
        "neighbours": ((neighbours, OLD, VALUES, js.Vecchia(OLD[["x", "y"]], 8)), ("y", NEW)),
        "rough": ((rough, OLD, VALUES, js.Vecchia(OLD[["x", "y"]], 4, num_knots=8)), ("y", NEW)),
        "waves": ((waves, PLACES, VALUES, basis), ("f", NEW_PLACES)),
        "latent": ((latent, PLACES, COUNTS), ("f", NEW_PLACES)),
    }


def outcome(posterior, asked):
    prediction = posterior.predict(*asked, num_draws=4)
    return {
        "mean": prediction.mean.tolist(),
        "sd": prediction.sd.tolist(),
        "draws": {name: values.mean() for name, values in posterior.draws.items()},
        "left_out": float(posterior.leave_one_out()["y"].terms.mean()),
    }


if __name__ == "__main__":
    from jaxspec.posterior.files import FORMAT_VERSION

    numpyro.enable_x64()
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    (folder := HERE / f"posteriors_{FORMAT_VERSION}").mkdir(exist_ok=True)
    for name in sys.argv[1:]:
        given, asked = cases()[name]
        if not (path := folder / f"{name}.nc").exists():
            js.sample(*given, max_draws=10, num_chains=2).save(path)
            recorded = outcome(js.load(path, *given), asked)
            path.with_suffix(".json").write_text(json.dumps(recorded) + "\n")
