"""NumPyro's NUTS on a whitened posterior, compiled once for all data of one shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from tqdm import tqdm

from jaxspec.arrays.types import Indices, Matrix, Records, Scalar, Vector
from jaxspec.inference.samplers.chains import BLOCK, Chains, join, sample_until_converged
from jaxspec.inference.samplers.diagnostics import MAX_DIVERGENT_FRACTION
from jaxspec.inference.samplers.walkers import Walkers
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.centring import Centring
from jaxspec.inference.whitening.marginal import Whitening
from jaxspec.inference.whitening.mode import Mode
from jaxspec.runtime.batches import map_rows, stack
from jaxspec.runtime.device import plan

_MAX_TREE_DEPTH = 8
# Proposals that go to finding the coordinates.
_SCOUTING = 2000
_MIN_WARMUP_BLOCKS, _MAX_WARMUP_BLOCKS = 2, 4
# The second is for a posterior that diverges at the first.
_ACCEPTANCES = 0.85, 0.96


class Chain(NamedTuple):
    position: Vector
    potential: Scalar
    gradient: Vector
    step_size: Scalar
    key: Indices

    @classmethod
    def at(cls, position: np.ndarray, rng: np.random.Generator) -> "Chain":
        # A huge potential makes the first move certain, and saves compiling a second gradient.
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return cls(position, np.float64(1e12), np.zeros_like(position), np.float64(0.3), seed)


def _advance(
    model: Model,
    whitening: Whitening | Centring,
    root: Matrix,
    gains: Vector,
    target: Scalar,
    chain: Chain,
) -> tuple[Chain, dict[str, Array]]:
    """Run one iteration for each of `gains`, the rates at which the step size adapts.

    `root` is a Cholesky factor of the inverse mass matrix, for the first coordinates.
    """
    inverse = solve_triangular(root, jnp.eye(size := len(root)), lower=True)

    def times(matrix: Matrix, vectors: Array) -> Array:
        return jnp.asarray(vectors).at[..., :size].set(vectors[..., :size] @ matrix.T)

    start, transition = hmc(lambda z: -whitening.log_posterior(model, times(root, z)))
    position = times(inverse, chain.position)
    state = start(
        ParamInfo(position, chain.potential, times(root.T, chain.gradient)),
        num_warmup=0,
        step_size=chain.step_size,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MAX_TREE_DEPTH,
        rng_key=jax.random.wrap_key_data(chain.key, impl="threefry2x32"),
    )

    def iterate(state: Any, gain: Array) -> tuple[Any, dict[str, Array]]:
        state = transition(state)
        step_size = state.adapt_state.step_size
        record = {
            "position": state.z,
            "gradient": state.z_grad,
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "step_size": step_size,
        }
        step_size *= jnp.exp(gain * (state.accept_prob - target))
        return state._replace(adapt_state=state.adapt_state._replace(step_size=step_size)), record

    state, records = lax.scan(iterate, state, gains)
    records["position"] = times(root, records["position"])
    records["gradient"] = times(inverse.T, records["gradient"])
    chain = Chain(
        records["position"][-1],
        state.potential_energy,
        records["gradient"][-1],
        state.adapt_state.step_size,
        jax.random.key_data(state.rng_key),
    )
    return chain, records


def _metric_root(history: Records, size: int) -> np.ndarray:
    """A root of the geometric mean of the draws' covariance and the gradients' precision.

    That is exact for a normal target after only as many draws as it has dimensions.
    """

    def covariance(values: np.ndarray) -> np.ndarray:
        rows = values[:, 5:, :size].reshape(-1, size)
        return np.cov(rows.T) + 10 / len(rows) * np.eye(rows.shape[1])

    outer = np.linalg.cholesky(covariance(history["gradient"]))
    eigenvalues, vectors = np.linalg.eigh(outer.T @ covariance(history["position"]) @ outer)
    half = np.linalg.solve(outer.T, vectors * eigenvalues**0.25)
    return np.linalg.cholesky(half @ half.T)


class _Sampler:
    """Chains that share a step size and a mass matrix."""

    def __init__(
        self,
        model: Model,
        whitening: Whitening | Centring,
        rng: np.random.Generator,
        num_chains: int,
    ) -> None:
        self.model, self.whitening = model, whitening
        self.chains = stack(
            [Chain.at(rng.normal(size=whitening.size), rng) for _ in range(num_chains)]
        )
        self.root, self.target = np.eye(whitening.num_adapted), np.float64(_ACCEPTANCES[0])

    def advance(self, gains: np.ndarray) -> Records:
        shared = self.model, self.whitening, self.root, gains, self.target
        batch = len(self.chains.key) if plan().is_wide else 1
        self.chains, records = map_rows(_advance, shared, self.chains, batch=batch)
        return records

    def warm_up(self, num_blocks: int, bar: tqdm) -> Records:
        history = []
        for block in range(num_blocks):
            history.append(self.advance((3 + 10 * block + np.arange(BLOCK)) ** -0.6))
            if 0 < block < num_blocks - 1 and len(self.root):
                self.root = _metric_root(join(history), len(self.root))
            bar.update(BLOCK)
        step_size = np.exp(np.log(history[-1]["step_size"]).mean())
        self.chains = self.chains._replace(step_size=np.full(len(self.chains.key), step_size))
        return join(history)

    def draw(self) -> tuple[Records, Records]:
        statistics = self.advance(np.zeros(BLOCK))
        del statistics["gradient"]
        return self.whitening.constrain(statistics.pop("position")), statistics


def sample_nuts(
    model: Model, mode: Mode, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Run NUTS on the whitened posterior, until it converges or each chain has `max_draws`."""
    walkers = Walkers(model, mode, rng, num_chains, min(_SCOUTING, num_chains * max_draws))
    while not walkers.is_spent:
        walkers.advance()
    return run_nuts(model, walkers.whitening, rng, bar, num_chains, max_draws)


def run_nuts(
    model: Model,
    whitening: Whitening | Centring,
    rng: np.random.Generator,
    bar: tqdm,
    num_chains: int,
    max_draws: int,
) -> Chains:
    sampler = _Sampler(model, whitening, rng, num_chains)
    # Someone who asks for a short run should not wait for a longer warm-up.
    num_blocks = min(max(max_draws // BLOCK, _MIN_WARMUP_BLOCKS), _MAX_WARMUP_BLOCKS)
    gradients = 0
    for target in _ACCEPTANCES:
        bar.reset(total=num_blocks * BLOCK)
        bar.set_description("Warming up")
        sampler.target, is_last = np.float64(target), target == _ACCEPTANCES[-1]
        warm_up = sampler.warm_up(num_blocks, bar)
        gradients += warm_up["n_steps"].sum()
        if is_last or warm_up["diverging"][:, -BLOCK:].mean() <= 2 * MAX_DIVERGENT_FRACTION:
            chains = sample_until_converged(sampler.draw, bar, max_draws)
            gradients += chains.statistics["n_steps"].sum()
            if chains.statistics["diverging"].mean() <= MAX_DIVERGENT_FRACTION:
                break
    chains.diagnostics["gradients"] = int(gradients)
    return chains
