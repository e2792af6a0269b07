"""The default sampler's coordinates, for any of NumPyro's samplers."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, constraints
from tqdm import tqdm

from jaxspec.arrays.checks import require_float64
from jaxspec.arrays.types import Given
from jaxspec.inference.hamiltonian import Density
from jaxspec.inference.methods import computing
from jaxspec.inference.sampler import piloted, tuned
from jaxspec.inference.search import Mode
from jaxspec.inference.sites import Call
from jaxspec.inference.target import Target

_CHAINS, _MOVES = 4, 129


class _WhitenedPrior(Distribution):
    """The prior of every latent site, as a density on positions."""

    support = constraints.real_vector
    pytree_data_fields = ("density",)

    def __init__(self, density: Density) -> None:
        self.density = density
        super().__init__(event_shape=(density.size,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        # Samplers draw only to start, and this is close to the posterior.
        return jax.random.normal(key, sample_shape + self.event_shape)

    def log_prob(self, value: Given) -> Array:
        target = self.density.target
        point, log_jacobian, _ = self.density.placed(
            value, np.zeros(target.num_offsets + target.size)
        )
        return log_jacobian + target.read(
            attrgetter("log_prior"), point, np.zeros(target.num_offsets)
        )


def whiten(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Callable[..., Any]:
    """Reparameterise a model so that its posterior given `args` is close to standard normal.

    The result takes the same arguments and has exactly the same posterior, but NUTS needs far
    fewer gradients on it. The original sites appear in the samples under their own names, so
    keep the original model for `Predictive`. Spectra must be declared by `sample_spectrum`::

        mcmc = MCMC(NUTS(whiten(model, x, y)), num_warmup=150, num_samples=500)
        mcmc.run(key, x, y)
    """
    require_float64("whiten")
    with computing(_CHAINS):
        mode = piloted(Mode.of(Target.of(Call(model, args, kwargs)), _CHAINS)).finished()
        fitted = tuned(mode, np.random.default_rng(0), tqdm(disable=True), _MOVES)[0]

    def whitened(*args: Any, **kwargs: Any) -> Any:
        density = replace(fitted, target=Target.of(Call(model, args, kwargs)))
        draw = density.draw(numpyro.sample("_white", _WhitenedPrior(density)))
        names = [each.name for each in density.target.latents]
        latent = {name: numpyro.deterministic(name, draw[name]) for name in names}
        with handlers.block(hide=names), handlers.substitute(data=latent):
            return model(*args, **kwargs)

    return whitened
