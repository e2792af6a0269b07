"""Each observed value given all the others: its log density, its rank, and a draw of it."""

import warnings
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from jaxspec.arrays.types import Draw, Floats, Indices, Mask, Records
from jaxspec.inference import sites
from jaxspec.inference.draws import flatten, map_draws, shape_of
from jaxspec.inference.sites import Bijected, Model, unwrapped
from jaxspec.observations.base import Observation
from jaxspec.observations.likelihoods import TracedLikelihood
from jaxspec.posterior.replay import Contents, Replay, processes_in, run_at
from jaxspec.process.measured import Measured
from jaxspec.process.observed import ObservedProcess
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import length, map_rows, take

_INDEX = "_draw_index"
# These have no distribution function, so a rank is among this many replicates at each draw.
_WITHOUT_FORMULA, _REPLICATES = (TracedLikelihood, Bijected), 64


class Pointwise(NamedTuple):
    """The values of a site, with the axes `(chain, draw)` before those of the `terms`.

    Attributes:
        terms: log p(yᵢ | every other value, and the draw).
        values: The yᵢ.
        has_density: Where a term is of a density, and not of a probability.
        is_counted: Where there is a value, and no mask hides it.
    """

    terms: Floats
    values: Floats
    has_density: Mask
    is_counted: Mask

    def counted(self, array: Floats, lead: int = 2) -> Floats:
        """Only the values that count, on one axis if any do not."""
        return array if self.is_counted.all() else array[(slice(None),) * lead + (self.is_counted,)]


class Observed(NamedTuple):
    """An observed site. Any field behind it is integrated out."""

    model: Model
    name: str
    # From a draw to the process that it measures; or None, if its values are independent.
    process: Replay | None
    # The latent field that is that process, if the site is not one itself.
    field: str | None = None
    # What makes of the model's own process, at a draw, the one that was sampled.
    as_sampled: Callable[[Measured, Draw], Measured] = lambda process, draw: process

    @classmethod
    def of(cls, model: Model, contents: Contents, name: str, draw: Draw) -> "Observed":
        """For a site that is not a process."""
        for field in sorted(set(contents.processes) - set(contents.observed)):
            if not _is_pointwise(site := cls(model, name, None, field), draw):
                continue
            site = site._replace(process=Replay.of(partial(site._measured, False), draw))
            if np.isfinite(Replay.of(site._pointwise, draw).at(draw).terms).all():
                return site
            message = (
                f"The field behind {name!r} could not be integrated out, perhaps because the "
                "likelihood is not log-concave. Its leave-one-out score will be too high."
            )
            warnings.warn(message, stacklevel=4)
        return cls(model, name, None)

    def pointwise(self, draws: Records, terms: Floats | None = None) -> Pointwise:
        """The `terms` may be known already, for all the values or for those that count."""
        function = eqx.Partial(_pointwise, self.process) if self.process else self._pointwise
        replay = Replay.of(function, draw := take(flatten(draws), 0))
        first = replay.selected(lambda whole: whole._replace(terms=None)).at(draw)
        if terms is None:
            terms = map_draws(Replay.__call__, draws, replay.selected(attrgetter("terms")))
        elif terms.shape[2:] != first.is_counted.shape:
            terms, counted = np.zeros(terms.shape[:2] + first.is_counted.shape), terms
            terms[:, :, first.is_counted] = counted
        return first._replace(terms=terms)

    def replicates(self, draws: Records) -> Floats:
        index: Indices = np.arange(np.prod(shape_of(draws))).reshape(shape_of(draws))
        draws, function = draws | {_INDEX: index}, self._replicate
        if self.process and not isinstance(self.process.outline.observation, TracedLikelihood):
            function = eqx.Partial(_replicate, self.process)
        return map_draws(Replay.__call__, draws, Replay.of(function, take(flatten(draws), 0)))

    def ranks(self, draws: Records) -> Floats:
        """Each value's chance of being undershot when it is left out, from draws along one axis."""
        if self.process and not isinstance(self.process.outline.observation, _WITHOUT_FORMULA):
            found, cavities = left_out(self.process, draws)
            highest = np.broadcast_to(cavities.observation.upper(found.values), found.values.shape)
            tied = np.where(found.has_density, 0, np.exp(found.terms))
            below, count = 1 - cavities._each("exceedance", highest[0]) - tied, np.inf
        else:
            draws = draws | {_INDEX: np.arange(count := length(draws))}
            found, below, tied = Replay.of(self._shares, take(draws, 0)).over(draws)
            count *= _REPLICATES
        # Importance weights take each value back out of the posterior of the parameters.
        below, tied = ((special.softmax(-found.terms, axis=0) * v).sum(0) for v in (below, tied))
        # A value gets a random place among its ties. Among replicates, it ties with itself.
        places = 1 - np.random.default_rng(0).random(below.shape)
        ranks = (below + places * (tied + 1 / count)) / (1 + 1 / count)
        return np.where(found.is_counted[0], ranks, np.nan)

    def _shares(self, draw: Draw) -> tuple[Pointwise, Floats, Floats]:
        """And those of its replicates that are below each value, and equal to it."""
        found, seeds = self._pointwise(draw), draw[_INDEX] * _REPLICATES + np.arange(_REPLICATES)
        drawn = jax.vmap(lambda seed: self._replicate(draw | {_INDEX: seed}))(seeds)
        if drawn.shape[1:] != found.terms.shape:
            raise NotImplementedError(
                f"The values of {self.name!r} are vectors, which have no rank."
            )
        return found, (drawn < found.values).mean(0), jnp.equal(drawn, found.values).mean(0)

    def _pointwise(self, draw: Draw) -> Pointwise:
        if self.process:
            return _pointwise(self.process, draw)
        site = run_at(self.model, draw)[self.name]
        distribution, value = site["fn"], site["value"]
        terms = distribution.log_prob(value)
        inner, mask = unwrapped(distribution)
        # A mask within an event hides a part of a term, and not the term.
        within = distribution.event_shape[: distribution.event_dim - inner.event_dim]
        is_counted = jnp.broadcast_to(mask, terms.shape + within).reshape(*terms.shape, -1).any(-1)
        values = jnp.broadcast_to(value, terms.shape + distribution.event_shape)
        return Pointwise(terms, values, jnp.full(terms.shape, not inner.is_discrete), is_counted)

    def _replicate(self, draw: Draw) -> Floats:
        if self.process:
            return _replicate(partial(self._measured, True), draw)
        site = run_at(self.model, draw)[self.name]
        shape = jnp.shape(site["fn"].log_prob(site["value"]))
        return site["fn"].expand(shape).sample(_keys(draw)[0])

    def _measured(self, with_draws: bool, draw: Draw) -> Measured:
        trace = run_at(self.model, draw)
        process, site = processes_in(trace)[self.field or self.name], trace[self.name]
        if self.field:
            present = unwrapped(site["fn"])[1] & np.ones(np.shape(site["value"]), bool)
            process = ObservedProcess(process.process, partial(self._given, draw), present=present)
        own = sites.measured(process, jnp.asarray(site["value"], float), with_draws)
        return self.as_sampled(own, draw)

    def _given(self, draw: Draw, f: Floats) -> dist.Distribution:
        """The site's distribution, had the field been `f`."""
        return unwrapped(run_at(self.model, draw | {str(self.field): f})[self.name]["fn"])[0]


@jax.enable_x64(True)
def _is_pointwise(site: Observed, draw: Draw) -> bool:
    """Whether each value's density depends on the field at its own place, and only there."""
    trace = run_at(site.model, draw)
    f, y = trace[str(site.field)]["value"], trace[site.name]["value"]
    if jnp.shape(terms := site._given(draw, f).log_prob(y)) != f.shape:
        return False
    moved = np.random.default_rng(0).random(f.shape) < 0.5
    changed = np.asarray(site._given(draw, f + 0.1 * moved).log_prob(y) != terms)
    return bool(changed.any() and not changed[~moved].any())


def _left_out(process: Measured) -> tuple[Pointwise, Prediction]:
    (mean, variance), y, observation = process.cavity(), process.y, process.observation
    masks = (
        jnp.broadcast_to(v, y.shape) for v in (observation.has_density(y), process.field.observed)
    )
    pointwise = Pointwise(process.left_out_terms(mean, variance), y, *masks)
    is_own = isinstance(observation, _WITHOUT_FORMULA)
    cavity = Prediction(mean, variance, Observation() if is_own else observation)
    return pointwise, jax.tree.map(lambda v: jnp.broadcast_to(v, mean.shape), cavity)


def _both(process: Replay, draw: Draw) -> tuple[Pointwise, Prediction]:
    return process(draw).each(_left_out)


def _pointwise(process: Replay, draw: Draw) -> Pointwise:
    return _both(process, draw)[0]


def _keys(draw: Draw) -> Floats:
    return jax.random.split(jax.random.key(draw[_INDEX]), 3)


def _replicate(process: Callable[[Draw], Measured], draw: Draw) -> Floats:
    measured, keys = process(draw), _keys(draw)
    (mean, variance), observation = measured.each(Measured.cavity), measured.observation
    errors = observation.scatter(keys[0], variance**0.5 * jax.random.normal(keys[1], mean.shape))
    return observation.measure(keys[2], mean + errors)


def left_out(process: Replay, draws: Records) -> tuple[Pointwise, Prediction]:
    """And the prediction of each value from all the others, with a component for each draw."""
    return map_rows(_both, (process,), draws)
