"""The posterior of a user's NumPyro model: sampling it, predicting from it, and checking it."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC

from jaxspec.inference import predictive
from jaxspec.inference.draws import flatten, map_draws, shape_of, spaced
from jaxspec.inference.export import as_arviz, labelled, summarise
from jaxspec.inference.methods import SAMPLERS, run_sampler
from jaxspec.inference.pointwise import pointwise
from jaxspec.inference.process_sites import ProcessSite, processes_in, trace_at
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.diagnostics import problems
from jaxspec.inference.sites import Model, Trace, parameters, site_shapes
from jaxspec.numerics.checks import check_choice, check_count
from jaxspec.numerics.convergence import Convergence, ConvergenceWarning
from jaxspec.numerics.types import Draw, Given, Locations, Records
from jaxspec.observations.base import Columns
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import take
from jaxspec.runtime.progress import progress_bar

# Larger sites, such as a spectrum's coefficients or a field, would swamp a summary.
_MOST_SUMMARISED = 12


def sample(
    model: Callable[..., Any],
    *args: Any,
    seed: int = 0,
    progress: bool = True,
    method: str = "independence",
    num_chains: int = 4,
    max_draws: int = 4000,
    **kwargs: Any,
) -> "Posterior":
    """Whiten the posterior of `model(*args, **kwargs)`, and sample it until it has converged.

    This is what `fit` does to its own model, and the named options are those of `fit`. The model
    needs a mode, so write hierarchical scales non-centred. It suits up to a few hundred parameters;
    integrate a large field out with `GaussianProcess` or `ObservedProcess`.
    """
    check_choice("method", method, SAMPLERS)
    check_count("num_chains", num_chains, minimum=2)
    check_count("max_draws", max_draws, minimum=10)
    check_count("seed", seed, minimum=0)
    bound = partial(model, *args, **kwargs)
    with progress_bar("Finding the mode", progress) as bar:
        chains = run_sampler(method, bound, seed, bar, num_chains, max_draws)
    return Posterior(bound, chains)


class Posterior:
    """Draws from the posterior of `model(*args, **kwargs)`, as `sample` returns them.

    To wrap draws of your own, give a NumPyro `MCMC` that has run, or a dict with every latent site
    and leading axes `(chain, draw)` or `(draw,)`, such as a guide's `sample_posterior` gives.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        draws: MCMC | Mapping[str, Any] | Chains,
        /,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        self._model = partial(model, *args, **kwargs)
        self._chains = draws if isinstance(draws, Chains) else _as_chains(self._model, draws)
        for problem in self._problems():
            warnings.warn(problem, ConvergenceWarning, stacklevel=3)

    @property
    def draws(self) -> Records:
        """Each latent and deterministic site's draws, with shape `(chain, draw, ...)`."""
        return dict(self._chains.draws)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst `r_hat` and `ess`, with what else the method reports."""
        return dict(self._chains.diagnostics)

    @property
    def converged(self) -> bool:
        """Whether the diagnostics are in order. They cannot tell whether a guide is accurate."""
        return not self._problems()

    def summary(self) -> pd.DataFrame:
        """Mean, sd, central 95% interval and chain diagnostics, for sites of up to 12 numbers."""
        rows = {
            name + (str(list(index)) if index else ""): values[:, :, *index]
            for name, values in sorted(self.draws.items())
            if values[0, 0].size <= _MOST_SUMMARISED and not name.startswith("_")
            for index in np.ndindex(values.shape[2:])
        }
        return summarise(rows, "r_hat" in self.diagnostics)

    def predict(
        self,
        site: str,
        x_new: Given,
        *,
        include_noise: bool = True,
        new_mean: Any = None,
        new_noise: Any = None,
        new_observation: Any = None,
        num_draws: int = 128,
        progress: bool = True,
    ) -> Prediction:
        """The posterior predictive distribution at `x_new`, with any batch axes first.

        Args:
            site: The name of a `GaussianProcess`, `ObservedProcess` or `sample_latent` site. Where
                the likelihood is your own function, the result describes the latent field.
            x_new: Locations, of shape `(m, d)` or `(m,)`.
            include_noise: Describe a new observation; if false, the field, rate or probability.
            new_mean: Needed if the mean varies between locations: its values at `x_new`, or a
                function from one draw, a dict of sites, to those.
            new_noise: The same, for the noise.
            new_observation: The same, for one of `jaxspec.observations`.
            num_draws: How many evenly spaced draws to average over.
            progress: Show a bar if it takes more than a few seconds.
        """
        check_count("num_draws", num_draws)
        source, x, rows = self._source(
            site, x_new, new_mean, new_noise, new_observation, include_noise
        )
        with progress_bar("Predicting", progress, delay=4.0) as bar:
            return predictive.predict(
                source, spaced(self.draws, num_draws), x, rows, include_noise, bar
            )

    def simulate(
        self,
        site: str,
        x_new: Given,
        *,
        include_noise: bool = True,
        new_mean: Any = None,
        new_noise: Any = None,
        new_observation: Any = None,
        num_draws: int = 1,
        seed: int = 0,
        progress: bool = True,
    ) -> np.ndarray:
        """Joint draws at `x_new`, of shape `(num_draws, ..., m)`. The rest is as in `predict`."""
        check_count("num_draws", num_draws)
        source, x, rows = self._source(
            site, x_new, new_mean, new_noise, new_observation, include_noise
        )
        draws, rng = spaced(self.draws, min(num_draws, 64)), np.random.default_rng(seed)
        with progress_bar("Simulating", progress, delay=4.0) as bar:
            return predictive.simulate(source, draws, x, rows, include_noise, num_draws, rng, bar)

    def to_arviz(self) -> Any:
        """ArviZ's own type, with a term and a predictive draw for each observed value.

        For a process, and for data that measure a latent field place by place, both are given
        the other values, with the field integrated out. So `arviz.loo` and `loo_pit` are right.
        """
        with jax.enable_x64(True):
            groups = pointwise(self._model, self.draws, self._trace)
        groups |= {"posterior": self.draws, "sample_stats": self._chains.statistics}
        datasets = {
            name: labelled(arrays, ()) if name == "observed_data" else labelled(arrays)
            for name, arrays in groups.items()
            if arrays
        }
        return as_arviz(xr.DataTree.from_dict(datasets))

    def __repr__(self) -> str:
        chains, draws = shape_of(self.draws)
        return f"Posterior(chains={chains}, draws={draws}, converged={self.converged})"

    def _problems(self) -> list[str]:
        return problems(self.diagnostics, shape_of(self.draws))

    @cached_property
    def _trace(self) -> Trace:
        with jax.enable_x64(True):
            return trace_at(self._model, take(flatten(self.draws), 0))

    def _source(self, site: str, x_new: Given, *new: Any) -> tuple[ProcessSite, Locations, Columns]:
        with jax.enable_x64(True):
            processes = processes_in(self._trace)
        if site not in processes:
            raise ValueError(
                f"{site!r} is not a GaussianProcess, ObservedProcess or sample_latent site of this "
                f"model. Those are {list(processes)}."
            )
        process, shape = processes[site].process, np.shape(self._trace[site]["value"])
        if process._field.x.ndim > 2 + process._field.batch_rank:
            raise ValueError(f"{site!r} is inside a scan, so each step needs its own prediction.")
        x = process._checked_targets(x_new)
        count = int(np.prod(np.broadcast_shapes(shape[:-1], process.batch_shape)))
        solver = process._field.single((0,) * len(shape[:-1])).solver
        new = tuple(
            v if v is None or callable(v) or not np.ndim(v) else np.asarray(v, float) for v in new
        )
        return (
            ProcessSite(self._model, site, solver, count, len(x), *new),
            x,
            {"row": np.arange(len(x))},
        )


def _every_site(model: Model, draw: Draw) -> Draw:
    return parameters(trace_at(model, draw))


def _as_chains(model: Model, given: MCMC | Mapping[str, Any]) -> Chains:
    statistics = {}
    if isinstance(given, MCMC):
        if "diverging" in (extra := given.get_extra_fields(group_by_chain=True)):
            statistics["diverging"] = np.asarray(extra["diverging"])
        given = given.get_samples(group_by_chain=True)
    draws = {}
    for name, shape in site_shapes(model, latent_only=True).items():
        if name not in given:
            raise ValueError(f"The draws have no site {name!r}. If it is observed, pass its data.")
        values = np.asarray(given[name])
        if (lead := values.ndim - len(shape)) not in (1, 2) or values.shape[lead:] != shape:
            raise ValueError(
                f"The draws of {name!r} must have shape (chain, draw, *{shape}) or (draw, ...), "
                f"but have shape {values.shape}."
            )
        draws[name] = values if lead == 2 else values[None]
    if not draws:
        raise ValueError("The model has no latent sites. Give a parameter a prior.")
    draws = map_draws(_every_site, draws, model)
    diagnostics = Convergence.of(draws)._asdict()
    if statistics:
        diagnostics["divergences"] = int(statistics["diverging"].sum())
    return Chains(draws, statistics, diagnostics)
