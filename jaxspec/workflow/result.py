"""A fitted model."""

import warnings
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxspec.data.labelled import as_datetimes, regular_axes
from jaxspec.data.measures import as_measures
from jaxspec.data.table import Data
from jaxspec.inference import predictive
from jaxspec.inference.draws import flatten, map_draws, shape_of, spaced
from jaxspec.inference.ensley.checks import QuadratureWeights
from jaxspec.inference.export import as_arviz, summarise
from jaxspec.inference.representatives import representatives
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.diagnostics import problems
from jaxspec.io.atomic import PathLike
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.stretch import frame_of
from jaxspec.model.mean import Design
from jaxspec.model.measurement import check_columns
from jaxspec.model.scaling import MAX_FOR_DENSE
from jaxspec.model.specification import Specification
from jaxspec.numerics.checks import as_floats, check_count, check_positive
from jaxspec.numerics.convergence import ConvergenceWarning
from jaxspec.numerics.locations import as_unit_vector
from jaxspec.numerics.types import Given, Locations, Records
from jaxspec.observations.base import Columns
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import map_rows, take
from jaxspec.runtime.progress import progress_bar
from jaxspec.workflow import curves, monte_carlo, storage

# Large data leave little doubt about the parameters.
_LARGE_DRAWS = 4
# For a large dense matrix, choosing fewer would cost more than it saves.
_DEAR_DRAWS = 64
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
        return np.flatnonzero(self._data.columns.get("outlier_noise", []))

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
        given: tuple[Any, ...] | None = None,
        num_draws: int | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior predictive distribution at `x_new`, in bounded memory.

        Args:
            x_new: Locations, of shape `(m, d)` or `(m,)`; a table with the fit's columns; or an
                xarray grid with its coordinates, such as `grid` gives.
            new_covariates: Their covariates, if the fit has any.
            include_noise: Describe a new observation; if false, the field, rate or probability.
            new_known_noise: Variances of the new observations' known errors; none by default.
            new_exposure: For counts, that of the new observations; by default 1.
            new_trials: For the binomial, those of the new observations; by default 1.
            given: `(x, y)`, then any `covariates` and `known_noise`, of another realisation of the
                same process, to condition on in place of the fitted data.
            num_draws: How many posterior draws to average over. Time is proportional to it.
                By default a few, chosen to predict as 256 do.
            progress: Show a bar if the prediction takes more than a few seconds.

        For replicated fields, the result has shape `(replicates, m)`. It is in the units of
        y, under any transform or likelihood.
        """
        check_count("num_draws", 1 if num_draws is None else num_draws)
        measures = {"known_noise": new_known_noise, "exposure": new_exposure, "trials": new_trials}
        x, columns = self._targets(x_new, new_covariates, include_noise, **measures)
        model = self._model(None if given is None else self._data.like(*given))
        draws = self._usual_draws if num_draws is None else spaced(self.draws, num_draws)
        model = model.padded() if self._specification.solver == "dense" else model
        with progress_bar("Predicting", progress, delay=4.0) as bar:
            return predictive.predict(model, draws, x, columns, include_noise, bar)

    def simulate(
        self,
        x_new: Given,
        new_covariates: Given = None,
        *,
        include_noise: bool = True,
        new_exposure: Given = None,
        new_trials: Given = None,
        num_draws: int = 1,
        seed: int = 0,
        progress: bool = True,
    ) -> np.ndarray:
        """Joint draws from the posterior predictive distribution, of shape `(num_draws, m)`.

        The arguments are those of `predict`. The draws are exact up to 4,000 data and targets
        together, and beyond that use `Vecchia` with 30 neighbours.
        """
        check_count("num_draws", num_draws)
        if self._data.y.ndim > 1:
            raise ValueError("simulate needs a fit of one field, not of replicates.")
        targets = self._targets(
            x_new, new_covariates, include_noise, exposure=new_exposure, trials=new_trials
        )
        rng = np.random.default_rng(seed)
        chosen = rng.permutation(len(self._usual_draws["variance"]))[:num_draws]
        given = self._model(), take(self._usual_draws, chosen), *targets
        with progress_bar("Simulating", progress, delay=4.0) as bar:
            return predictive.simulate(*given, include_noise, num_draws, rng, bar)

    def grid(self, spacing: Given = None, bounds: Given = None) -> xr.Dataset:
        """A regular grid for `predict` and `Prediction.to_xarray`, with the last coordinate first.

        `spacing` is a number, or one for each coordinate; `bounds` has the two ends of each. By
        default it covers the data, with about 10,000 nodes in the plane.
        """
        data = self._data
        axes = regular_axes(data.on_map(data.x), spacing, bounds)
        if data.lonlat:
            axes[1] = axes[1][np.abs(axes[1]) <= 90]
        axes = [as_datetimes(a) if k in data.date_axes else a for k, a in enumerate(axes)]
        return xr.Dataset(coords=dict(zip(data.coordinate_names[::-1], axes[::-1], strict=True)))

    def covariance(self, h: Given, *, direction: Given = None) -> np.ndarray:
        """The field's covariance at distances `h`, without noise: shape `(chain, draw, len(h))`.

        `direction` is a vector or, in the plane, an angle in radians. Without it, an anisotropic
        fit is described at the geometric mean of its ranges, as it is by `spectrum`. A
        nonstationary fit is described at a typical place.
        """
        h = np.atleast_1d(as_floats("h", h))
        check_positive("The distance h", h, allow_zero=True)
        if direction is None:
            return map_draws(curves.covariance, self.draws, self._model().padded(), h)
        if self._specification.local_knots:
            raise ValueError("A direction needs a stationary fit.")
        lags = (
            h[..., None] * as_unit_vector(direction, self._data.x.shape[1]) @ frame_of(self._data)
        )
        return map_draws(curves.covariance_at_lags, self.draws, self._model().padded(), lags)

    def spectrum(self, omega: Given) -> np.ndarray:
        """The field's variance per unit of log ω: shape `(chain, draw, len(omega))`.

        ω is in radians per unit of distance, so a cycle of length L is at 2π/L. The splines and the
        Matérn, exponential and squared exponential have one; others raise `NotImplementedError`.
        """
        omega = np.atleast_1d(as_floats("omega", omega))
        check_positive("omega", omega)
        return map_draws(curves.spectrum, self.draws, self._model().padded(), omega)

    def local_kernels(self, x: Given) -> tuple[np.ndarray, np.ndarray]:
        """For a nonstationary fit, the kernel matrices and the field's sd at locations `x`.

        Their shapes are `(chain, draw, m, d, d)` and `(chain, draw, m)`; see `Nonstationary`.
        """
        if not self._specification.local_knots:
            raise ValueError("This fit is stationary. Fit with nonstationary=True.")
        x = self._data.place(self._data.locations(x))
        return map_draws(curves.local_kernels, self.draws, self._model().padded(), x)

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
        return QuadratureWeights.of(
            map_draws(monte_carlo.log_ratio, self.draws, self._model().padded())
        )

    def summary(self) -> pd.DataFrame:
        """Mean, sd, central 95% interval and chain diagnostics of each parameter.

        The coefficients behind the spline and the anisotropy are left out; they are in `to_arviz`.
        """
        rows = {}
        for name, values in self.draws.items():
            if values.ndim == 2:
                rows[name] = values
            elif name.startswith(_LISTED):
                labels = self._design.names if name == "slope" else range(values.shape[-1])
                rows |= {f"{name}[{label}]": values[..., i] for i, label in enumerate(labels)}
        return summarise(dict(sorted(rows.items())), "r_hat" in self.diagnostics)

    def to_arviz(self) -> Any:
        """The fit as ArviZ's own type: `InferenceData` under 0.23, and `DataTree` under 1.x.

        Its log-likelihood holds each observation's exact leave-one-out term, so `arviz.loo` and
        `arviz.compare` are right although the observations are dependent. Likewise each
        posterior predictive draw is of one observation given the others, as `loo_pit` needs.
        """
        tree = self._tree(pointwise=True)
        each = self._cavities(flatten(self.draws))
        with jax.enable_x64(True):
            mean, shocks = (
                each.component_means,
                np.random.default_rng(0).normal(size=each.component_means.shape),
            )
            replicates = each.observation.measure(
                jax.random.key(0), mean + each.component_variances**0.5 * shocks
            )
        replicates = np.asarray(replicates)[..., self._data.observed].reshape(
            *shape_of(self.draws), -1
        )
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
        chains, draws = self.draws["variance"].shape
        return (
            f"Fit({self._specification}, observations={self._data.observed.sum()}, "
            f"chains={chains}, draws={draws}, converged={self.converged})"
        )

    def _problems(self) -> list[str]:
        return problems(self.diagnostics, shape_of(self.draws))

    @cached_property
    def _usual_draws(self) -> Records:
        if self._specification.solver != "dense":
            return spaced(self.draws, _LARGE_DRAWS)
        if len((model := self._model()).x) > MAX_FOR_DENSE:
            return spaced(self.draws, _DEAR_DRAWS)
        return representatives(model.padded(), self.draws, model.x, model.columns)

    def _targets(
        self, x_new: Given, covariates: Given, include_noise: bool, **measures: Given
    ) -> tuple[Locations, Columns]:
        """The locations as the model takes them, and what else it needs to know of them."""
        x_new, covariates = self._data.targets(x_new, covariates)
        columns = as_measures(len(x_new), "new_", **measures)
        check_columns(self._specification, list(columns), "new_")
        if columns and not include_noise:
            raise ValueError(
                f"new_{next(iter(columns))} is of a measurement, so it needs include_noise=True."
            )
        return self._data.place(x_new), {"terms": self._design(x_new, covariates), **columns}

    @property
    def _is_atom(self) -> np.ndarray:
        """Where a value's score is the log of a probability, and not of a density."""
        is_zero = (self._data.y == 0) & (self._specification.likelihood == "hurdle")
        is_censored = self._data.columns.get("censored", 0) > 0
        return self._model().prior.observation.is_discrete | is_zero | is_censored

    def _cavities(self, draws: Records) -> Prediction:
        """Each value's distribution given the others, with a component for each of these draws."""
        found = map_rows(predictive.cavities, (self._model().padded(),), draws)
        return take(found, np.s_[..., : len(self._data.x)])

    @property
    def _design(self) -> Design:
        return Design(self._data, self._specification.trend)

    def _model(self, given: Data | None = None) -> FieldModel:
        if given is not None:
            return FieldModel.of(self._specification, self._data, given)
        if self._own_model is None:
            self._own_model = FieldModel.of(self._specification, self._data)
        return self._own_model

    def _tree(self, pointwise: bool) -> Any:
        if pointwise and self._log_likelihood is None:
            terms = map_draws(predictive.leave_one_out, self.draws, self._model().padded())
            self._log_likelihood = terms[..., : len(self._data.x)]
        parts = self._specification, self._data, self._posterior
        return storage.to_tree(*parts, self._log_likelihood if pointwise else None)


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds only numbers and text; no code runs."""
    return Fit(*storage.read(path))
