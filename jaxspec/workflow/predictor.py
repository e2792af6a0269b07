"""From a fit's draws to the distribution of any of its variables, anywhere."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.data.targets import NewData
from jaxspec.inference import predictive
from jaxspec.inference.draws import flatten, map_draws, shape_of, spaced
from jaxspec.inference.representatives import representatives
from jaxspec.model.field_model import FieldModel
from jaxspec.model.mean import Design
from jaxspec.model.measurement import check_columns
from jaxspec.model.repeats import positions_of
from jaxspec.model.scaling import MAX_FOR_DENSE
from jaxspec.model.specification import Specification
from jaxspec.numerics.types import Floats, Indices, Locations, Records
from jaxspec.observations import Several
from jaxspec.observations.base import Columns
from jaxspec.observations.widened import Widened
from jaxspec.process.local_variance import LocalVariance
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import map_rows, stack, take
from jaxspec.workflow import roughness

# Large data leave little doubt about the parameters.
_LARGE_DRAWS = 4
# For a large dense matrix, choosing fewer would cost more than it saves.
_DEAR_DRAWS = 64


@dataclass
class Predictor:
    specification: Specification
    data: Data
    model: FieldModel
    draws: Records

    @cached_property
    def positions(self) -> Indices:
        return positions_of(self.specification, self.data)

    @cached_property
    def usual_draws(self) -> Records:
        if self.specification.solver != "dense":
            return spaced(self.draws, _LARGE_DRAWS)
        # Pilot locations lie around the sites, which says nothing of other variables.
        if len((model := self.model).x) > MAX_FOR_DENSE or self.data.secondary_names:
            return spaced(self.draws, _DEAR_DRAWS)
        return representatives(model.padded(), self.draws, model.x, model.columns)

    def predict(
        self, new: NewData, variable: int, include_noise: bool, draws: Records, bar: tqdm
    ) -> Prediction:
        points, columns = self._rows(new, variable, include_noise)
        model = self.model.padded() if self.specification.solver == "dense" else self.model
        found = _alone(
            predictive.predict(model, draws, points, columns, include_noise, bar), variable
        )
        return self._widened(found, points, variable)

    def simulate(
        self,
        new: NewData,
        variables: list[int],
        include_noise: bool,
        size: int,
        rng: np.random.Generator,
        bar: tqdm,
    ) -> Floats:
        """Joint draws of shape `(size, len(variables), m)`."""
        rows = [self._rows(new, k, include_noise) for k in variables]
        chosen = rng.permutation(len(self.usual_draws["variance"]))[:size]
        points, columns = stack(rows, np.concatenate)
        given = self.model, take(self.usual_draws, chosen), points, columns
        factors = None
        if self.specification.local_variance and 0 in variables:
            unit = Prediction.of(np.zeros(len(new.x)), np.ones(len(new.x)))
            local = self._widened(unit, rows[variables.index(0)][0], 0).observation
            assert isinstance(local, Widened)
            is_y = np.repeat(variables, len(new.x)) == 0

            def factors(rng: np.random.Generator, count: int) -> Floats:
                return np.where(is_y, np.tile(local.factors(rng, count), len(variables)), 1.0)

        found = predictive.simulate(*given, include_noise, size, rng, bar, factors)
        return found.reshape(size, len(variables), -1)

    def cavities(self, draws: Records) -> Prediction:
        """Each y's distribution given all else, with a component for each of these draws."""
        found = map_rows(predictive.cavities, (self.model.padded(),), draws)
        found = _alone(take(found, np.s_[..., self.positions]), 0)
        if not self.specification.local_variance:
            return found
        own = self._local.widen_at_sites(found).observation
        assert isinstance(own, Widened)
        rows = np.unique(self.positions, return_inverse=True)[1]
        by_row = take((own.log_factor, own.log_factor_sd), rows)
        return replace(found, observation=Widened(found.observation, *by_row))

    def leave_one_out(self) -> Floats:
        """log p(yᵢ | all else) at every draw."""
        if not self.specification.local_variance:
            terms = map_draws(predictive.leave_one_out, self.draws, self.model.padded())
            return terms[..., self.positions]
        each, y = self.cavities(flatten(self.draws)), self.model.y[self.positions]
        return each._each("log_predictive", y).reshape(*shape_of(self.draws), -1)

    def replicates(self) -> Floats:
        """At every draw, a draw of each y given all else."""
        each, rng = self.cavities(flatten(self.draws)), np.random.default_rng(0)
        observation, mean, variance = (
            each.observation,
            each.component_means,
            each.component_variances,
        )
        if isinstance(observation, Widened):
            variance, observation = (
                variance * observation.factors(rng, len(mean)),
                observation.inner,
            )
        with jax.enable_x64(True):
            f = mean + variance**0.5 * rng.normal(size=mean.shape)
            found = np.asarray(observation.measure(jax.random.key(0), f))
        return found.reshape(*shape_of(self.draws), *mean.shape[1:])

    @cached_property
    def _local(self) -> LocalVariance:
        return roughness.local_variance(self.specification, self.data)

    def _widened(self, prediction: Prediction, points: Locations, variable: int) -> Prediction:
        if variable or not self.specification.local_variance:
            return prediction
        return self._local.widen(
            prediction, roughness.measured(self.specification, self.data, points)
        )

    def _rows(self, new: NewData, variable: int, include_noise: bool) -> tuple[Locations, Columns]:
        """The locations as the model takes them, and what else it needs to know of them."""
        check_columns(self.specification, list(new.measures), "new_")
        if new.measures and not include_noise:
            name = next(iter(new.measures))
            raise ValueError(f"new_{name} is of a measurement, so it needs include_noise=True.")
        columns = {"terms": Design(self.data, self.specification.trend)(new.x, new.covariates)}
        if self.data.secondary_names:
            columns["variable"] = np.full(len(new.x), variable)
        return self.data.point(new.x, new.time, variable), columns | new.measures


def _alone(prediction: Prediction, variable: int) -> Prediction:
    if not isinstance(prediction.observation, Several):
        return prediction
    return replace(prediction, observation=prediction.observation.kinds[variable])
