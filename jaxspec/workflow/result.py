"""A fitted model."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.data.grids import grid_over
from jaxspec.data.table import Data
from jaxspec.data.targets import NewData, another_realisation, locations
from jaxspec.data.zones import Zones
from jaxspec.inference.draws import map_draws, shape_of, spaced
from jaxspec.inference.ensley.checks import QuadratureWeights
from jaxspec.inference.export import as_arviz, summarise
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.diagnostics import problems
from jaxspec.io.atomic import PathLike
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.stretch import frame_of
from jaxspec.model.mean import Design
from jaxspec.model.specification import Specification
from jaxspec.numerics.checks import as_floats, check_count, check_positive
from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.numerics.locations import as_unit_vector
from jaxspec.numerics.types import Given, Mask
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow import curves, monte_carlo, storage
from jaxspec.workflow.calibration import atoms
from jaxspec.workflow.explanation import explanation
from jaxspec.workflow.predictor import Predictor

_LISTED = "slope", "angle", "ratio", "period", "line_share", "line_angle"


class Fit:
    """Draws from the posterior of a Gaussian process model, all in the user's units.

    `fit` and `load` return one. It computes in float64 whatever JAX is set to.
    """

    def __init__(
        self,
        specification: Specification,
        data: Data,
        posterior: Chains,
        log_likelihood: np.ndarray | None = None,
        model: FieldModel | None = None,
    ) -> None:
        self._specification, self._data, self._posterior = specification, data, posterior
        self._log_likelihood, self._own_model = log_likelihood, model
        for problem in self._problems():
            warnings.warn(problem, ConvergenceWarning, stacklevel=3)

    @property
    def data(self) -> Data:
        """What was fitted: `x`, `y`, `covariates` and `known_noise`, with names and levels."""
        return self._data

    @property
    def log(self) -> bool:
        """Whether the parameters, covariance and spectrum are those of log y."""
        return self._specification.log

    @property
    def outliers(self) -> np.ndarray:
        """The rows of `data`, counting from 0, that a robust fit set aside or weighted down."""
        return self._data.outliers

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, with shape `(chain, draw, ...)`."""
        return dict(self._posterior.draws)

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst `r_hat` and `ess`, with what else the method reports, such as `pareto_k`."""
        return dict(self._posterior.diagnostics)

    @property
    def converged(self) -> bool:
        """Whether the diagnostics are all in order. If not, a warning has said why."""
        return not self._problems()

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
        check_count("num_draws", 1 if num_draws is None else num_draws)
        measures = {"known_noise": new_known_noise, "exposure": new_exposure, "trials": new_trials}
        new, is_far = self._new(
            x_new, new_covariates, new_time, measures, include_noise, extrapolate
        )
        predictor, number = self._predictor, self._data.variable(variable)
        draws = predictor.usual_draws if num_draws is None else spaced(self.draws, num_draws)
        if given is not None:
            other = another_realisation(self._data, *given)
            predictor = replace(
                predictor, model=FieldModel.of(self._specification, self._data, other)
            )
        with progress_bar("Predicting", progress, delay=4.0) as bar:
            return predictor.predict(new, number, include_noise, draws, bar)._at(new.labels, is_far)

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
        extrapolate: bool = False,
        progress: bool = True,
    ) -> np.ndarray:
        """Joint draws from the posterior predictive distribution, of shape `(num_draws, m)`.

        The arguments are those of `predict`. The draws are exact up to 4,000 data and targets
        together, and beyond that use `Vecchia` with 30 neighbours. For a list of variables they
        are joint among those too, with shape `(num_draws, variables, m)`.
        """
        check_count("num_draws", num_draws)
        if self._data.y.ndim > 1:
            raise ValueError("simulate needs a fit of one field, not of replicates.")
        measures = {"exposure": new_exposure, "trials": new_trials}
        new, is_far = self._new(
            x_new, new_covariates, new_time, measures, include_noise, extrapolate
        )
        is_list = isinstance(variable, Sequence) and not isinstance(variable, str)
        numbers = [self._data.variable(each) for each in (variable if is_list else [variable])]  # type: ignore[union-attr, arg-type]
        rng = np.random.default_rng(seed)
        with progress_bar("Simulating", progress, delay=4.0) as bar:
            found = self._predictor.simulate(new, numbers, include_noise, num_draws, rng, bar)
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

        Args:
            polygons: In any CRS, if the fit knows its own.
            new_covariates: Rasters, if the fit has covariates.
            level: The probability of the intervals.
            num_points: About how many points of a grid stand for each polygon.
            num_draws: How many joint simulations give the sd and the intervals.
            seed: Seeds them.
            options: `new_time`, `variable` and `progress`, as for `predict`.
        """
        check_count("num_draws", num_draws, minimum=2)
        zones = Zones.of(polygons, self._data, num_points)
        mean = self.predict(zones.points, new_covariates, **options).mean
        # Additive noise averages out. Any other kind shifts the mean, so it is drawn.
        is_additive = (
            self._specification.transform == "none"
            and not self._model().prior.observation.is_latent
        )
        options |= {"include_noise": not is_additive, "num_draws": num_draws, "seed": seed}
        return zones.summary(mean, self.simulate(zones.points, new_covariates, **options), level)

    def grid(self, spacing: Given = None, bounds: Given = None, times: Given = None) -> xr.Dataset:
        """A regular grid for `predict` and `Prediction.to_xarray`, with the last coordinate first.

        `spacing` is a number, or one for each coordinate; `bounds` has the two ends of each. By
        default it covers the data, with about 10,000 nodes in the plane. `times` make it a cube.
        """
        return grid_over(self._data, spacing, bounds, times)

    def explain(self) -> str:
        """In plain words: what was tried and found, how intervals cover, and the `fit` call."""
        return explanation(self._predictor, self.converged)

    def covariance(self, h: Given, *, direction: Given = None) -> np.ndarray:
        """The field's covariance at distances `h`, without noise: shape `(chain, draw, len(h))`.

        `direction` is a vector or, in the plane, an angle in radians. Without it, an anisotropic
        fit is described at the geometric mean of its ranges, as it is by `spectrum`. A
        nonstationary fit is described at a typical place.
        """
        h = np.atleast_1d(as_floats("h", h))
        check_positive("The distance h", h, allow_zero=True)
        if direction is None:
            return self._at_draws(curves.covariance, h)
        if self._specification.local_knots:
            raise ValueError("A direction needs a stationary fit.")
        lags = (
            h[..., None] * as_unit_vector(direction, self._data.x.shape[1]) @ frame_of(self._data)
        )
        return self._at_draws(curves.covariance_at_lags, lags)

    def spectrum(self, omega: Given) -> np.ndarray:
        """The field's variance per unit of log ω: shape `(chain, draw, len(omega))`.

        ω is in radians per unit of distance, so a cycle of length L is at 2π/L. The splines and the
        Matérn, exponential and squared exponential have one; others raise `NotImplementedError`.
        """
        omega = np.atleast_1d(as_floats("omega", omega))
        check_positive("omega", omega)
        dim = self._data.sites.shape[1]
        return self._at_draws(curves.spectrum, dim, omega)

    def coherence(self, omega: Given, variable: str | int = 1) -> np.ndarray:
        """The correlation of y's field with a secondary variable's, at each frequency ω.

        The shape is `(chain, draw, len(omega))`. It changes with scale for a stationary spline
        without lines or time, and is otherwise constant.
        """
        if not self._data.secondary_names:
            raise ValueError("This fit has one variable. Fit with secondary=.")
        check_positive("omega", omega := np.atleast_1d(as_floats("omega", omega)))
        found = self._at_draws(curves.coherence, omega)
        return found[..., 0, self._data.variable(variable)]

    def local_kernels(self, x: Given) -> tuple[np.ndarray, np.ndarray]:
        """For a nonstationary fit, the kernel matrices and the field's sd at locations `x`.

        Their shapes are `(chain, draw, m, d, d)` and `(chain, draw, m)`; see `Nonstationary`.
        """
        if not self._specification.local_knots:
            raise ValueError("This fit is stationary. Fit with nonstationary=True.")
        x = self._data.place(locations(self._data, x))
        return self._at_draws(curves.local_kernels, x)

    def quadrature_weights(self) -> QuadratureWeights:
        """For `kernel="monte_carlo"`, what fixing the frequency draws cost.

        The weights have shape `(chain, draw)`; see `jaxspec.quadrature_weights`.
        """
        if (
            self._specification.kernel != "monte_carlo"
            or self._specification.method == "metropolis"
        ):
            raise ValueError(
                "Only a fit with fixed frequency draws has quadrature weights: "
                "kernel='monte_carlo' with any method but 'metropolis'."
            )
        return QuadratureWeights.of(self._at_draws(monte_carlo.log_ratio))

    def summary(self) -> pd.DataFrame:
        """Mean, sd, central 95% interval and chain diagnostics of each parameter.

        The coefficients behind the spline and the anisotropy are left out; they are in `to_arviz`.
        """
        rows = {}
        for name, values in self.draws.items():
            if values.ndim == 2:
                rows[name] = values
            elif name.startswith(_LISTED):
                terms = Design(self._data, self._specification.trend).names
                labels = terms if name.startswith("slope") else range(values.shape[-1])
                rows |= {f"{name}[{label}]": values[..., i] for i, label in enumerate(labels)}
        names = self._data.variable_names
        rows = {
            re.sub(r"^(\w+)_of_(\d)", lambda m: f"{m[1]} of {names[int(m[2])]}", name): values
            for name, values in sorted(rows.items())
        }
        return summarise(rows, "r_hat" in self.diagnostics)

    def to_arviz(self) -> Any:
        """The fit as ArviZ's own type: `InferenceData` under 0.23, and `DataTree` under 1.x.

        Its log-likelihood holds each observation's exact leave-one-out term, so `arviz.loo` and
        `arviz.compare` are right although the observations are dependent. Likewise each
        posterior predictive draw is of one observation given the others, as `loo_pit` needs.
        """
        tree = self._tree(pointwise=True)
        replicates = self._predictor.replicates()[..., self._data.observed]
        tree["posterior_predictive"] = (
            tree["log_likelihood"].to_dataset().copy(data={"y": replicates})
        )
        return as_arviz(tree)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load` and `arviz.from_netcdf` both open.

        On large data it leaves out the leave-one-out terms, which `to_arviz` computes on demand.
        """
        storage.write(self._tree(pointwise=self._specification.solver == "dense"), path)

    def __repr__(self) -> str:
        chains, draws = shape_of(self.draws)
        return (
            f"Fit({self._specification}, observations={self._data.observed.sum()}, "
            f"chains={chains}, draws={draws}, converged={self.converged})"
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
        new = NewData.of(self._data, x_new, covariates, time, **measures)
        return (new, False) if extrapolate else new.within_range(self._data)

    def _problems(self) -> list[str]:
        return problems(self.diagnostics, shape_of(self.draws))

    @cached_property
    def _predictor(self) -> Predictor:
        model = self._own_model or FieldModel.of(self._specification, self._data)
        return Predictor(self._specification, self._data, model, self._posterior.draws)

    def _model(self) -> FieldModel:
        return self._predictor.model

    def _at_draws(self, function: Callable[..., Any], *args: Any) -> Any:
        return map_draws(function, self.draws, self._model().padded(), *args)

    @property
    def _is_atom(self) -> np.ndarray:
        return atoms(self._predictor)

    def _tree(self, pointwise: bool) -> Any:
        if pointwise and self._log_likelihood is None:
            self._log_likelihood = self._predictor.leave_one_out()
        parts = self._specification, self._data, self._posterior
        return storage.to_tree(*parts, self._log_likelihood if pointwise else None)


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds only numbers and text; no code runs."""
    return Fit(*storage.read(path))
