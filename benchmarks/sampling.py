"""Stock NUTS on a user's model, with and without `whiten`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS

import jaxspec as js
from benchmarks.harness import Row
from benchmarks.truths import Simulation
from jaxspec.arrays.types import Records
from jaxspec.inference.chains import BLOCK, sample_until_converged
from jaxspec.numerics.convergence import Convergence
from jaxspec.runtime.progress import progress_bar
from jaxspec.runtime.threads import map_in_threads


def stock_nuts(
    model: Callable[[], None],
    chains: int,
    warmup: int,
    max_draws: int,
    deadline: float = np.inf,
    **options: Any,
) -> Row:
    """NumPyro's NUTS, with `fit`'s threads and stopping rule, until `deadline`."""
    kernel = NUTS(model, **options)
    states = [kernel.init(jax.random.key(c), warmup, None, (), {}) for c in range(chains)]
    constrain = jax.jit(jax.vmap(kernel.postprocess_fn((), {})))

    @jax.jit
    def advance(state: Any) -> Any:
        def step(state: Any, _: None) -> Any:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps, state.diverging)

        return jax.lax.scan(step, state, length=BLOCK)

    blocks: list[tuple[Records, Records]] = []

    def advance_chain(chain: int) -> Any:
        states[chain], (z, steps, diverging) = advance(states[chain])
        return constrain(z), {"n_steps": steps, "diverging": diverging}

    def draw() -> tuple[Records, Records]:
        if time.time() > deadline:
            raise TimeoutError
        each = map_in_threads(advance_chain, range(chains))
        blocks.append(jax.tree.map(lambda *rows: np.stack(rows), *each))
        return blocks[-1]

    try:
        for _ in range(warmup // BLOCK):
            draw()
        sample_until_converged(draw, progress_bar("", False), max_draws)
    except TimeoutError:
        pass
    row = {"gradients": sum(statistics["n_steps"].sum() for _, statistics in blocks)}
    if kept := blocks[warmup // BLOCK :]:
        draws, statistics = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept)
        convergence = Convergence.of({k: v for k, v in draws.items() if k != "_white"})
        row |= convergence._asdict() | {
            "converged": convergence.reached,
            "divergences": statistics["diverging"].sum(),
            "gradients_per_ess": statistics["n_steps"].sum() / convergence.ess,
        }
    return row


def users_model(data: Simulation, whitened: bool, adapt_mass_matrix: bool) -> Row:
    """A model with a trend and a nonlinear term of its own, and its own priors, on 200 sites."""
    numpyro.enable_x64()
    x = data.x[:200]
    basis, (east, north) = js.SplineBasis.from_locations(x), x.T
    y = data.y[:200] + 2 * north + 3 * np.exp(-4 * east)

    def model() -> None:
        spectrum = js.sample_spectrum("spectrum", basis, 2)
        sd = numpyro.sample("sd", dist.HalfNormal(2.0))
        noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(0.5))
        weights = numpyro.sample("weights", dist.Normal(0.0, 3.0).expand([3]).to_event(1))
        decay = numpyro.sample("decay", dist.LogNormal(1.0, 0.5))
        mean = weights[0] + weights[1] * north + weights[2] * jnp.exp(-decay * east)
        kernel = js.SpectralKernel(spectrum, 2, sd**2)
        numpyro.sample("y", js.GaussianProcess(kernel, x, mean, noise_sd**2), obs=y)

    return stock_nuts(
        js.whiten(model) if whitened else model,
        chains=2,
        warmup=150,
        max_draws=250,
        adapt_mass_matrix=adapt_mass_matrix,
    )
