"""A fit's local variance: its innovations at a few draws, and what they say of any place."""

import numpy as np

from jaxspec.data.table import Data
from jaxspec.model.field_model import FieldModel
from jaxspec.model.repeats import positions_of
from jaxspec.model.scaling import starting_metric
from jaxspec.model.specification import Specification
from jaxspec.numerics.types import Draw, Locations, Matrix, PerSite, Records
from jaxspec.process.local_variance import LocalVariance, Weighting, innovations
from jaxspec.runtime.batches import map_rows
from jaxspec.solvers.base import Solver
from jaxspec.solvers.vecchia import Vecchia


def _metric(spec: Specification, data: Data) -> Matrix | None:
    return starting_metric(data) if spec.metric is None else np.array(spec.metric)


def measured(spec: Specification, data: Data, points: Locations) -> Locations:
    """Points as their neighbours are found."""
    return points if (metric := _metric(spec, data)) is None else points @ metric


def _innovations(model: FieldModel, solver: Solver, draw: Draw) -> PerSite:
    return innovations(*model.process(draw).given(model.y), solver)


def innovations_at(spec: Specification, data: Data, model: FieldModel, draws: Records) -> PerSite:
    """For each row of the data, their root mean square over the draws of a padded model."""
    solver = Vecchia(data.points, metric=_metric(spec, data)).pooled().padded(model.x)
    found = map_rows(_innovations, (model, solver), draws, batch=1)
    return np.sqrt(np.square(found).mean(0))[positions_of(spec, data)]


def local_variance(spec: Specification, data: Data) -> LocalVariance:
    """That of y, from data that have their innovations."""
    assert data.innovations is not None
    entries, rows = np.unique(positions_of(spec, data)[data.observed], return_index=True)
    points, sizes = data.points[entries], data.innovations[data.observed][rows]
    weighting = Weighting(*spec.weighting) if spec.weighting else None
    return LocalVariance(measured(spec, data, points), sizes, weighting)
