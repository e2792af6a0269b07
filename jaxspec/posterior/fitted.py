"""A model with its draws: what `Posterior` computes from."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np

from jaxspec.arrays.checks import check_count
from jaxspec.arrays.types import Draw, Floats, Given, Indices, Locations, Records
from jaxspec.data.frames import as_frame, is_table
from jaxspec.inference.chains import Chains
from jaxspec.inference.draws import flatten, shape_of, spaced
from jaxspec.inference.routes import Route, with_weights
from jaxspec.inference.sites import Call, Model
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.terms import chosen
from jaxspec.posterior import files
from jaxspec.posterior.expanded import ExpandedPredictor, known
from jaxspec.posterior.identity import check_identity, identity_of
from jaxspec.posterior.pointwise import Observed
from jaxspec.posterior.predictive import Predictor
from jaxspec.posterior.replay import Contents, Replay, replayed, site_shapes
from jaxspec.posterior.rerun import Request, Rerun
from jaxspec.posterior.rows import Placed, Rows
from jaxspec.posterior.totals import Simulator
from jaxspec.process.measured import Measured
from jaxspec.runtime.batches import take
from jaxspec.runtime.progress import progress_bar
from jaxspec.solvers import format_3


class Fitted:
    """Wherever a `site` is None, the model must have only one of that kind."""

    def __init__(self, model: Model, chains: Chains) -> None:
        self.model, self.chains = model, chains

    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled, so the copy makes its own, and checks that."""
        state = {name: vars(self)[name] for name in ("model", "chains")}
        return state | {"_pickled": self.identity() if isinstance(self.model, Call) else None}

    def identity(self, version: int = files.FORMAT_VERSION) -> Records:
        return identity_of(self.replay, self.parameters, version)

    @cached_property
    def _snapshot(self) -> tuple[Replay, dict[str, Any]]:
        """The model as it was when it was first read, and the tables of its processes."""
        replay, tables = self._replayed()
        if saved := vars(self).get("_pickled"):
            check_identity(identity_of(replay, self.parameters, files.FORMAT_VERSION), saved)
        return replay, tables

    def _replayed(self) -> tuple[Replay, dict[str, Any]]:
        with format_3.in_force(self.chains.format < 4):
            return replayed(self.model, self.first)

    @property
    def replay(self) -> Replay:
        return self._snapshot[0]

    @property
    def tables(self) -> dict[str, Any]:
        return self._snapshot[1]

    @cached_property
    def outline(self) -> Contents:
        return self.replay.outline

    def unchanged(self) -> Any:
        """The model, to be run again."""
        if not self._replayed()[0].traced.is_like(self.replay.traced):
            raise ValueError(
                "The model, or data that it reads, has changed since these draws were made. "
                "Restore them, or sample again."
            )
        return self.model

    @cached_property
    def parameters(self) -> Records:
        """The draws from which the model computes all its other sites."""
        if not isinstance(self.model, Call):
            return self.chains.draws
        derived = {k for k, v in site_shapes(self.model).items() if v[0] == "deterministic"}
        return {name: values for name, values in self.chains.draws.items() if name not in derived}

    @cached_property
    def complete(self) -> Records:
        """Those that predict. If there are weights, they are the draws that have kept theirs."""
        if not self.chains.weights:
            return self.parameters
        kept = with_weights(shape_of(self.chains.draws))
        return take(self.parameters, np.s_[:, kept]) | dict(self.chains.weights)

    @cached_property
    def route(self) -> Route:
        return Route.of(self.outline.processes, self.chains.plan)

    def as_sampled(self, name: str) -> Callable[[Measured, Draw], Measured]:
        """What gives a process of the model its chosen solver, or its sampled field."""
        if (expansion := self.route.expansions.get(name)) is None:
            return lambda process, _: self.route.solved(name, process)
        field = self.outline.processes[name].field
        has_noise = not eqx.is_array_like(field.noise) or bool(np.any(field.noise))
        return partial(known, name, expansion, expansion.matrix(field.x), has_noise)

    def sampled(self, site: str | None) -> Replay:
        """From one of the `_complete` draws to a process, as it was computed."""
        process, name = self.process(site), self.process_name(site)
        if name not in self.chains.plan:
            return process
        draw = take(self.complete, (0, 0))
        return Replay.of(lambda draw: self.as_sampled(name)(process(draw), draw), draw)

    @property
    def first(self) -> Draw:
        return take(self.parameters, (0, 0))

    def some(self, num_draws: int | Indices) -> Records:
        """On one axis."""
        if np.ndim(num_draws):
            return take(flatten(self.complete), num_draws)
        check_count("num_draws", num_draws)
        return spaced(self.complete, num_draws)

    @property
    def observed(self) -> dict[str, Observed]:
        model = self.unchanged() if isinstance(self.model, Call) else self.model
        return {
            name: Observed(model, name, self.sampled(name), None, self.as_sampled(name))
            if name in self.outline.processes
            else Observed.of(model, self.outline, name, self.first)
            for name in self.outline.observed
        }

    def replicates(self, site: str) -> Floats:
        return self.observed[site].replicates(self.complete)

    def field(self, site: str | None, *idle: Any) -> Replay | None:
        """The one of `sample_field` that is meant, if any is."""
        names = list(self.outline.fields)
        is_only = site is None and len(names) == 1 and not self.outline.processes
        if (name := names[0] if is_only else site) not in names:
            return None
        if any(each is not None for each in idle):
            raise ValueError(
                f"{name!r} is a field alone, so it takes no term, mean, noise or observation."
            )
        return self.replay.selected(lambda contents: contents.fields[name])

    def process(self, site: str | None) -> Replay:
        name = self.process_name(site)
        return self.replay.selected(lambda contents: contents.processes[name])

    def process_name(self, site: str | None) -> str:
        names = list(self.outline.processes)
        if site in names or (site is None and len(names) == 1):
            return site or names[0]
        raise ValueError(
            f"{site!r} is not a GaussianProcess, ObservedProcess or sample_latent site of this "
            f"model. Those are {names}."
            + f" Its fields are {list(self.outline.fields)}."
            * bool(self.outline.fields)
        )

    def expected(
        self, site: str | None, x_new: Given, without: Sequence[str], include_noise: bool
    ) -> Simulator:
        """What draws the expected values at these rows."""
        predictor, silent = self.predictor(site, None, without), progress_bar("", False)
        rows = self.rows(site, x_new, predictor.terms, include_noise, None, None, None, True)
        return lambda draws, size, seed: predictor.simulate(
            draws, rows, include_noise, size, seed, silent, True
        )

    def kernel(self, site: str | None) -> Kernel:
        """Its structure, without its parameters."""
        return self.outline.processes[self.process_name(site)].field.kernel

    def x(self, site: str | None) -> Locations:
        x = self.process(site).selected(attrgetter("field.x"))
        return np.asarray(x.outline if eqx.is_array(x.outline) else x.at(self.first))

    def dim(self, site: str | None) -> int:
        if field := self.field(site):
            return len(field.outline.basis.shape)
        return self.outline.processes[self.process_name(site)].field.x.shape[-1]

    def predictor(self, site: str | None, term: Any = None, without: Any = None) -> Predictor:
        if self.outline.processes[name := self.process_name(site)].field.num_steps:
            raise ValueError(f"{name!r} is inside a scan, so each step needs its own prediction.")
        terms = None if term is None else chosen(self.kernel(site), term)
        if without is not None and len(without):
            if term is not None:
                raise ValueError("Give the terms to keep as term=, or the others as without=.")
            dropped = chosen(kernel := self.kernel(site), without)
            terms = tuple(k for k in kernel.names if k not in dropped)  # type: ignore[attr-defined]
        if expansion := self.route.expansions.get(name):
            return ExpandedPredictor(self.process(site), terms, name=name, expansion=expansion)
        return Predictor(self.sampled(site), terms, self.chains.format < 4)

    def rows(self, site: str | None, x_new: Given, *asked: Any) -> Rows:
        """The rest of a `Request` is `asked`."""
        if isinstance(x_new, Rows):
            return x_new
        name, count = self.process_name(site), count_rows(x_new)
        # A user's function of a draw may read its deterministic sites.
        asked = tuple(self._with_all_sites(v) if callable(v) else v for v in asked)
        own = self.process(site), name, self.tables[name], self.x(site), self.first
        rerun = Rerun(self.unchanged(), *own, Request(count, *asked))
        return rerun.at_places(x_new.table) if isinstance(x_new, Placed) else rerun.rows(x_new)

    def _with_all_sites(self, function: Callable[[Draw], Any]) -> Callable[[Draw], Any]:
        values = self.replay.selected(attrgetter("values"))
        return lambda draw: function(draw | values(draw))

    def dims(self, arrays: Records, lead: int) -> dict[str, Any]:
        """The plates of the leading axes, for arrays that have kept those."""
        kept = {k: self.outline.axes.get(k, [])[: v.ndim - lead] for k, v in arrays.items()}
        return {
            name: [plate for _, plate in axes]
            for name, axes in kept.items()
            if arrays[name].shape[lead:] == tuple(size for size, _ in axes)
        }


def count_rows(x_new: Given) -> int:
    if isinstance(x_new, Rows):
        return len(x_new.x)
    x_new = x_new.table if isinstance(x_new, Placed) else x_new
    return len(as_frame(x_new) if is_table(x_new) else np.atleast_1d(x_new))
