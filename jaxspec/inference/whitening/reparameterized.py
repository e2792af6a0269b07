"""Whitening for a user's own model, under any of NumPyro's samplers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from jaxspec.arrays.checks import require_float64
from jaxspec.arrays.types import Given
from jaxspec.inference.sites import Call, is_latent, log_density, run_at
from jaxspec.inference.whitening.centring import Centring, has_fields
from jaxspec.inference.whitening.marginal import Whitening
from jaxspec.inference.whitening.mode import Mode
from jaxspec.runtime.threads import at_most


class _WhitenedPrior(Distribution):
    """The prior of every latent site, as a density on the white coordinates."""

    support = constraints.real_vector
    pytree_data_fields = ("whitening",)

    def __init__(self, whitening: Whitening | Centring) -> None:
        self.whitening = whitening
        super().__init__(event_shape=(whitening.size,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        # Samplers draw only to start, and this is close to the posterior.
        return jax.random.normal(key, sample_shape + self.event_shape)

    def log_prob(self, value: Given) -> Array:
        values, log_jacobian = self.whitening(value)
        return log_density(run_at(self.whitening.model, values), values, values) + log_jacobian


def whiten(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Callable[..., Any]:
    """Reparameterise a model so that its posterior given `args` is close to standard normal.

    The result takes the same arguments and has exactly the same posterior, but NUTS needs far
    fewer gradients on it. The original sites appear in the samples under their own names, so
    keep the original model for `Predictive`. Spectra must be declared by `sample_spectrum`, and
    other scales non-centred, so that the posterior has a mode::

        mcmc = MCMC(NUTS(whiten(model, x, y)), num_warmup=150, num_samples=500)
        mcmc.run(key, x, y)
    """
    require_float64("whiten")
    call, rng = Call(model, args, kwargs), np.random.default_rng(0)
    with at_most(1):
        found = (
            Centring.of(call, rng)
            if has_fields(call)
            else Whitening.of(Mode.of(call).finished(), rng)
        )

    def whitened(*args: Any, **kwargs: Any) -> Any:
        bound = jax.tree_util.Partial(Call(model, args, kwargs))
        whitening = found.of_model(bound)
        trace = run_at(bound, whitening(numpyro.sample("_white", _WhitenedPrior(whitening)))[0])
        latent = {
            name: numpyro.deterministic(name, site["value"])
            for name, site in trace.items()
            if is_latent(site)
        }
        with handlers.block(hide=list(latent)), handlers.substitute(data=latent):
            return bound()

    return whitened
