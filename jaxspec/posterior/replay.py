"""A model at any draw of its parameters, traced once."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from numpyro.infer import MCMC

from jaxspec.arrays.types import Draw, Records
from jaxspec.inference import sites
from jaxspec.inference.chains import Chains
from jaxspec.inference.draws import flatten, map_draws
from jaxspec.inference.sites import Call, Model, Site, Trace, is_latent
from jaxspec.numerics.convergence import Convergence
from jaxspec.priors.field import Waves, Weights
from jaxspec.priors.latent import White
from jaxspec.process.measured import Measured
from jaxspec.process.observed import ObservedProcess
from jaxspec.runtime.batches import BATCH, map_rows, take
from jaxspec.runtime.tracing import Traced


class Contents(NamedTuple):
    """What a model holds at one draw."""

    # The latent and deterministic sites.
    values: Draw
    # By the name of the site that holds their values.
    processes: dict[str, Measured]
    fields: dict[str, Waves]
    # Of the sites that are not observed processes.
    log_densities: Draw
    # The sites that hold data. A `factor` holds none.
    observed: list[str]
    # For each site: its shape, and the plate of each axis or None.
    axes: dict[str, list[tuple[int, str | None]]]


def run_at(model: Model, draw: Draw) -> Trace:
    """A private site of `fit` may be lacking, since the draw then overrides all that it sets."""
    return sites.run(
        model, lambda site: draw[site["name"]] if site["name"] in draw else sites.anywhere(site)
    )


def process_at(name: str, site: Site) -> tuple[str, ObservedProcess | None]:
    """A site's process, if it has one, and the name of the site that holds that one's values."""
    is_white = isinstance(sites.unwrapped(site["fn"])[0], White)
    return White.field_name(name) if is_white else name, sites.as_process(site["fn"])


def processes_in(trace: Trace) -> dict[str, ObservedProcess]:
    pairs = (process_at(name, site) for name, site in sites.samples(trace).items())
    return {name: process for name, process in pairs if process is not None}


def _contents(model: Model, tables: dict[str, Any], draw: Draw) -> Contents:
    samples = sites.samples(trace := run_at(model, draw))
    processes = processes_in(trace)
    tables.update({name: each.process._table for name, each in processes.items()})
    priors = {name: sites.unwrapped(site["fn"])[0] for name, site in samples.items()}
    values = sites.parameters(trace)
    return Contents(
        values,
        {name: sites.measured(each, trace[name]["value"]) for name, each in processes.items()},
        {
            Weights.field_name(k): v.waves(values[k])
            for k, v in priors.items()
            if isinstance(v, Weights)
        },
        {k: sites.log_prob(v) for k, v in samples.items() if is_latent(v) or k not in processes},
        [k for k, v in samples.items() if v["is_observed"] and np.size(v["value"])],
        {name: _axes(trace[name]) for name in [*values, *samples]},
    )


def _axes(site: Site) -> list[tuple[int, str | None]]:
    shape, names = np.shape(site["value"]), {}
    rank = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for frame in site.get("cond_indep_stack", ()):
        if frame.dim and -frame.dim <= rank and shape[rank + frame.dim] == frame.size:
            names[rank + frame.dim] = frame.name
    return [(size, names.get(axis)) for axis, size in enumerate(shape)]


class Replay(eqx.Module):
    traced: Traced
    # The sites that it reads of a draw.
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Draw], PyTree], draw: Draw) -> "Replay":
        return cls(Traced.of(function, draw), tuple(sorted(draw)))

    def __call__(self, draw: Draw) -> Any:
        return self.traced({name: draw[name] for name in self.names})

    def selected(self, select: Callable[[Any], PyTree]) -> "Replay":
        return Replay(self.traced.selected(select), self.names)

    def varies(self, select: Callable[[Any], PyTree], draw: Draw) -> bool:
        """Whether that part of the result depends on any site."""
        return any(self.traced.needs(select, {name: draw[name] for name in self.names})[0].values())

    def at(self, draw: Draw) -> Any:
        """Outside any trace."""
        return take(self.over(take(draw, None), 1), 0)

    def over(self, draws: Records, batch: int = BATCH) -> Any:
        """At draws along one axis."""
        return map_rows(Replay.__call__, (self,), {k: draws[k] for k in self.names}, batch)

    @property
    def outline(self) -> Any:
        """The result, with the data that no parameter changes, and the shape of all else."""
        return self.traced.outline()


def replayed(model: Model, draw: Draw) -> tuple[Replay, dict[str, Any]]:
    """Its `Contents` at any draw like this one, and the table that each process was given."""
    tables: dict[str, Any] = {}
    if isinstance(model, Call):
        return Replay.of(lambda draw: _contents(model, tables, draw), draw), tables
    return Replay.of(eqx.Partial(_own_contents, model), draw), tables


def _own_contents(model: Model, draw: Draw) -> Contents:
    return _contents(model, {}, draw)


def process_of(model: Model, name: str, draw: Draw) -> Replay:
    """From a draw to one of the model's processes, `Measured` by its values."""
    return replayed(model, draw)[0].selected(lambda contents: contents.processes[name])


def site_shapes(model: Model) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The kind and the shape of each site, apart from data."""
    return Traced.of(eqx.Partial(_site_shapes, model)).code.skeleton


def _site_shapes(model: Model) -> dict[str, tuple[str, tuple[int, ...]]]:
    def choose(site: Site) -> Any:
        if site["type"] != "param" or site["value"] is not None:
            return sites.anywhere(site)
        unset.append(site["name"])
        return site["args"][0](jax.random.key(0)) if callable(site["args"][0]) else site["args"][0]

    unset: list[str] = []
    trace = sites.run(model, choose)
    return {
        k: (trace[k]["type"], np.shape(trace[k]["value"]))
        for k in [*sites.parameters(trace), *unset]
    }


def as_chains(model: Model, given: MCMC | Mapping[str, Any]) -> Chains:
    """Draws that another sampler or a guide made, as our samplers return them."""
    statistics = {}
    if isinstance(given, MCMC):
        if "diverging" in (extra := given.get_extra_fields(group_by_chain=True)):
            statistics["diverging"] = np.asarray(extra["diverging"])
        given = given.get_samples(group_by_chain=True)
    draws, shapes = {}, site_shapes(model)
    for name, (kind, shape) in shapes.items():
        if kind != "sample":
            continue
        if name not in given:
            raise ValueError(f"The draws have no site {name!r}. If it is observed, pass its data.")
        values = np.asarray(given[name])
        if (lead := values.ndim - len(shape)) not in (1, 2) or values.shape[lead:] != shape:
            raise ValueError(
                f"The draws of {name!r} must have shape (chain, draw, *{shape}) or (draw, ...), "
                f"but have shape {values.shape}."
            )
        draws[name] = values if lead == 2 else values[None]
    if len(counts := {values.shape[:2] for values in draws.values()}) != 1:
        raise ValueError(
            f"The latent sites must have one number of draws, but have {counts or 'none'}."
        )
    # What SVI has optimised is the same in every draw.
    for name, (kind, shape) in shapes.items():
        if kind == "param" and name in given:
            draws[name] = np.broadcast_to(given[name], (*min(counts), *shape))
    if "deterministic" in {kind for kind, _ in shapes.values()}:
        replay = replayed(model, take(flatten(draws), 0))[0].selected(attrgetter("values"))
        draws |= map_draws(Replay.__call__, draws, replay)
    diagnostics = Convergence.of(draws)._asdict()
    if statistics:
        diagnostics["divergences"] = int(statistics["diverging"].sum())
    return Chains(draws, statistics, diagnostics)
