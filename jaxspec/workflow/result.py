"""A fitted model."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.arrays.checks import as_floats, check_count, check_level, check_positive
from jaxspec.arrays.types import Given, Indices, Mask
from jaxspec.data.grids import grid_over
from jaxspec.data.table import Data
from jaxspec.data.targets import NewData, another_realisation, locations
from jaxspec.data.zones import Zones
from jaxspec.inference.draws import flatten, map_draws, shape_of
from jaxspec.inference.monte_carlo import QuadratureWeights, quadrature_log_ratio
from jaxspec.inference.sites import bound
from jaxspec.io.atomic import PathLike
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry import frame_of
from jaxspec.model.problem import Problem
from jaxspec.model.specification import MAX_FOR_DENSE
from jaxspec.posterior import curves, files
from jaxspec.posterior.export import as_arviz, summarise
from jaxspec.posterior.identity import check_shapes
from jaxspec.posterior.pointwise import Pointwise
from jaxspec.posterior.posterior import Posterior
from jaxspec.posterior.representatives import balanced, representatives
from jaxspec.posterior.rows import Rows
from jaxspec.posterior.sampling import restored
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import stack, take
from jaxspec.space.locations import as_unit_vector
from jaxspec.workflow import storage
from jaxspec.workflow.effects import Effect, effect_of
from jaxspec.workflow.explanation import explanation

_LISTED = "slope", "angle", "ratio", "period", "line_share", "line_angle"


# Large data leave little doubt about the parameters.
_LARGE_DRAWS = 4
# For a large dense matrix, choosing fewer would cost more than it saves.
_DEAR_DRAWS = 64
# For `auto_fit`, whose errors are then a few hundredths of an sd.
_MAP_DRAWS = 16
_TOTAL_DRAWS = 100


class Fit:
    """Draws from the posterior of a Gaussian process model, all in the user's units.

    `fit` and `load` return one. It computes in float64 whatever JAX is set to.

    Attributes:
        posterior: The `Posterior` that does the computing. A `Fit` translates labels for it.
        problem: The options, the data, and what was estimated beside the parameters.
    """

    def __init__(self, problem: Problem, posterior: Posterior) -> None:
        self.problem, self.posterior = problem, posterior
        self._effects: dict[str, Effect] = {}

    @property
    def data(self) -> Data:
        """What was fitted: `x`, `y`, `covariates` and `known_noise`, with names and levels."""
        return self.problem.data

    @property
    def log(self) -> bool:
        """Whether the parameters, covariance and spectrum are those of log y."""
        return self.problem.spec.log

    @property
    def outliers(self) -> np.ndarray:
        """The rows of `data`, counting from 0, that a robust fit set aside or weighted down."""
        return self.problem.estimates.outliers

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, with shape `(chain, draw, ...)`."""
        return self.posterior.draws

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst `r_hat` and `ess`, with what else the method reports, such as `pareto_k`."""
        return self.posterior.diagnostics

    @property
    def converged(self) -> bool:
        """Whether the diagnostics are all in order. If not, a warning has said why."""
        return self.posterior.converged

    def predict(
        self,
        x_new: Given,
        new_covariates: Given = None,
        *,
        include_noise: bool = True,
        new_known_noise: Given = None,
        new_exposure: Given = None,
        new_trials: Given = None,
        new_time: Given = None,
        variable: str | int | None = None,
        given: tuple[Any, ...] | None = None,
        num_draws: int | None = None,
        extrapolate: bool = False,
        progress: bool = True,
    ) -> Prediction:
        """The posterior predictive distribution at `x_new`, in bounded memory.

        It averages the kriging distributions of a few draws. A dense `fit` takes the fewest, from
        4 to 128, that agree with 256 at pilot locations: within 0.015 sd in the mean and 0.6% in
        the sd. It takes 64 where pilots would not do. `auto_fit` takes 16 whose moments match the
        posterior's, and large data 4. Draws of similar variance are merged at each target, which
        keeps the mean and variance exactly.

        Latitude before longitude is swapped by name, and unnamed targets are then read in the
        order that puts them near the data. Times count in days. Numbers for dates, or the reverse,
        are refused, except days since 1970 in a bare array.

        Args:
            x_new: Locations, of shape `(m, d)` or `(m,)`; a table with the fit's columns; a
                GeoDataFrame of points; or an xarray grid, such as `grid` gives.
            new_covariates: Their covariates, if the fit has any: a table, or rasters. By default
                they are the columns of `x_new`.
            include_noise: Describe a new observation; if false, the field, rate or probability.
            new_known_noise: Variances of the new observations' known errors; none by default.
            new_exposure: For counts, that of the new observations. By default it is the column of
                `x_new` that is named as the fit's was, or else 1.
            new_trials: The same, for the binomial.
            new_time: For a fit with a time: one for all, or one for each. A table or a grid may
                hold it instead.
            variable: The name of one of the `secondary` variables, to describe in place of y.
            given: `(x, y)`, then any `covariates` and `known_noise`, of another realisation of the
                same process, to condition on in place of the fitted data.
            num_draws: How many posterior draws to average over. Time is proportional to it.
                By default a few, chosen to predict as 256 do.
            extrapolate: Also predict where a covariate is over three widths of its fitted range
                outside that range, or is a no-data code. Otherwise those targets get NaN.
            progress: Show a bar if the prediction takes more than a few seconds.

        For replicated fields, the result has shape `(replicates, m)`. It is in the units of
        y, under any transform or likelihood.
        """
        measures = {"known_noise": new_known_noise, "exposure": new_exposure, "trials": new_trials}
        new, is_far = self._new(
            x_new, new_covariates, new_time, measures, include_noise, extrapolate
        )
        posterior, rows = self.posterior, self._rows(new, [self.data.variable(variable)])
        if given is not None:
            if self.problem.local_variance is not None:
                raise ValueError("given= cannot carry local_variance. Fit those data instead.")
            other = FieldModel.of(self.problem, another_realisation(self.data, *given))
            posterior = Posterior(other, posterior._fitted.chains._replace(diagnostics={}))
        count = self._usual_draws if num_draws is None else num_draws
        found = posterior.predict(
            "y", rows, include_noise=include_noise, num_draws=count, progress=progress
        )
        return found._at(new.labels, is_far)

    def simulate(
        self,
        x_new: Given,
        new_covariates: Given = None,
        *,
        include_noise: bool = True,
        new_exposure: Given = None,
        new_trials: Given = None,
        new_time: Given = None,
        variable: str | int | Sequence[str | int] | None = None,
        num_draws: int = 1,
        seed: int = 0,
        averaged: bool = False,
        extrapolate: bool = False,
        progress: bool = True,
    ) -> np.ndarray:
        """Joint draws from the posterior predictive distribution, of shape `(num_draws, m)`.

        The arguments are those of `predict`. The draws are exact up to 4,000 data and targets
        together, and beyond that use `Vecchia` with 30 neighbours. For a list of variables they
        are joint among those too, with shape `(num_draws, variables, m)`. For `averaged`, see
        `Posterior.simulate`.
        """
        if self.data.y.ndim > 1:
            raise ValueError("simulate needs a fit of one field, not of replicates.")
        measures = {"exposure": new_exposure, "trials": new_trials}
        new, is_far = self._new(
            x_new, new_covariates, new_time, measures, include_noise, extrapolate
        )
        is_list = isinstance(variable, Sequence) and not isinstance(variable, str)
        numbers = [self.data.variable(each) for each in (variable if is_list else [variable])]  # type: ignore[union-attr, arg-type]
        options: Any = {"num_draws": num_draws, "seed": seed, "among": self._usual_draws}
        options |= {"include_noise": include_noise, "progress": progress, "averaged": averaged}
        found = self.posterior.simulate("y", self._rows(new, numbers), **options)
        found = found.reshape(num_draws, len(numbers), -1)
        return np.where(is_far, np.nan, found if is_list else found[:, 0])

    def aggregate(
        self,
        polygons: Given,
        new_covariates: Given = None,
        *,
        level: float = 0.95,
        num_points: int = 100,
        num_draws: int = 400,
        seed: int = 0,
        **options: Any,
    ) -> pd.DataFrame:
        """The mean and the total over each polygon of a GeoDataFrame, with intervals.

        The columns are `area`, in the square of the fit's unit (km² on the sphere), and `mean` and
        `total`, each with its `_sd`, `_lower` and `_upper`.

        For fixed parameters this is block kriging. An outline that crosses itself stands for the
        ground that it encloses.

        Args:
            polygons: In any CRS, if the fit knows its own.
            new_covariates: Rasters, if the fit has covariates.
            level: The probability of the intervals.
            num_points: About how many points stand for each polygon, at least. Every cell of the
                rasters has its own.
            num_draws: How many joint simulations give the sd and the intervals.
            seed: Seeds them.
            options: `new_time`, `variable` and `progress`, as for `predict`. For counts,
                `new_exposure` is the effort that covers one unit of `area`; by default 1.
        """
        check_count("num_draws", num_draws, minimum=2)
        check_level(level)
        if self.data.y.ndim > 1:
            raise ValueError("aggregate needs a fit of one field, not of replicates.")
        zones = Zones.of(polygons, self.data, num_points, new_covariates)
        mean = self.predict(zones.points, new_covariates, **options).mean
        measures = {name: options.get(f"new_{name}") for name in ("exposure", "trials")}
        time, extrapolate = options.get("new_time"), options.get("extrapolate", False)
        new = self._new(zones.points, new_covariates, time, measures, True, extrapolate)[0]
        rows = self._rows(new, [self.data.variable(options.get("variable"))])
        # A total's tails come from those of the parameters, which a few draws do not reach.
        among = _TOTAL_DRAWS if self.problem.spec.solver == "dense" else self._usual_draws
        shared: Any = {"num_draws": num_draws, "among": among, "seed": seed}
        shared |= {name: options.get(name, True) for name in ("include_noise", "progress")}
        table = self.posterior.total("y", rows, zones.weights, zones.members, level, **shared)
        return zones.summary(mean, table)

    def grid(self, spacing: Given = None, bounds: Given = None, times: Given = None) -> xr.Dataset:
        """A regular grid for `predict` and `Prediction.to_xarray`, with the last coordinate first.

        `spacing` is a number, or one for each coordinate; `bounds` has the two ends of each. By
        default it covers the data, with about 10,000 nodes in the plane. `times` make it a cube.
        """
        return grid_over(self.data, spacing, bounds, times)

    def explain(self) -> str:
        """In plain words: what was tried and found, how intervals cover, and the `fit` call."""
        return explanation(self.problem, self.draws, self.ranks(), self.converged, self.effects())

    def effect(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """A covariate's curve: a table of its values or levels, and `mean`, `lower` and `upper`.

        The curve is on the scale of the Gaussian field. The other covariates are averaged over the
        data, and so is the curve itself, which therefore averages zero there.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")
        return self._effect(name).table(name, level)

    def effects(self) -> pd.DataFrame:
        """For each covariate, the `sd` of its `effect` over the data, and a `verdict` in words."""
        found = {name: self._effect(name) for name in self.data.covariate_names}
        rows = [(each.size, each.verdict) for each in found.values()]
        return pd.DataFrame(rows, list(found), ["sd", "verdict"]).sort_values("sd", ascending=False)

    def covariance(self, h: Given, *, direction: Given = None) -> np.ndarray:
        """The field's covariance at distances `h`, without noise: shape `(chain, draw, len(h))`.

        `direction` is a vector or, in the plane, an angle in radians. Without it, an anisotropic
        fit is described at the geometric mean of its ranges, as it is by `spectrum`. A
        nonstationary fit is described at a typical place.
        """
        if direction is not None and self.problem.spec.local_knots:
            raise ValueError("A direction needs a stationary fit.")
        if direction is not None:
            direction = as_unit_vector(direction, self.data.x.shape[1]) @ frame_of(self.data)
        return self.posterior.covariance(h, direction=direction)

    def spectrum(self, omega: Given) -> np.ndarray:
        """The field's variance per unit of log ω: shape `(chain, draw, len(omega))`.

        ω is in radians per unit of distance, so a cycle of length L is at 2π/L. The splines and the
        Matérn, exponential and squared exponential have one; others raise `NotImplementedError`.
        """
        return self.posterior.spectrum(omega)

    def coherence(self, omega: Given, variable: str | int = 1) -> np.ndarray:
        """The correlation of y's field with a secondary variable's, at each frequency ω.

        The shape is `(chain, draw, len(omega))`. It changes with scale for a stationary spline
        without lines or time, and is otherwise constant.
        """
        if not self.data.secondary_names:
            raise ValueError("This fit has one variable. Fit with secondary=.")
        check_positive("omega", omega := np.atleast_1d(as_floats("omega", omega)))
        found = self.posterior.map_kernel(curves.coherence, omega)
        return found[..., 0, self.data.variable(variable)]

    def local_kernels(self, x: Given) -> tuple[np.ndarray, np.ndarray]:
        """For a nonstationary fit, the kernel matrices and the field's sd at locations `x`.

        Their shapes are `(chain, draw, m, d, d)` and `(chain, draw, m)`; see `Nonstationary`.
        """
        if not self.problem.spec.local_knots:
            raise ValueError("This fit is stationary. Fit with nonstationary=True.")
        x = self.data.place(locations(self.data, x))
        return self.posterior.map_kernel(curves.local_kernels, x)

    def quadrature_weights(self) -> QuadratureWeights:
        """For `kernel="monte_carlo"`, what fixing the frequency draws cost.

        The weights have shape `(chain, draw)`; see `jaxspec.quadrature_weights`.
        """
        if self.problem.spec.kernel != "monte_carlo" or self.problem.spec.method == "metropolis":
            raise ValueError(
                "Only a fit with fixed frequency draws has quadrature weights: "
                "kernel='monte_carlo' with any method but 'metropolis'."
            )
        return QuadratureWeights.of(map_draws(quadrature_log_ratio, self.draws, self._model))

    def summary(self) -> pd.DataFrame:
        """Mean, sd, central 95% interval and chain diagnostics of each parameter.

        The coefficients behind the spline and the anisotropy are left out; they are in `to_arviz`.
        """
        rows = {}
        for name, values in self.draws.items():
            if values.ndim == 2:
                rows[name] = values
            elif name == "effect_relevance":
                numbers = (
                    k
                    for k, v in zip(self.data.covariate_names, self.data.levels, strict=True)
                    if not v
                )
                rows |= {f"{name}[{label}]": values[..., i] for i, label in enumerate(numbers)}
            elif name.startswith(_LISTED):
                labels = (
                    self.problem.design.names
                    if name.startswith("slope")
                    else range(values.shape[-1])
                )
                rows |= {f"{name}[{label}]": values[..., i] for i, label in enumerate(labels)}
        for k, name in enumerate(self.data.covariate_names):
            if f"group_variance_{k}" in rows:
                rows[f"group_variance[{name}]"] = rows.pop(f"group_variance_{k}")
        names = self.data.variable_names
        rows = {
            re.sub(r"^(\w+)_of_(\d)", lambda m: f"{m[1]} of {names[int(m[2])]}", name): values
            for name, values in sorted(rows.items())
        }
        return summarise(rows, self.diagnostics)

    def leave_one_out(self) -> dict[str, Pointwise]:
        """Under the name y: the log density of each of its values, given all the others."""
        found = take(self.posterior.leave_one_out()["y"], np.s_[..., self.problem.positions])
        return {"y": found._replace(is_counted=self.data.observed)}

    def ranks(self) -> np.ndarray:
        """Each value's chance of being undershot when it is left out: uniform, if all is well."""
        return self._of_y(self.posterior.ranks())

    def to_arviz(self) -> Any:
        """The fit as ArviZ's own type: `InferenceData` under 0.23, and `DataTree` under 1.x.

        Its log-likelihood holds each observation's exact leave-one-out term, so `arviz.loo` and
        `arviz.compare` are right although the observations are dependent. Likewise each
        posterior predictive draw is of one observation given the others, as `loo_pit` needs.
        """
        tree = storage.to_tree(self.problem, self.posterior._fitted.chains, self._terms())
        replicates = {"y": self._of_y(self.posterior._fitted.replicates("y"))}
        tree["posterior_predictive"] = tree["log_likelihood"].to_dataset().copy(data=replicates)
        return as_arviz(tree)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load` and `arviz.from_netcdf` both open.

        It holds the leave-one-out terms only if they have been computed already, as by `to_arviz`.

        Its attribute `jaxspec_header` is JSON that holds the model's `specification` (every option
        of `fit`, the knots, the lines that were found, Vecchia's metric, and what `auto_fit` and
        local variance estimated), the column `names`, each covariate's `levels` (null if it is
        numeric), the `date_axes` and `duration_axes`, the `crs`, the time's name and kind, the
        `secondary_names`, and the `diagnostics`.
        """
        terms = self._terms() if self.posterior._terms else None
        files.write(storage.to_tree(self.problem, self.posterior._fitted.chains, terms), path)

    def __repr__(self) -> str:
        chains, draws = shape_of(self.draws)
        return (
            f"Fit({self.problem.spec}, observations={self.data.observed.sum()}, "
            f"chains={chains}, draws={draws}, converged={self.converged})"
        )

    def _effect(self, name: str) -> Effect:
        if name not in (names := self.data.covariate_names):
            raise ValueError(f"There is no covariate {name!r}. The covariates are {list(names)}.")
        if name not in self._effects:
            some = take(flatten(self.draws), self._few_draws)
            self._effects[name] = effect_of(
                self.problem, self._model, self.draws, some, names.index(name)
            )
        return self._effects[name]

    @cached_property
    def _few_draws(self) -> Indices:
        return balanced(
            self.draws, _MAP_DRAWS if self.problem.spec.solver == "dense" else _LARGE_DRAWS
        )

    def _new(
        self,
        x_new: Given,
        covariates: Given,
        time: Given,
        measures: dict[str, Given],
        include_noise: bool,
        extrapolate: bool,
    ) -> tuple[NewData, Mask]:
        measures = {k: v for k, v in measures.items() if include_noise or v is not None}
        if measures and not include_noise:
            raise ValueError(
                f"new_{min(measures)} is of a measurement, so it needs include_noise=True."
            )
        new = NewData.of(
            self.data, x_new, covariates, time, self.problem.effects is not None, **measures
        )
        return (new, False) if extrapolate else new.within_range(self.data)

    @property
    def _model(self) -> FieldModel:
        return self.posterior._fitted.model  # type: ignore[return-value]

    def _rows(self, new: NewData, variables: list[int]) -> Rows:
        x, columns = stack([self.problem.new_columns(new, k) for k in variables], np.concatenate)
        return self._model.rows(x, columns, variables[0] if len(variables) == 1 else None)

    @cached_property
    def _usual_draws(self) -> int | Indices:
        if self.problem.estimates.weighed and self.problem.spec.format >= 3:
            return self._few_draws
        if self.problem.spec.solver != "dense":
            return _LARGE_DRAWS
        model, count = self._model, len(self.data.points)
        # Pilot locations lie around the sites, which says nothing of other variables or effects.
        is_plain = not self.data.secondary_names and self.problem.effects is None
        if len(np.unique(model.x, axis=0)) > MAX_FOR_DENSE or not is_plain:
            return _DEAR_DRAWS
        rows = model.rows(model.x, model.columns).take(np.arange(count))
        return representatives(self.posterior._fitted.predictor("y"), self.draws, rows)

    def _of_y(self, values: np.ndarray) -> np.ndarray:
        """From the model's rows to the values of y that are not missing."""
        return values[..., self.problem.positions][..., self.data.observed]

    def _terms(self) -> np.ndarray:
        return self._of_y(self.posterior.leave_one_out()["y"].terms)


def load(path: PathLike, model: Callable[..., Any] | None = None, *args: Any, **kwargs: Any) -> Any:
    """Read a `Fit`; or a `Posterior`, given the model and the arguments that `sample` had.

    The file holds only numbers and text, so no code runs. It is refused if the model's log density
    is not what it was, as it will not be for other priors or other data::

        fit = js.load("fit.nc")
        posterior = js.load("posterior.nc", model, table, counts)
    """
    with files.reading(path) as saved:
        chains, is_fit = saved.chains(), "specification" in saved.header
        if is_fit:
            own = FieldModel.of(problem := storage.problem_of(saved))
            check_shapes(own, chains.draws, may_lack="_")
            for name in (k for k, values in chains.draws.items() if not np.isfinite(values).all()):
                raise ValueError(f"its draws of the site {name!r} are not finite")
    if is_fit == (model is not None):
        raise ValueError(
            f"{path} holds a Fit, which has its own model. Give the path alone."
            if is_fit
            else f"{path} holds a Posterior. Give load its model, and the model's arguments."
        )
    if model is not None:
        return restored(saved, path, bound(model, *args, **kwargs))
    posterior = Posterior(own, chains)
    if (terms := saved.arrays("log_likelihood").get("y")) is not None:
        posterior._terms["y"] = whole = np.zeros(terms.shape[:2] + own.y.shape)
        *fields, rows = np.nonzero(problem.data.observed)
        flat = np.ravel_multi_index((*fields, problem.positions[rows]), own.y.shape)
        whole.reshape(*terms.shape[:2], -1)[..., flat] = terms
    return Fit(problem, posterior)
