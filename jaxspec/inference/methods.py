"""The samplers by name, as `sample` and `fit` run them."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from jaxspec.inference.ensley.sampler import sample_metropolis
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.independence import sample_independently
from jaxspec.inference.samplers.laplace import sample_laplace, sample_unweighted
from jaxspec.inference.samplers.nuts import sample_nuts
from jaxspec.inference.sites import Model
from jaxspec.runtime.device import plan
from jaxspec.runtime.threads import at_most, num_cores

SAMPLERS: dict[str, Callable[..., Chains]] = {
    "independence": sample_independently,
    "nuts": sample_nuts,
    "metropolis": sample_metropolis,
    "laplace": sample_laplace,
}


def run_sampler(
    method: str,
    model: Model,
    seed: int,
    bar: tqdm,
    num_chains: int,
    max_draws: int,
    can_weight: bool = True,
) -> Chains:
    """Without `can_weight`, the likelihood is too dear for the Laplace method to weight by."""
    sampler = SAMPLERS[method] if can_weight or method != "laplace" else sample_unweighted
    # Between calls BLAS's threads spin, and would take the cores that the chains use.
    with jax.enable_x64(True), at_most(max(1, num_cores() // num_chains)):
        if plan().is_wide and jax.process_count() == 1:
            model = jax.tree.map(lambda v: jax.device_put(v) if eqx.is_array(v) else v, model)
        return sampler(model, np.random.default_rng(seed), bar, num_chains, max_draws)
