"""The samplers by name, as `sample` and `fit` run them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.independence import sample_independently
from jaxspec.inference.samplers.metropolis import sample_metropolis
from jaxspec.inference.samplers.nuts import run_nuts, sample_nuts
from jaxspec.inference.samplers.weighting import sample_laplace
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.centring import Centring, has_fields
from jaxspec.inference.whitening.mode import Mode
from jaxspec.runtime.device import plan
from jaxspec.runtime.threads import at_most, num_cores

SAMPLERS: dict[str, Callable[..., Chains]] = {
    "independence": sample_independently,
    "nuts": sample_nuts,
    "metropolis": sample_metropolis,
    "laplace": sample_laplace,
}


@contextmanager
def computing(num_chains: int) -> Iterator[None]:
    # Between calls BLAS's threads spin, and would take the cores that the chains use.
    with jax.enable_x64(True), at_most(max(1, num_cores() // num_chains)):
        yield


def run_sampler(
    method: str,
    model: Model,
    seed: int,
    bar: tqdm,
    num_chains: int,
    max_draws: int,
    mode: Mode | None = None,
) -> Chains:
    """Every method starts from the model's `mode`."""
    with computing(num_chains):
        if plan().is_wide and jax.process_count() == 1:
            model = jax.tree.map(lambda v: jax.device_put(v) if eqx.is_array(v) else v, model)
        rng = np.random.default_rng(seed)
        if mode is None and has_fields(model):
            # No proposal could match so many weights at once.
            return run_nuts(model, Centring.of(model, rng), rng, bar, num_chains, max_draws)
        mode = (mode or Mode.of(model, bar)).finished()
        return SAMPLERS[method](model, mode, rng, bar, num_chains, max_draws)
