"""Ensley's Algorithm 2, an adaptive random walk on a density that can only be estimated."""

import copy
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median
from numpyro.infer.gibbs import prototype_trace
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy
from numpyro.primitives import Messenger
from numpyro.util import is_prng_key

from jaxspec.inference.sites import Model, is_latent, parameters, parts_of, run, swap_parts
from jaxspec.kernels.spectral import MonteCarloKernel

# Optimal for a normal target in many dimensions (Roberts, Gelman and Gilks, 1997).
TARGET_ACCEPTANCE = 0.234
# The first guess at the target's shape counts as this many iterations for each dimension.
_PRIOR_ITERATIONS = 10
Values = dict[str, Array]

# Too small a first guess at the posterior's width grows quickly; too large a one only rejects.
_FIRST_SCALE = 0.1


class Proposal(NamedTuple):
    """A move is `step_size` × `root` @ a standard normal.

    `mean` and `root` track the chain's mean and a Cholesky factor of its covariance, as in
    Algorithm 4 of Andrieu and Thoms (2008).
    """

    step_size: Array
    mean: Array
    root: Array

    @classmethod
    def around(cls, position: Any, scale: float) -> "Proposal":
        """The best proposal if the target is a normal with standard deviation `scale`."""
        mean = ravel_pytree(position)[0]
        return cls(
            2.38 / jnp.sqrt(jnp.full((), mean.size, float)), mean, scale * jnp.eye(mean.size)
        )

    def adapt_size(self, outcome: "Outcome", iteration: Array) -> "Proposal":
        gain = (iteration + 3.0) ** -0.6
        change = jnp.exp(gain * (outcome.accept_prob - TARGET_ACCEPTANCE))
        return self._replace(step_size=self.step_size * change)

    def adapt_shape(self, position: Any, iteration: Array) -> "Proposal":
        # Weights grow with the square of the iteration, so the way in from the start is forgotten.
        gain = 3 / (iteration + _PRIOR_ITERATIONS * self.mean.size)
        offset = ravel_pytree(position)[0] - self.mean
        covariance = (1 - gain) * (self.root @ self.root.T + gain * jnp.outer(offset, offset))
        return self._replace(mean=self.mean + gain * offset, root=jnp.linalg.cholesky(covariance))


class Outcome(NamedTuple):
    accept_prob: Array
    # Whether either estimate had no finite value, which rejects the move.
    indefinite: Array
    # The estimate at the position that the step ended on.
    log_density: Array


def metropolis_step(
    estimate: Callable[[Any, Array], Array], position: Any, proposal: Proposal, key: Array
) -> tuple[Any, Outcome]:
    """Ensley's Algorithm 2: `estimate(position, key)` is called afresh at both ends of the move."""
    move_key, accept_key, estimate_key = jax.random.split(key, 3)
    here, unravel = ravel_pytree(position)
    there = here + proposal.step_size * proposal.root @ jax.random.normal(move_key, here.shape)
    # A loop compiles the likelihood once, and batches no LAPACK calls, which can deadlock XLA.
    current, proposed = lax.map(
        lambda end: estimate(unravel(end[0]), end[1]),
        (jnp.stack([here, there]), jax.random.split(estimate_key)),
    )
    indefinite = ~(jnp.isfinite(current) & jnp.isfinite(proposed))
    accept_prob = jnp.where(indefinite, 0.0, jnp.exp(jnp.minimum(proposed - current, 0.0)))
    accept = jax.random.uniform(accept_key) < accept_prob
    outcome = Outcome(accept_prob, indefinite, jnp.where(accept, proposed, current))
    return unravel(jnp.where(accept, there, here)), outcome


class MetropolisState(NamedTuple):
    """`z` holds the latent sites' values, and `position` their unconstrained values."""

    z: Values
    position: Values
    proposal: Proposal
    i: Array
    num_warmup: Array
    potential_energy: Array
    accept_prob: Array
    indefinite: Array
    num_indefinite: Array
    rng_key: Array


class MonteCarloMetropolis(MCMCKernel):
    """Adaptive random-walk Metropolis that redraws the frequencies at every step.

    Each step estimates the likelihood of the current and of the proposed state, each from fresh
    draws for every `MonteCarloKernel` in the model's Gaussian processes. **The chain is
    approximate at a finite number of draws**: keep `monte_carlo_error` well below 1. On a model
    with no such kernel it is exact. The proposal's size and shape adapt during warm-up::

        mcmc = MCMC(MonteCarloMetropolis(model), num_warmup=2000, num_samples=8000)
        mcmc.run(key, x, y)

    An estimate that is not finite, as when its matrix is not positive definite, rejects the move.
    The extra field `indefinite` marks those steps, and `mcmc.last_state.num_indefinite` counts
    them, warm-up included. It can be a block of `numpyro.infer.Gibbs`, and so takes
    `init_params` as the sites' own values, not unconstrained ones.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        init_strategy: Where to start, as for `numpyro.infer.NUTS`.
    """

    sample_field = "z"
    default_fields = ("z", "accept_prob", "indefinite")

    def __init__(
        self, model: Callable[..., Any], *, init_strategy: Callable[..., Any] = init_to_median
    ) -> None:
        self.model, self._init_strategy = model, init_strategy

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> MetropolisState:
        model, each_chain = self._bind(model_args, model_kwargs), _over_chains(rng_key)
        _check_continuous(model)
        start_key, chain_key = each_chain(lambda key: tuple(jax.random.split(key)))(rng_key)
        if init_params is None:
            position = initialize_model(
                start_key, model, init_strategy=self._init_strategy, validate_grad=False
            ).param_info.z
        else:
            position = each_chain(partial(_unconstrain, model))(init_params)

        def start(position: Values, key: Array) -> MetropolisState:
            count, zero = jnp.zeros((), int), jnp.zeros(())
            return MetropolisState(
                z=_constrain(model, position),
                position=position,
                proposal=Proposal.around(position, _FIRST_SCALE),
                i=count,
                num_warmup=count + num_warmup,
                potential_energy=zero,
                accept_prob=zero,
                indefinite=jnp.zeros((), bool),
                num_indefinite=count,
                rng_key=key,
            )

        return jax.jit(each_chain(start))(position, chain_key)

    def sample(self, state: MetropolisState, model_args: Any, model_kwargs: Any) -> MetropolisState:
        step = partial(_step, self._bind(model_args, model_kwargs))
        return _over_chains(state.rng_key)(step)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Values], Values]:
        model = self._bind(model_args, model_kwargs)
        return lambda z: parameters(run(model, lambda site: z.get(site["name"])))

    def get_diagnostics_str(self, state: MetropolisState) -> str:
        return f"step size {state.proposal.step_size:.2e}, {state.num_indefinite} indefinite"

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Values], Values]:
        return lambda z: z

    def refresh(
        self, state: MetropolisState, model_args: Any, model_kwargs: Any
    ) -> MetropolisState:
        # No likelihood is carried between steps, but a support may depend on another block.
        return state._replace(position=_unconstrain(self._bind(model_args, model_kwargs), state.z))

    def wrap_model(self, wrapper: Callable[..., Any]) -> "MonteCarloMetropolis":
        wrapped = copy.copy(self)
        wrapped.model = wrapper(self.model)
        return wrapped

    def _bind(self, model_args: Any, model_kwargs: Any) -> Model:
        return partial(self.model, *model_args, **(model_kwargs or {}))


class _Redrawing(Messenger):
    """Gives every Monte Carlo kernel the fresh draws that `index` decides."""

    def __init__(self, index: Array) -> None:
        super().__init__()
        self.redraw = methodcaller("redrawn", index)

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and parts_of(msg["fn"], MonteCarloKernel):
            msg["fn"] = swap_parts(msg["fn"], MonteCarloKernel, self.redraw)


def _step(model: Model, state: MetropolisState) -> MetropolisState:
    def estimate(position: Values, key: Array) -> Array:
        with _Redrawing(jax.random.bits(key, dtype="uint32")):
            return -potential_energy(model, (), {}, position)

    key, step_key = jax.random.split(state.rng_key)
    position, outcome = metropolis_step(estimate, state.position, state.proposal, step_key)
    proposal = lax.cond(
        state.i < state.num_warmup,
        lambda: state.proposal.adapt_size(outcome, state.i).adapt_shape(position, state.i),
        lambda: state.proposal,
    )
    return state._replace(
        z=_constrain(model, position),
        position=position,
        proposal=proposal,
        i=state.i + 1,
        potential_energy=-outcome.log_density,
        accept_prob=outcome.accept_prob,
        indefinite=outcome.indefinite,
        num_indefinite=state.num_indefinite + outcome.indefinite,
        rng_key=key,
    )


def _over_chains(key: Array) -> Callable[..., Any]:
    """`chain_method="vectorized"` hands over a batch of keys, and leaves the mapping to us."""
    return (lambda function: function) if is_prng_key(key) else jax.vmap


def _constrain(model: Model, position: Values) -> Values:
    return constrain_fn(model, (), {}, position)


def _unconstrain(model: Model, z: Values) -> Values:
    def choose(site: dict[str, Any]) -> Any:
        if not is_latent(site):
            return None
        if site["name"] not in z:
            raise ValueError(
                f"init_params has no value for the site {site['name']!r}. To set only some sites, "
                "use init_strategy=init_to_value(values=...)."
            )
        return jnp.asarray(z[site["name"]], float)

    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in run(model, choose).items()
        if is_latent(site)
    }


def _check_continuous(model: Model) -> None:
    def check() -> None:
        for name, site in prototype_trace(model, jax.random.key(0), (), {}).items():
            if is_latent(site) and site["fn"].is_discrete:
                raise ValueError(
                    f"Site {name!r} is discrete, so a random walk cannot move it. Give it a "
                    "DiscreteGibbs block of numpyro.infer.Gibbs."
                )

    jax.eval_shape(check)
