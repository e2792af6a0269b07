"""A Gaussian field that is seen only through counts or other non-Gaussian data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxspec.arrays.types import Given
from jaxspec.kernels.batch import map_stack
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.solvers.dense import check_dense

# The search for each location's mode: its reach in prior sds, and how often it halves.
_REACH, _HALVINGS = 30.0, 40


class White(dist.Distribution):
    """The coordinates of a latent field: u = root′(z − centre), for standard normal z.

    With no `root` they are z. It carries the field's `process`, for `Posterior` to find.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("process", "centre", "root")

    def __init__(self, process: GaussianProcess, centre: Array, root: Array | None = None) -> None:
        self.process, self.centre, self.root = process, centre, root
        super().__init__(centre.shape[:-1], centre.shape[-1:])

    @staticmethod
    def field_name(site: str) -> str:
        return site.removesuffix("_white")

    @property
    def mean(self) -> Array:
        return self._of_standard(jnp.zeros(self.shape()))

    def standard(self, value: Array) -> Array:
        if self.root is None:
            return value
        solve = lambda root, u: solve_triangular(root, u.T, lower=True, trans="T").T  # noqa: E731
        # NumPyro's scan stacks its steps' distributions on leading axes.
        return self.centre + map_stack(solve, self.root.ndim - 2, self.root, value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._of_standard(jax.random.normal(key, self.shape(sample_shape)))

    def log_prob(self, value: Given) -> Array:
        slopes = jnp.ones(1) if self.root is None else jnp.diagonal(self.root, 0, -2, -1)
        return dist.Normal().log_prob(self.standard(value)).sum(-1) - jnp.log(slopes).sum(-1)

    def _of_standard(self, z: Array) -> Array:
        return z if self.root is None else (z - self.centre) @ self.root


def sample_latent(
    name: str, process: GaussianProcess, log_likelihood: Callable[[Array], Array] | None = None
) -> Array:
    """Declare the values of `process` inside a NumPyro model, in coordinates that suit NUTS.

    The values are the site `name`, and the coordinates `{name}_white`. Their prior is exactly
    `process` either way, and `process.predict(values, x_new)` carries them to new locations.

    `Posterior.to_arviz` finds the data that measure the field place by place, and integrates it
    out of their leave-one-out terms.

    Args:
        name: The name of the site.
        process: One field or, without `log_likelihood`, a batch. It needs no noise.
        log_likelihood: Without it the field is non-centred, which suits weak data and any size.
            Given this function from the values to the log-likelihood at each location, `(n,)`,
            the field is centred on its approximate posterior mean and scaled by its posterior
            covariance, at each value of the other parameters. That suits data of any strength,
            and takes O(n³) time. The model must still declare the data.

    >>> from jaxspec import Matern
    >>> x, counts = jnp.arange(3.0), jnp.array([40, 60, 55])
    >>> def model():
    ...     process = GaussianProcess(Matern(1.5, 2.0), x, mean=4.0)
    ...     f = sample_latent("f", process, lambda f: dist.Poisson(jnp.exp(f)).log_prob(counts))
    ...     return numpyro.sample("y", dist.Poisson(jnp.exp(f)), obs=counts)
    >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace())
    ['f_white', 'f', 'y']
    """
    if not isinstance(process, GaussianProcess) or (process.batch_shape and log_likelihood):
        raise ValueError("process must be one GaussianProcess. A batch takes no log_likelihood.")
    (n,), (colour,), mean = process.event_shape, process.transforms, process.mean
    if log_likelihood is None:
        white = numpyro.sample(f"{name}_white", White(process, jnp.zeros(process.shape())))
        return numpyro.deterministic(name, colour(white))

    check_dense(n, "Leave out log_likelihood, for a non-centred field.")
    pull, precision = _quadratic(log_likelihood, mean, process.variance)
    # Row j is the field's response to the j-th standard normal.
    responses = colour(jnp.eye(n)) - mean
    root = jnp.linalg.cholesky(jnp.eye(n) + (responses * precision) @ responses.T)
    prior = White(process, cho_solve((root, True), responses @ pull), root)
    standard = prior.standard(numpyro.sample(f"{name}_white", prior))
    return numpyro.deterministic(name, mean + standard @ responses)


def _quadratic(
    log_likelihood: Callable[[Array], Array], mean: Array, variance: Array
) -> tuple[Array, Array]:
    """(g, w) with log-likelihood ≈ gd − wd²/2 in d = f − mean, near each location's own mode."""
    if (shape := jax.eval_shape(log_likelihood, mean).shape) != mean.shape:
        raise ValueError(
            f"log_likelihood must give a term for each location, {mean.shape}, but gave {shape}."
        )
    score = jax.grad(lambda d: log_likelihood(mean + d).sum())

    def expand(d: Array) -> tuple[Array, Array]:
        slope, curvature = jax.jvp(score, (d,), (jnp.ones_like(d),))
        return slope, jnp.maximum(-curvature, 0.0)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        d, step = state
        uphill = score(d) - d / variance
        # Where the likelihood overflows, head back.
        direction = jnp.sign(jnp.where(jnp.isnan(uphill), -d, uphill))
        return lax.stop_gradient((d + step * direction, step / 2))

    start = jnp.zeros_like(mean), lax.stop_gradient(_REACH / 2 * jnp.sqrt(variance))
    d = lax.fori_loop(0, _HALVINGS, halve, start)[0]
    # Newton's steps from the mode stay there, and each doubles the order of its exact derivatives.
    for _ in range(2):
        slope, precision = expand(d)
        d += (slope - d / variance) / (precision + 1 / variance)
    slope, precision = expand(d)
    return slope + precision * d, precision
