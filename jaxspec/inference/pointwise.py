"""For every observed site of a model, the terms and the predictive draws that ArviZ needs."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.inference.draws import flatten, map_draws, shape_of
from jaxspec.inference.predictive import Source
from jaxspec.inference.process_sites import LatentSite, ProcessSite, processes_in, trace_at
from jaxspec.inference.sites import Model, Trace, sample_sites
from jaxspec.numerics.types import Draw, Floats, Indices, Mask, Records
from jaxspec.runtime.batches import take

_INDEX = "_draw_index"


def _key(draw: Draw) -> Indices:
    return jax.random.fold_in(jax.random.key(0), draw[_INDEX])


def _given_the_rest(source: Source, draw: Draw) -> tuple[Floats, Floats]:
    process, y = source.measured(draw)
    (mean, variance), keys = process.cavity(y), jax.random.split(_key(draw))
    f = mean + variance**0.5 * jax.random.normal(keys[0], mean.shape)
    return process.observation.log_predictive(y, mean, variance), process.observation.measure(
        keys[1], f
    )


def _independent(model: Model, name: str, draw: Draw) -> tuple[Floats, Floats]:
    site = trace_at(model, draw)[name]
    terms = site["fn"].log_prob(site["value"])
    return terms, site["fn"].expand(jnp.shape(terms)).sample(_key(draw))


def observed_sites(trace: Trace) -> list[str]:
    """Those that hold data. A `factor` holds none."""
    return [
        k for k in sample_sites(trace) if trace[k]["is_observed"] and np.size(trace[k]["value"])
    ]


def pointwise(model: Model, draws: Records, trace: Trace) -> dict[str, Records]:
    """ArviZ's three groups. `trace` is the model's at the first draw."""
    groups: dict[str, Records] = {
        "log_likelihood": {},
        "posterior_predictive": {},
        "observed_data": {},
    }
    draws = draws | {_INDEX: np.arange(np.prod(shape_of(draws))).reshape(shape_of(draws))}
    processes, first = processes_in(trace), take(flatten(draws), 0)
    for name in observed_sites(trace):
        kept: Mask = ...
        found = None
        if name in processes:
            field = (process := processes[name]).process._field
            found = map_draws(_given_the_rest, draws, ProcessSite(model, name, field.solver, 1))
            is_seen = np.broadcast_to(field.observed & process.present, found[0].shape[2:])
            kept = kept if is_seen.all() else is_seen
        for latent in (k for k in processes if k in draws and name not in processes):
            source = LatentSite(model, name, latent, processes[latent].process._field.solver, 1)
            if found is None and source.is_pointwise(first):
                found = map_draws(_given_the_rest, draws, source)
        if found is not None and not np.isfinite(found[0][:, :, kept]).all():
            message = (
                f"The field behind {name!r} could not be integrated out, perhaps because the "
                "likelihood is not log-concave. Its leave-one-out score will be too high."
            )
            warnings.warn(message, stacklevel=3)
            found = None
        terms, replicates = found or map_draws(_independent, draws, model, name)
        values = np.broadcast_to(trace[name]["value"], replicates.shape[2:])
        for group, array in zip(
            groups, (terms[:, :, kept], replicates[:, :, kept], values[kept]), strict=True
        ):
            groups[group][name] = array
    return groups
