"""The posterior of a NumPyro model: predicting from it, checking it and keeping it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC

from jaxspec.arrays.checks import as_floats, check_count, check_level, check_positive
from jaxspec.arrays.types import Floats, Given, Indices, Locations, Records
from jaxspec.data.frames import as_frame
from jaxspec.inference.chains import Chains
from jaxspec.inference.diagnostics import problems
from jaxspec.inference.draws import map_draws, shape_of, spaced
from jaxspec.inference.routes import with_weights
from jaxspec.inference.sites import Call, bound
from jaxspec.io.atomic import PathLike
from jaxspec.kernels.tables import Use, column_names, kind_of, summands
from jaxspec.kernels.terms import chosen
from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.posterior import curves, fields, files
from jaxspec.posterior.description import describe, explanation
from jaxspec.posterior.export import as_arviz, labelled, summarise
from jaxspec.posterior.fitted import Fitted, count_rows
from jaxspec.posterior.folds import cross_validate
from jaxspec.posterior.pointwise import Pointwise
from jaxspec.posterior.replay import Replay, as_chains
from jaxspec.posterior.resolution import resolution
from jaxspec.posterior.totals import Groups, by_row
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import length, take
from jaxspec.runtime.progress import progress_bar
from jaxspec.solvers.features import columns_of
from jaxspec.solvers.splitting import field_columns
from jaxspec.space.locations import as_unit_vector

# Larger sites, such as a spectrum's coefficients or a field, would swamp a summary.
_MOST_SUMMARISED = 12
# Each draw of the parameters costs a factorisation.
_MOST_SIMULATED = 64
# Enough to place the ends of an interval.
_MOST_DESCRIBED = 1000
# For ranks: the most draws, and the most values of all those draws together.
_MOST_RANKED, _VALUES_HELD = 100, 300_000


class Posterior:
    """Draws from the posterior of `model(*args, **kwargs)`, as `sample` returns them.

    To wrap draws of your own, give a NumPyro `MCMC` that has run, or a dict with every latent site
    and leading axes `(chain, draw)` or `(draw,)`, such as a guide's `sample_posterior` gives::

        posterior = js.Posterior(model, mcmc, table, counts)
        posterior.predict("counts", new_table).interval(0.9)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        draws: MCMC | Mapping[str, Any] | Chains,
        /,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        model = bound(model, *args, **kwargs)
        chains = draws if isinstance(draws, Chains) else as_chains(model, draws)
        self._fitted = fitted = Fitted(model, chains)
        if isinstance(model, Call):
            chains.diagnostics.update(resolution(fitted.replay, fitted.route, fitted.some(8)))
        # Each observed site's leave-one-out terms, once they are known.
        self._terms: Records = {}
        for problem in self.problems:
            warnings.warn(problem, ConvergenceWarning, stacklevel=3)

    @property
    def draws(self) -> Records:
        """Each latent and deterministic site's draws, with shape `(chain, draw, ...)`."""
        return dict(self._fitted.chains.draws)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst `r_hat` and `ess`, with what else the method reports, such as `pareto_k`."""
        return dict(self._fitted.chains.diagnostics)

    @property
    def problems(self) -> list[str]:
        """What the diagnostics find wrong, each with its remedy."""
        return problems(self.diagnostics, shape_of(self.draws))

    @property
    def converged(self) -> bool:
        """Whether the diagnostics are in order. They cannot tell whether a guide is accurate."""
        return not self.problems

    def summary(self) -> pd.DataFrame:
        """Mean, sd, central 95% interval and chain diagnostics, for sites of up to 12 numbers."""
        rows = {
            name + (str(list(index)) if index else ""): values[:, :, *index]
            for name, values in sorted(self.draws.items())
            if values[0, 0].size <= _MOST_SUMMARISED and not name.startswith("_")
            for index in np.ndindex(values.shape[2:])
        }
        return summarise(rows, self.diagnostics)

    def predict(
        self,
        site: str | None,
        x_new: Given,
        *,
        term: str | Sequence[str] | None = None,
        without: str | Sequence[str] | None = None,
        include_noise: bool = True,
        new_mean: Any = None,
        new_noise: Any = None,
        new_observation: Any = None,
        num_draws: int | Indices = 128,
        progress: bool = True,
    ) -> Prediction:
        """The posterior predictive distribution at `x_new`, with any batch axes first.

        Args:
            site: The name of a `GaussianProcess`, `ObservedProcess`, `sample_latent` or
                `sample_field` site. Under a likelihood function of your own, the result is on the
                scale of the data, and its quantiles come from about 4,000 draws.
            x_new: Locations, of shape `(m, d)` or `(m,)`, or a table like the model's.
            term: The name of one of `Terms`, or a list to add up. The result is on the scale of
                the Gaussian field, with no mean and no noise, and needs only that term's columns.
            without: Terms to set to zero, as for a typical vessel or year. The mean, the noise and
                the observation stay, and the columns that only those terms read are not needed.
            include_noise: Describe a new observation; if false, the field, rate, probability or
                mean.
            new_mean: The mean at `x_new`, or a function from one draw, a dict of sites, to that. By
                default the model is run with `x_new` as its first argument.
            new_noise: The same, for the noise.
            new_observation: The same, for one of `jaxspec.observations`.
            num_draws: How many evenly spaced draws to average over, or the positions of some.
            progress: Show a bar if it takes more than a few seconds.
        """
        if field := self._fitted.field(site, term, without, new_mean, new_noise, new_observation):
            x = field.outline.basis.located(x_new)
            return fields.predict(field, self._fitted.some(num_draws), x)._at(x_new)
        predictor = self._fitted.predictor(site, term, without)
        asked = include_noise, new_mean, new_noise, new_observation, term is None
        rows = self._fitted.rows(site, x_new, predictor.terms, *asked)
        with progress_bar("Predicting", progress, delay=4.0) as bar:
            found = predictor.predict(self._fitted.some(num_draws), rows, include_noise, bar)
        return found._at(as_frame(x_new) if isinstance(x_new, dict) else x_new)

    def simulate(
        self,
        site: str | None,
        x_new: Given,
        *,
        term: str | Sequence[str] | None = None,
        without: str | Sequence[str] | None = None,
        include_noise: bool = True,
        new_mean: Any = None,
        new_noise: Any = None,
        new_observation: Any = None,
        num_draws: int = 1,
        seed: int = 0,
        progress: bool = True,
        among: int | Indices = _MOST_SIMULATED,
        averaged: bool = False,
    ) -> np.ndarray:
        """Joint draws at `x_new`, of shape `(num_draws, ..., m)`.

        They are shared `among` this many draws of the parameters. If `averaged`, each is the
        measurement's expectation given the field, which is what a total over an area adds up.
        The rest is as in `predict`.
        """
        check_count("num_draws", num_draws)
        if field := self._fitted.field(site, term, without, new_mean, new_noise, new_observation):
            order = np.random.default_rng(seed).permutation(
                np.prod(shape_of(self._fitted.complete))
            )
            x = field.outline.basis.located(x_new)
            return fields.simulate(field, self._fitted.some(np.resize(order, num_draws)), x)
        predictor = self._fitted.predictor(site, term, without)
        asked = include_noise, new_mean, new_noise, new_observation, term is None
        rows = self._fitted.rows(site, x_new, predictor.terms, *asked)
        # With weights, a draw of the parameters has only one field.
        draws = self._fitted.some(
            max(num_draws, _MOST_SIMULATED) if self._fitted.chains.weights else among
        )
        order = np.random.default_rng([seed, 1]).permutation(length(draws))
        with progress_bar("Simulating", progress, delay=4.0) as bar:
            draws = take(draws, order[:num_draws])
            return predictor.simulate(draws, rows, include_noise, num_draws, seed, bar, averaged)

    def total(
        self,
        site: str | Sequence[str] | None,
        table: Given,
        weights: Given = 1.0,
        by: Given = None,
        level: float = 0.95,
        *,
        without: str | Sequence[str] | None = None,
        include_noise: bool = True,
        num_draws: int = 500,
        among: int | Indices = 250,
        seed: int = 0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Σᵢ weightsᵢ × E[yᵢ | the field and the parameters], over the rows of `table`.

        It has a row for each level of `by`, with the `mean`, `median`, `lower`, `upper` and `sd`
        of joint draws, in the units of y times those of the weights. Draws are made a few at a
        time, so their number does not add to the memory::

            index = posterior.total("density", cells, weights="area", by="year")

        Args:
            site: A process. For a list, the expected values multiply, as in a delta model.
            table: The rows, as for `predict`. Any exposure or trials in it count.
            weights: A number, a column's name, or shape `(m,)`.
            by: A column's name, a list of names, or a label for each row.
            level: The probability between `lower` and `upper`.
            without: As for `predict`. Of several sites, it applies to each that has those terms.
            include_noise: If false, add up the field, rate or probability, with no exposure.
            num_draws: How many joint draws to make. Sampled weights allow those that were kept.
            among: How many draws of the parameters they are shared among, or their positions.
            seed: Seeds the fields.
            progress: Show a bar if it takes more than a few seconds.
        """
        check_level(level)
        check_count("num_draws", num_draws, minimum=2)
        names = [site] if site is None or isinstance(site, str) else list(site)
        if not names:
            raise ValueError("site must be the name of a process, or a list of one or more.")
        groups = Groups.of(table, count_rows(table), weights, by)
        dropped = {without} if isinstance(without, str) else set(without or ())
        own = [dropped & set(getattr(self._fitted.kernel(name), "names", ())) for name in names]
        # A name that no site has goes to the first, which refuses it.
        own[0] |= dropped.difference(*own)
        factors = [
            self._fitted.expected(k, table, sorted(v), include_noise)
            for k, v in zip(names, own, strict=True)
        ]
        # With weights, a draw of the parameters has only one field.
        draws = self._fitted.some(num_draws if self._fitted.chains.weights else among)
        size = length(draws) if self._fitted.chains.weights else num_draws
        with progress_bar("Adding up", progress, delay=4.0) as bar:
            totals = groups.draw(factors, draws, size, seed, bar)
        return groups.summary(totals, level)

    def explain(self, level: float = 0.95) -> str:
        """In plain words: each term's sd and practical range, with intervals of this `level`.

        The range is the distance at which the correlation falls to 0.05, in the units of the
        columns. For a spline, it says at which wavelengths the data depart from a Matérn, if any.

        A term's sd is that of its prior, on the scale of the Gaussian field. Groups, areas, cycles
        and rescaled covariates have no range.

        Each draw of a spline is compared with the Matérn that fits it best. A band of wavelengths
        is reported if 97.5% of the draws differ from theirs in one direction, and the typical
        factor reaches 1.25. A strong peak can leave troughs on either side.
        """
        check_level(level)
        draws, sites = spaced(self._fitted.parameters, _MOST_DESCRIBED), {}
        for name in [*self._fitted.outline.processes, *self._fitted.outline.fields]:
            if field := self._fitted.field(name):
                x = self.locations(name)
                sites[name] = describe(field, draws, x, range(x.shape[1]), level)
            elif not self._fitted.outline.processes[name].field.num_steps:
                x = np.reshape(self._fitted.x(name), (-1, self._fitted.dim(name)))
                sites[name] = describe(
                    self._fitted.process(name), draws, x, [*self.table(name)], level
                )
        return explanation(sites, level, self.problems)

    def cross_validate(
        self,
        site: str | None,
        folds: Given,
        *,
        future: bool = False,
        num_draws: int | Indices = 200,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Score each fold as if the model had been fitted without it, but with no new fit.

        A row has a fold's `size`; `elpd`, the log of the joint density of its values given all
        the others, for which higher is better; and that score's Monte Carlo `error`. The field is
        integrated out without the fold, and the parameters are reweighted. A `pareto_k` above 0.7
        means that they cannot be, and gives a `ConvergenceWarning`::

            posterior.cross_validate("catch", js.spatial_folds(data[["x", "y"]], 50.0))

        With few draws the limit on `pareto_k` is lower, and at the default 200 it is 0.57. The
        `error` leaves out any error of the solver or of expectation propagation.

        Args:
            site: An observed site, with one value for each row.
            folds: The name of a column of the model's table, or a label for each row.
            future: Predict each fold from those that sort before it. The first gets no score.
            num_draws: As for `predict`. Each draw costs a likelihood for each fold.
            progress: Show a bar if it takes more than a few seconds.
        """
        observed = self._fitted.observed[name := self._observed_name(site)]
        if len(axes := self._fitted.outline.axes[name]) != 1:
            raise ValueError(f"Folds need one value a row, but {name!r} has {len(axes)} axes.")
        given = (
            [*self._fitted.model.args, *self._fitted.model.kwargs.values()]
            if isinstance(self._fitted.model, Call)
            else []
        )
        labels = by_row("folds", folds, next(iter(given), None), axes[0][0])
        worth = np.nan_to_num(self.diagnostics.get("ess", np.nan), nan=np.inf)
        with progress_bar("Leaving out folds", progress, delay=4.0) as bar:
            return cross_validate(
                observed, self._fitted.some(num_draws), labels, future, worth, bar
            )

    @property
    def observed(self) -> list[str]:
        """The names of the sites that hold data."""
        return list(self._fitted.outline.observed)

    @property
    def processes(self) -> list[str]:
        """The names of the sites that `table` describes: the processes and the latent fields."""
        return list(self._fitted.outline.processes)

    def table(self, site: str | None = None) -> pd.DataFrame:
        """The columns that a process reads. Here and below, name the `site` if there are two."""
        names, table = (
            column_names(self._fitted.kernel(site)),
            self._fitted.tables.get(self._fitted.process_name(site)),
        )
        if isinstance(table, pd.DataFrame):
            return table[names or list(table)]
        x = self._fitted.x(site)
        return pd.DataFrame(np.reshape(x, (-1, x.shape[-1])), columns=names or None)

    def terms(self, site: str | None = None) -> dict[str, list[Use]]:
        """For each of `Terms`, the columns of `table` that it reads, and by what kind of kernel."""
        kernel, table = self._fitted.kernel(site), self.table(site)
        chosen(kernel, getattr(kernel, "names", ""))
        found: dict[str, list[Use]] = {}
        for name, factors in summands(kernel):
            own = [(k, kind_of(each)) for each in factors for k in columns_of(each, table.shape[1])]
            found.setdefault(name, []).extend(Use(table.columns[k], name, kind) for k, kind in own)
        return found

    def locations(self, site: str | None = None, term: str | None = None) -> Locations:
        """The distinct locations of a process or its `term`, `(n, d)`. A field has stand-ins."""
        if field := self._fitted.field(site):
            basis = field.outline.basis
            return np.linspace(0, basis.extent, max(basis.shape))
        dim = self._fitted.dim(site)
        columns = field_columns(curves.term_of(self._fitted.kernel(site), term, dim), dim)
        return np.unique(np.reshape(self._fitted.x(site), (-1, dim))[:, columns], axis=0)

    def map_axes(self, site: str | None = None, term: str | None = None) -> tuple[list, Any]:
        """The two columns of `table` that span a map, or none; and the aspect that is to scale."""
        return curves.map_axes(self._fitted.kernel(site), term, self.table(site))

    def map_kernel(
        self,
        function: Callable[..., Any],
        *args: Any,
        site: str | None = None,
        term: str | None = None,
        num_draws: int | None = None,
    ) -> Any:
        """`function(kernel, *args)` at every draw, `(chain, draw, ...)`, or at `num_draws`."""
        draws = (
            self._fitted.parameters
            if num_draws is None
            else take(self._fitted.some(num_draws), None)
        )
        process = self._fitted.field(site) or self._fitted.process(site)
        at_draw = eqx.Partial(curves.of_kernel, process, term, function, args)
        return map_draws(Replay.__call__, draws, Replay.of(at_draw, self._fitted.first))

    def covariance(
        self, h: Given, site: str | None = None, *, direction: Given = None, term: str | None = None
    ) -> np.ndarray:
        """The field's covariance at distances `h`, without noise: shape `(chain, draw, len(h))`.

        `direction` is a vector or, in the plane, an angle in radians. Without it, an anisotropic
        kernel is described by the one that it stretches, and a nonstationary one by its base. Of
        `Terms`, it describes `term`: by default the first that has the most dimensions.
        """
        check_positive("The distance h", h := np.atleast_1d(as_floats("h", h)), allow_zero=True)
        if direction is None:
            return self.map_kernel(curves.covariance, h, site=site, term=term)
        axis = as_unit_vector(direction, np.size(direction) if np.ndim(direction) else 2)
        dim = self._fitted.dim(site)
        return self.map_kernel(
            curves.covariance_at_lags, h[..., None] * axis, dim, site=site, term=term
        )

    def spectrum(
        self, omega: Given, site: str | None = None, *, term: str | None = None
    ) -> np.ndarray:
        """The field's variance per unit of log ω: shape `(chain, draw, len(omega))`.

        ω is in radians per unit of distance, so a cycle of length L is at 2π/L. The splines and the
        Matérn, exponential and squared exponential have one; others raise `NotImplementedError`.
        """
        check_positive("omega", omega := np.atleast_1d(as_floats("omega", omega)))
        dim = self._fitted.dim(site)
        return self.map_kernel(curves.spectrum, omega, dim, site=site, term=term)

    def leave_one_out(self) -> dict[str, Pointwise]:
        """For each observed site, the log density of each value given all the others."""
        draws = self._fitted.complete
        result = {
            k: v.pointwise(draws, self._terms.get(k)) for k, v in self._fitted.observed.items()
        }
        self._terms = {name: each.terms for name, each in result.items()}
        return result

    def ranks(self, site: str | None = None) -> Floats:
        """Each value's chance of being undershot when it is left out: uniform, if all is well.

        A count or a zero gets a random place within its own probability. A missing value gets NaN.
        """
        name = self._observed_name(site)
        size = np.prod([size for size, _ in self._fitted.outline.axes[name]])
        draws = self._fitted.some(int(np.clip(_VALUES_HELD // size, 2, _MOST_RANKED)))
        return self._fitted.observed[name].ranks(draws)

    def to_arviz(self) -> Any:
        """ArviZ's own type, with a term and a predictive draw for each observed value.

        For a process, and for data that measure a latent field place by place, both are given
        the other values, with the field integrated out. So `arviz.loo` and `loo_pit` are right.
        Plates name the dimensions, and the slash in a scoped name becomes a full stop.

        Where the field was sampled as weights they are instead given that field, for 400 of the
        draws, and ArviZ's Pareto k says whether that will do.
        """
        groups, drawn = self._groups(left_out := self.leave_one_out()), {}
        for name, each in left_out.items():
            with suppress(NotImplementedError):
                drawn[name] = each.counted(self._fitted.replicates(name))
        if drawn:
            groups["posterior_predictive"] = labelled(drawn, dims=self._fitted.dims(drawn, 2))
        for name in {"log_likelihood", "posterior_predictive"} & groups.keys():
            if self._fitted.chains.weights:
                groups[name] = groups[name].assign_coords(draw=with_weights(shape_of(self.draws)))
        return as_arviz(xr.DataTree.from_dict(groups))

    def save(self, path: PathLike) -> None:
        """Write the draws, and no code, to one netCDF file. `load` needs the model and its data.

        It holds the leave-one-out terms only if they have been computed already.

        The groups `posterior` and `sample_stats` cover every site of the model, and
        `log_likelihood` and `observed_data` come with those terms. A variable whose name netCDF
        cannot take has its own in the attribute `site`. The header holds the `diagnostics`; the
        `plan`, with the resolution or the solver that `sample` chose for each site; and
        `log_densities`, a few numbers for each site at three draws, by which `load` knows the
        model. The group `weights` holds those of each basis at 400 draws, in single precision.
        """
        header: dict[str, Any] = {
            "diagnostics": self.diagnostics,
            "log_densities": self._fitted.identity(),
            "first_format": self._fitted.chains.format,
        }
        groups = self._groups(self.leave_one_out() if self._terms else {})
        if self._fitted.chains.weights:
            groups["weights"] = labelled(dict(self._fitted.chains.weights))
        header["plan"] = self._fitted.chains.plan
        files.write(files.with_header(groups, header), path)

    def __repr__(self) -> str:
        chains, draws = shape_of(self.draws)
        return f"Posterior(chains={chains}, draws={draws}, converged={self.converged})"

    def _observed_name(self, site: str | None) -> str:
        if site in (names := self.observed) or (site is None and len(names) == 1):
            return site or names[0]
        raise ValueError(f"{site!r} is not an observed site of this model. Those are {names}.")

    def _values(self, site: str | None) -> dict[str, Pointwise]:
        """`leave_one_out` of one site at one draw, which is enough to tell what was observed."""
        name = self._observed_name(site)
        return {name: self._fitted.observed[name].pointwise(take(self._fitted.some(1), None))}

    def _groups(self, left_out: dict[str, Pointwise]) -> dict[str, xr.Dataset]:
        arrays = {
            "posterior": self.draws,
            "sample_stats": self._fitted.chains.statistics,
            "log_likelihood": {name: each.counted(each.terms) for name, each in left_out.items()},
        }
        groups = {k: labelled(v, dims=self._fitted.dims(v, 2)) for k, v in arrays.items() if v}
        if values := {name: each.counted(each.values, 0) for name, each in left_out.items()}:
            groups["observed_data"] = labelled(values, (), self._fitted.dims(values, 0))
        return groups
