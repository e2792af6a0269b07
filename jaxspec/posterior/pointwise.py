"""Each observed value given all the others: its log density, its rank, and a draw of it."""

import warnings
from operator import attrgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxspec.arrays.types import Draw, Floats, Indices, Mask, Records
from jaxspec.inference.draws import flatten, map_draws, shape_of, spaced
from jaxspec.inference.sites import Model
from jaxspec.observations.base import Likelihood, Observation
from jaxspec.posterior.outline import Outline
from jaxspec.posterior.sites import LatentSite, Mapped, Site, trace_at, unwrapped
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import map_rows, take

_INDEX = "_draw_index"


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


class Independent(Site):
    """A site whose values are independent given the draw."""


def _of_process(site: Site, draw: Draw) -> tuple[Pointwise, Prediction]:
    process, y = site.measured(draw)
    (mean, variance), observation = process.cavity(y), process.observation
    observed = process.process._field.observed
    masks = (jnp.broadcast_to(v, y.shape) for v in (observation.has_density(y), observed))
    found = Pointwise(observation.log_predictive(y, mean, variance), y, *masks)
    # A user's function cannot leave the trace that made it.
    observation = Observation() if isinstance(observation, Likelihood | Mapped) else observation
    cavity = Prediction(mean, variance, observation)
    return found, jax.tree.map(lambda v: jnp.broadcast_to(v, mean.shape), cavity)


def _pointwise(site: Site, draw: Draw) -> Pointwise:
    if not isinstance(site, Independent):
        return _of_process(site, draw)[0]
    found = trace_at(site.model, draw)[site.name]
    distribution, value = found["fn"], found["value"]
    terms = distribution.log_prob(value)
    inner, mask = unwrapped(distribution)
    # A mask within an event hides a part of a term, and not the term.
    mask = jnp.broadcast_to(
        mask, terms.shape + distribution.event_shape[: distribution.event_dim - inner.event_dim]
    )
    is_counted = mask.reshape(*terms.shape, -1).any(-1)
    values = jnp.broadcast_to(value, terms.shape + distribution.event_shape)
    return Pointwise(terms, values, jnp.full(terms.shape, not inner.is_discrete), is_counted)


def _replicate(site: Site, draw: Draw) -> Floats:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), draw[_INDEX]), 3)
    if isinstance(site, Independent):
        found = trace_at(site.model, draw)[site.name]
        return found["fn"].expand(jnp.shape(found["fn"].log_prob(found["value"]))).sample(keys[0])
    process, y = site.measured(draw)
    (mean, variance), observation = process.cavity(y), process.observation
    errors = observation.scatter(keys[0], variance**0.5 * jax.random.normal(keys[1], mean.shape))
    return observation.measure(keys[2], mean + errors)


def site_for(model: Model, outline: Outline, name: str, draws: Records) -> Site:
    """The observed site `name`, with any field behind it integrated out."""
    if name in outline.processes:
        return Site(model, name)
    first = take(flatten(draws), 0)
    for field in set(outline.processes) - set(outline.observed):
        with jax.enable_x64(True):
            if not (site := LatentSite(model, name, field)).is_pointwise(first):
                continue
        if np.isfinite(map_rows(_pointwise, (site,), take(first, None)).terms).all():
            return site
        message = (
            f"The field behind {name!r} could not be integrated out, perhaps because the "
            "likelihood is not log-concave. Its leave-one-out score will be too high."
        )
        warnings.warn(message, stacklevel=4)
    return Independent(model, name)


def pointwise(site: Site, draws: Records, terms: Floats | None = None) -> Pointwise:
    """The `terms` may be known already, for all the values or for those that count."""
    first = take(map_rows(_pointwise, (site,), spaced(draws, 1)), 0)
    if terms is None:
        terms = map_draws(_pointwise, draws, site, keep=attrgetter("terms"))
    elif terms.shape[2:] != first.terms.shape:
        terms, counted = np.zeros(terms.shape[:2] + first.terms.shape), terms
        terms[:, :, first.is_counted] = counted
    return first._replace(terms=terms)


def replicates(site: Site, draws: Records) -> Floats:
    index: Indices = np.arange(np.prod(shape_of(draws))).reshape(shape_of(draws))
    return map_draws(_replicate, draws | {_INDEX: index}, site)


def left_out(site: Site, draws: Records) -> tuple[Pointwise, Prediction]:
    """And the prediction of each value from all the others, with a component for each draw."""
    return map_rows(_of_process, (site,), draws)


def ranks(site: Site, draws: Records) -> Floats:
    """Each value's chance of being undershot when it is left out, from draws along one axis."""
    found, cavities = left_out(site, draws)
    highest = np.broadcast_to(cavities.observation.upper(found.values), found.values.shape)[0]
    below = 1 - cavities._each("exceedance", highest)
    # A value that has a probability of its own gets a random place within it.
    shares = np.random.default_rng(0).random(found.values.shape[1:])
    below -= np.where(found.has_density, 0, np.exp(found.terms)) * shares
    # Importance weights take each value back out of the posterior of the parameters.
    return (special.softmax(-found.terms, axis=0) * below).sum(0)
