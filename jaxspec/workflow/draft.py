"""A problem at its mode, and what is estimated from there: neighbours, wild values and lines."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Draw, PerSite
from jaxspec.inference.methods import search_for
from jaxspec.inference.sampler import piloted
from jaxspec.inference.search import Mode
from jaxspec.inference.target import Target
from jaxspec.ingredients import lines, outliers
from jaxspec.ingredients.local_variance import LocalVariance
from jaxspec.kernels.lines import Lines
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry import FixedCycles, axes_of, frame_of, metric_at
from jaxspec.model.problem import Problem
from jaxspec.model.specification import starting_metric
from jaxspec.posterior import curves
from jaxspec.posterior.replay import process_of
from jaxspec.process.measured import Measured
from jaxspec.runtime.batches import map_rows, take
from jaxspec.space.locations import diameter, median_spacing

_MAX_REFITS = 5
# Of the squared errors.
_DOMINANT = 0.25
_MOST_LINES = 8
# In diameters: enough slack that a frequency need not be exact.
_COHERENCE = 3.0
# The lag in space that sets the scale of time, in gaps between sites; and the limits on a step in
# time, in gaps, within which both neighbouring stations and neighbouring times are neighbours.
_LAG_IN_GAPS, _STEP_IN_GAPS = 2.0, (0.2, 4.0)
# A rounder ellipse than this has much the same neighbours as a circle.
_LEAST_RATIO = 1.5


@dataclass(frozen=True)
class Draft:
    """Most estimates are data to the model, so a move compiles nothing and is a short climb."""

    problem: Problem
    model: FieldModel
    mode: Mode
    bar: tqdm

    @classmethod
    def of(cls, problem: Problem, bar: tqdm, start: Draw | None = None) -> "Draft":
        if problem.spec.likelihood == "robust" and problem.estimates.outlier_noise is None:
            problem = problem.estimated(outlier_noise=np.zeros(len(problem.data.x)))
        model = FieldModel.of(problem)
        return cls(problem, model, _mode(problem, model, bar, start), bar)

    def moved(self, start: Draw | None = None, **found: Any) -> "Draft":
        """The search has this `start`, which by default is the mode so far."""
        return Draft.of(self.problem.estimated(**found), self.bar, start or self.mode.point)

    def noting(self, **found: Any) -> "Draft":
        """With estimates that the likelihood does not depend on."""
        return replace(self, problem=self.problem.estimated(**found))

    @property
    def draw(self) -> Draw:
        return self.mode.state.draw

    @cached_property
    def errors(self) -> PerSite:
        """For each row of the data: its standardised error, given the values at coarser scales."""
        exact = self.mode.likelihood.roughly(False)  # type: ignore[union-attr]
        return exact(self.mode.state.place.point[None]).errors.errors[0][self.problem.positions]

    @cached_property
    def local_variance(self) -> LocalVariance:
        return self.problem.estimated(innovations=np.abs(self.errors)).local_variance  # type: ignore[return-value]

    def with_metric(self) -> "Draft":
        metric = metric_of(self.problem, self.model, self.draw)
        return self if metric is None else self.moved(metric=metric)

    def with_outliers(self, refits: int = _MAX_REFITS) -> "Draft":
        """Find the wild values and then the mode, in turn, until the same ones are found."""
        draft = self
        for _ in range(refits):
            before: Any = draft.problem.estimates.outlier_noise
            extra = _outlier_noise(draft.problem, draft.model, draft.draw)
            if np.array_equal(before > 0, extra > 0) and np.allclose(before, extra, 0.5, 0):
                break
            # If they shaped the last mode, the next starts afresh.
            squares = draft.errors**2
            is_near = squares[(extra > 0) & (before == 0)].sum() < _DOMINANT * squares.sum()
            start = draft.mode.point if is_near else None
            draft = Draft.of(draft.problem.estimated(outlier_noise=extra), draft.bar, start)
        return draft

    def with_lines(self) -> tuple["Draft", float]:
        """And the log odds of the strongest."""
        problem, plain, axes = self.problem, self.model, axes_of(self.problem.data)
        spec, modes = problem.spec, [self.mode]
        most = spec.lines if isinstance(spec.lines, int) else _MOST_LINES

        def model(found: list[lines.Line]) -> FieldModel:
            rows = np.zeros((max(most, _MOST_LINES), axes.shape[1] + 1))
            for row, line in zip(rows, found, strict=False):
                row[:] = *line.frequency, line.variance
            start = Lines(rows[:, :-1], rows[:, -1], np.float64(_COHERENCE * diameter(axes)))
            geometries = *plain.prior.geometries, FixedCycles(start, spec.has_time)
            return replace(plain, prior=replace(plain.prior, geometries=geometries))

        def refit(found: list[lines.Line]) -> lines.Refit:
            modes.append(mode := _mode(problem, model(found), self.bar, modes[-1].point))
            return mode.log_evidence, lambda others: measured(model(others), mode.state.draw)

        found, log_odds = lines.search(
            scan_of(problem), refit, most, is_tested=spec.lines == "auto"
        )
        if not found:
            return self, log_odds
        rows = tuple((*line.frequency.tolist(), line.variance) for line in found)
        return self.moved(modes[-1].point, found_lines=rows), log_odds


def _mode(problem: Problem, model: FieldModel, bar: tqdm, start: Draw | None) -> Mode:
    search, miniature = search_for(problem.spec.method, problem.spec.num_chains), model.miniature
    mode = search(
        Target.of(model), on_progress=bar.update, start=start, miniature=Target.of(miniature)
    )
    return piloted(mode) if start is None else mode


def measured(model: FieldModel, draw: Draw) -> Measured:
    return process_of(model, "y", draw).at(draw)


def _outlier_noise(problem: Problem, model: FieldModel, draw: Draw) -> PerSite:
    """For each row of the data, improved from the model's own."""
    start = model.columns["outlier_noise"]
    plain = eqx.tree_at(lambda m: m.columns["outlier_noise"], model, 0 * start)
    found = outliers.pursue(measured(plain, draw), start, problem.own[0])
    return found[problem.positions] * problem.data.observed


def scan_of(problem: Problem, **limit: float) -> lines.Scan:
    data = problem.data
    if (data.lonlat and data.time is None) or data.y.ndim > 1:
        raise ValueError(
            "Lines are sought in one field: in time, on a line or on projected coordinates."
        )
    first = 0 if data.time is None else data.sites.shape[1]
    return lines.Scan.of(axes_of(data), first=first, **limit)


def metric_of(
    problem: Problem, model: FieldModel, draw: Draw
) -> tuple[tuple[float, ...], ...] | None:
    """None if the one that the problem has will do."""
    data, spec = problem.data, problem.spec
    metric, dim = starting_metric(data), data.sites.shape[1]
    if spec.solver == "dense" and not spec.local_variance:
        return None
    if spec.anisotropic:
        metric[:dim, :dim] = metric_at(draw, data)
    if data.time is not None:
        metric[dim, dim] = _speed(problem, model, draw)
    if np.linalg.cond(np.linalg.solve(problem.metric, metric)) < _LEAST_RATIO:
        return None
    return tuple(map(tuple, metric.tolist()))


def _speed(problem: Problem, model: FieldModel, draw: Draw) -> float:
    """The distance over which the field changes as much as it does in a unit of time."""
    data = problem.data
    assert data.time is not None
    gap, step = median_spacing(data.sites), median_spacing(data.time[:, None])
    frame, dim = (
        frame_of(data) if problem.spec.anisotropic else np.eye(data.sites.shape[1]),
        data.sites.shape[1],
    )
    speeds = np.geomspace(*_STEP_IN_GAPS, 32) * gap / step
    lags = np.zeros((len(frame) + len(speeds), dim + 1))
    lags[: len(frame), :dim] = _LAG_IN_GAPS * gap * frame
    lags[len(frame) :, dim] = _LAG_IN_GAPS * gap / speeds
    shared = (
        process_of(model, "y", draw),
        None,
        curves.covariance_at_lags,
        (lags, data.points.shape[1]),
    )
    (found,) = map_rows(curves.of_kernel, shared, take(draw, None))
    return speeds[np.abs(found[len(frame) :] - found[: len(frame)].mean()).argmin()]
