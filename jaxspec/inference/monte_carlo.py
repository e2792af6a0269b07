"""What a finite number of frequency draws costs, judged against quadrature."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspec.arrays.checks import as_floats, check_count
from jaxspec.arrays.types import Given
from jaxspec.inference.sites import Model, anywhere, is_latent, parts_of, run, scale_of, swap_parts
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.numerics.importance import effective_size, pareto_smooth
from jaxspec.process.gaussian_process import GaussianProcess


class MonteCarloError(NamedTuple):
    """The log-likelihood by quadrature, and the sd and mean error of its Monte Carlo estimate."""

    log_likelihood: float
    standard_error: float
    bias: float


class QuadratureWeights(NamedTuple):
    """Importance weights from a fixed-draw posterior to the posterior by quadrature.

    `weights` are Pareto-smoothed and sum to one. `log_ratios` are the raw differences in
    log-likelihood. `efficiency` is the weights' effective size as a fraction of the draws: near
    one, fixing the draws cost nothing. With `pareto_k` above 0.7 the weights cannot repair it.
    """

    weights: np.ndarray
    log_ratios: np.ndarray
    efficiency: float
    pareto_k: float

    @classmethod
    def of(cls, log_ratios: np.ndarray) -> "QuadratureWeights":
        if not np.isfinite(log_ratios).all():
            raise ValueError(
                "The likelihood is not finite at some draws. Check that they come from this "
                "model and these data."
            )
        weights, pareto_k = pareto_smooth(log_ratios.ravel())
        efficiency = effective_size(weights) / len(weights)
        return cls(weights.reshape(log_ratios.shape), log_ratios, efficiency, pareto_k)


def monte_carlo_error(
    process: GaussianProcess, y: Given, *, num_repeats: int = 32
) -> MonteCarloError:
    """The Monte Carlo error of `process.log_prob(y)`, from `num_repeats` fresh sets of draws.

    Aim for a standard error well below 1. Replicated fields count together.

    >>> from jaxspec import SplineBasis, SplineSpectrum
    >>> spectrum = SplineSpectrum(SplineBasis(0.0, 2.0, 5), [0.0, 4.0, 8.0, 4.0, 0.0])
    >>> kernel = MonteCarloKernel(spectrum, 1, jax.random.key(0), num_draws=1000)
    >>> process = GaussianProcess(kernel, [0.0, 0.3, 1.0], noise=0.1)
    >>> monte_carlo_error(process, [0.5, 0.2, -1.0]).standard_error < 0.01
    True
    """
    if not isinstance(process, GaussianProcess) or not parts_of(process, MonteCarloKernel):
        raise TypeError("process must be a GaussianProcess whose kernel has a MonteCarloKernel.")
    check_count("num_repeats", num_repeats, minimum=2)
    with jax.enable_x64(True):
        y = as_floats("y", y)
        exact = float(
            swap_parts(process, MonteCarloKernel, MonteCarloKernel.by_quadrature).log_prob(y).sum()
        )
        estimates = np.asarray(_repeat_estimate(process, y, num_repeats))
    if failures := np.count_nonzero(~np.isfinite(estimates)):
        raise ValueError(
            f"{failures} of {num_repeats} estimated covariance matrices are not positive "
            "definite. Raise num_draws, or the noise."
        )
    return MonteCarloError(exact, float(estimates.std(ddof=1)), float(estimates.mean() - exact))


@eqx.filter_jit
def _repeat_estimate(process: GaussianProcess, y: Array, num_repeats: int) -> Array:
    def estimate(index: Array) -> Array:
        return (
            swap_parts(process, MonteCarloKernel, lambda kernel: kernel.redrawn(index))
            .log_prob(y)
            .sum()
        )

    return lax.map(estimate, jnp.arange(num_repeats))


def quadrature_weights(
    model: Callable[..., Any], samples: Mapping[str, Any], *args: Any, **kwargs: Any
) -> QuadratureWeights:
    """Check draws from a model with a fixed-key `MonteCarloKernel` against quadrature.

    Each draw's weight is its likelihood by quadrature over its Monte Carlo likelihood. `samples`
    have one leading axis, as from `mcmc.get_samples()`; `args` and `kwargs` are the model's::

        check = quadrature_weights(model, mcmc.get_samples(), x, y)
        corrected_mean = check.weights @ mcmc.get_samples()["variance"]
    """
    at_draw = partial(quadrature_log_ratio, partial(model, *args, **kwargs))
    with jax.enable_x64(True):
        draws = {name: jnp.asarray(values) for name, values in samples.items()}
        return QuadratureWeights.of(np.asarray(lax.map(at_draw, draws)))


def quadrature_log_ratio(model: Model, draw: Mapping[str, Array]) -> Array:
    """The log density by quadrature less that by Monte Carlo, at one draw of the parameters."""

    def choose(site: dict[str, Any]) -> Any:
        if is_latent(site) and site["name"] not in draw and not site["name"].startswith("_"):
            raise ValueError(
                f"The samples have no site {site['name']!r}. If it is observed, pass its data."
            )
        return draw[site["name"]] if site["name"] in draw else anywhere(site)

    sites = [v for v in run(model, choose).values() if parts_of(v.get("fn"), MonteCarloKernel)]
    if not sites:
        raise ValueError("No GaussianProcess in this model has a MonteCarloKernel.")
    total = jnp.zeros(())
    for site in sites:
        exact = swap_parts(site["fn"], MonteCarloKernel, MonteCarloKernel.by_quadrature)
        difference = exact.log_prob(site["value"]) - site["fn"].log_prob(site["value"])
        total += jnp.sum(difference * scale_of(site))
    return total
