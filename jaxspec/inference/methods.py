"""The samplers by name, as `sample` and `fit` run them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np
from tqdm import tqdm

from jaxspec.inference.chains import Chains
from jaxspec.inference.importance import sample_laplace
from jaxspec.inference.metropolis import sample_metropolis
from jaxspec.inference.nuts import sample_nuts
from jaxspec.inference.sampler import sample_hamiltonian
from jaxspec.inference.search import Mode
from jaxspec.runtime.threads import at_most, num_cores

SAMPLERS: dict[str, Callable[..., Chains]] = {
    "independence": sample_hamiltonian,
    "nuts": sample_nuts,
    "metropolis": sample_metropolis,
    "laplace": sample_laplace,
}
# Weighted draws come from this many chains on a surrogate.
_PROPOSING = 16


@contextmanager
def computing(num_chains: int) -> Iterator[None]:
    # Between calls BLAS's threads spin, and would take the cores that the chains use.
    with jax.enable_x64(True), at_most(max(1, num_cores() // num_chains)):
        yield


def search_for(method: str, num_chains: int) -> Callable[..., Mode]:
    """`Mode.of`, with the one program that the method will go on to use."""
    is_brief = method == "laplace"
    return partial(Mode.of, width=_PROPOSING if is_brief else num_chains, is_brief=is_brief)


def run_sampler(method: str, mode: Mode, seed: int, bar: tqdm, max_draws: int) -> Chains:
    return SAMPLERS[method](mode.finished(), np.random.default_rng(seed), bar, max_draws)
