"""The two ways to a `Posterior` of a user's model: sampling it, and reading it from a file."""

from collections.abc import Callable
from typing import Any

from jaxspec.arrays.checks import check_choice, check_count
from jaxspec.inference.methods import SAMPLERS, computing
from jaxspec.inference.routes import sample_model
from jaxspec.inference.sites import bound
from jaxspec.io.atomic import PathLike
from jaxspec.posterior.files import Saved
from jaxspec.posterior.identity import check_identity, check_shapes
from jaxspec.posterior.posterior import Posterior
from jaxspec.runtime.progress import progress_bar


def sample(
    model: Callable[..., Any],
    *args: Any,
    seed: int = 0,
    progress: bool = True,
    method: str = "independence",
    num_chains: int = 4,
    max_draws: int = 4000,
    **kwargs: Any,
) -> Posterior:
    """Whiten the posterior of `model(*args, **kwargs)`, and sample it until it has converged.

    This is what `fit` does to its own model, and the named options are those of `fit`. The model
    needs a mode, so write hierarchical scales non-centred. It suits up to a few hundred parameters;
    integrate a large field out with `GaussianProcess` or `ObservedProcess`, or declare it with
    `sample_field`::

        posterior = js.sample(model, data, y)
        posterior.predict("y", new_data).interval(0.9)

    Under a likelihood that is not Gaussian, the terms may be sampled as weights on a basis. With
    weights the search understates variances, so after a few rounds it hands over to short pilot
    chains. A process's noise is an effect of each row, which is sampled too. Waves cannot hold the
    finest variation, so its variance is given to the waves that there are. `sample` estimates how
    far that shifts the parameters. If the shift from any term is over 0.25 posterior sds in the
    pilot chains, or twice that in the final ones, it adds waves and starts again. Beyond 1,000
    weights the allowance grows as the root of their number.

    Convergence is judged on the parameters and on 128 or more of the weights. Predictions and
    leave-one-out terms come from the weights of 400 draws, which the posterior keeps. Where a
    basis does not reach, as in a new year, a term is kriged from three places that it does reach.

    A `Nugget`, a `Linear` or a constant has one weight for each label or column. The basis of a
    `CAR` or a `BYM2` is the eigenvectors of the graph. That of any kernel on at most 24 distinct
    values, such as years, is a Cholesky factor, which is exact. A kernel with a spectral density,
    in up to three columns, has waves, interpolated from a fine mesh. Their lowest frequencies lie
    eight times closer than the rest, so that one box suits any range. A product of kernels has the
    product of its factors' bases.
    """
    check_choice("method", method, SAMPLERS)
    check_count("num_chains", num_chains, minimum=2)
    check_count("max_draws", max_draws, minimum=10)
    check_count("seed", seed, minimum=0)
    model = bound(model, *args, **kwargs)
    with computing(num_chains), progress_bar("Finding the mode", progress) as bar:
        chains = sample_model(model, method, num_chains, seed, bar, max_draws, progress)
    return Posterior(model, chains)


def restored(saved: Saved, path: PathLike, model: Callable[..., Any]) -> Posterior:
    chains = saved.chains()
    try:
        check_shapes(model, chains.draws)
        posterior = Posterior(model, chains)
        check_identity(posterior._fitted.identity(saved.version), saved.header["log_densities"])
    except ValueError as error:
        raise ValueError(f"{path} was saved from another model, or other data: {error}.") from None
    posterior._terms = saved.arrays("log_likelihood")
    return posterior
