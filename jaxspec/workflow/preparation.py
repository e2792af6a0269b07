"""What is estimated beside the parameters: neighbours, wild values, lines and local variance."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Draw, PerSite, Records
from jaxspec.inference.swapping import sketched
from jaxspec.inference.whitening.peak import Peak
from jaxspec.ingredients import lines, local_variance, outliers
from jaxspec.kernels.lines import Lines
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.cycles import FixedCycles, axes_of
from jaxspec.model.geometry.stretch import frame_of, metric_at
from jaxspec.model.mean import LinearMean
from jaxspec.model.problem import Problem
from jaxspec.model.scaling import starting_metric
from jaxspec.posterior import curves
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import map_rows, take
from jaxspec.solvers.vecchia import Vecchia
from jaxspec.space.locations import diameter, median_spacing

# Two or three numbers need no spline, and no more neighbours than this, to be found.
_PILOT_NEIGHBORS = 10
# The lag in space that sets the scale of time, in gaps between sites; and the limits on a step in
# time, in gaps, within which both neighbouring stations and neighbouring times are neighbours.
_LAG_IN_GAPS, _STEP_IN_GAPS = 2.0, (0.2, 4.0)
_MAX_REFITS = 5
_MOST_LINES = 8
# In diameters: enough slack that a frequency need not be exact.
_COHERENCE = 3.0


def estimated(problem: Problem, **found: object) -> Problem:
    return replace(problem, estimates=problem.estimates._replace(**found))  # type: ignore[arg-type]


def prepared(problem: Problem, bar: tqdm) -> Problem:
    spec = problem.spec
    is_known = spec.solver == "dense" or problem.estimates.metric is not None
    if (spec.anisotropic or spec.has_time) and not is_known:
        pilot = replace(spec, kernel="matern", anisotropic=bool(spec.anisotropic))
        pilot = replace(pilot, num_neighbors=min(spec.num_neighbors, _PILOT_NEIGHBORS))
        model = FieldModel.of(replace(problem, spec=pilot))
        problem = with_metric(problem, model, Peak.of(sketched(model), bar).draw)
    if spec.likelihood == "robust":
        problem = _with_outliers(problem, bar)
    return _with_lines(problem, bar) if spec.lines else problem


def with_metric(problem: Problem, model: FieldModel, draw: Draw) -> Problem:
    """The matrix under which the field is isotropic, in time too, by a draw of a cheap model."""
    data = problem.data
    metric, dim = starting_metric(data), data.sites.shape[1]
    if problem.spec.anisotropic:
        metric[:dim, :dim] = metric_at(draw, data)
    if data.time is not None:
        metric[dim, dim] = _speed(problem, model, draw)
    return estimated(problem, metric=tuple(map(tuple, metric.tolist())))


def _speed(problem: Problem, model: FieldModel, draw: Draw) -> float:
    """The distance over which the field changes as much as it does in a unit of time."""
    data = problem.data
    assert data.time is not None
    gap, step = median_spacing(data.sites), median_spacing(data.time[:, None])
    frame, dim = frame_of(data), data.sites.shape[1]
    speeds = np.geomspace(*_STEP_IN_GAPS, 32) * gap / step
    lags = np.zeros((len(frame) + len(speeds), dim + 1))
    lags[: len(frame), :dim] = _LAG_IN_GAPS * gap * frame
    lags[len(frame) :, dim] = _LAG_IN_GAPS * gap / speeds
    shared = Site(model, "y"), curves.covariance_at_lags, (lags, model.x.shape[1])
    (found,) = map_rows(curves.of_kernel, shared, take(draw, None))
    return speeds[np.abs(found[len(frame) :] - found[: len(frame)].mean()).argmin()]


def tell_of_dominant_values(problem: Problem) -> None:
    spec, own = problem.spec, problem.data.alone(0)
    if spec.likelihood == "gaussian" and spec.transform != "auto" and own.y.ndim == 1:
        residuals = LinearMean.of(own.response(spec.log), problem.design(own.x, own.covariates))[1]
        points, rows = problem.data.points[: len(own.y)], np.flatnonzero(problem.data.observed)
        outliers.tell_of_dominant(points @ problem.metric, residuals, own.value_name, rows)


def _with_outliers(problem: Problem, bar: tqdm) -> Problem:
    """Find the mode and then the wild values, in turn, until the same ones are found."""
    before = extra = np.zeros(len(problem.data.x))
    peak = None
    for _ in range(_MAX_REFITS):
        model = FieldModel.of(estimated(problem, outlier_noise=extra))
        # Once wild values no longer shaped the last mode, a climb from it is enough.
        peak = Peak.of(model, bar, peak if before.any() else None)
        before, extra = extra, outlier_noise_at(problem, model, peak.draw)
        if np.array_equal(before > 0, extra > 0) and np.allclose(before, extra, 0.5, 0):
            break
    return estimated(problem, outlier_noise=extra)


def outlier_noise_at(problem: Problem, model: FieldModel, draw: Draw) -> PerSite:
    """For each row of the data, improved from the model's own."""
    start = model.columns["outlier_noise"]
    plain = eqx.tree_at(lambda m: m.columns["outlier_noise"], model, 0 * start)
    found = outliers.pursue(*Site(plain, "y").at(draw), start, problem.own[0])
    return found[problem.positions] * problem.data.observed


def scan_of(problem: Problem, **limit: float) -> lines.Scan:
    data = problem.data
    if (data.lonlat and data.time is None) or data.y.ndim > 1:
        raise ValueError(
            "Lines are sought in one field: in time, on a line or on projected coordinates."
        )
    return lines.Scan.of(
        axes_of(data), first=0 if data.time is None else data.sites.shape[1], **limit
    )


def _with_lines(problem: Problem, bar: tqdm) -> Problem:
    spec, plain, axes = problem.spec, FieldModel.of(problem), axes_of(problem.data)
    most = spec.lines if isinstance(spec.lines, int) else _MOST_LINES
    peaks: list[Peak] = []

    def model(found: list[lines.Line]) -> FieldModel:
        rows = np.zeros((max(most, _MOST_LINES), axes.shape[1] + 1))
        for row, line in zip(rows, found, strict=False):
            row[:] = *line.frequency, line.variance
        start = Lines(rows[:, :-1], rows[:, -1], np.float64(_COHERENCE * diameter(axes)))
        geometries = *plain.prior.geometries, FixedCycles(start, spec.has_time)
        return replace(plain, prior=replace(plain.prior, geometries=geometries))

    def refit(found: list[lines.Line]) -> lines.Refit:
        peaks.append(peak := Peak.of(model(found), bar, peaks[-1] if peaks else None))
        return peak.log_density, lambda others: Site(model(others), "y").at(peak.draw)

    found = lines.search(scan_of(problem), refit, most, is_tested=spec.lines == "auto")
    return estimated(problem, found_lines=tuple((*k.frequency.tolist(), k.variance) for k in found))


def with_local_variance(problem: Problem, model: FieldModel, draws: Records) -> Problem:
    solver = Vecchia(problem.data.points, metric=problem.metric).pooled().padded(model.x)
    site, count = Site(model, "y"), len(draws["variance"])
    errors = [local_variance.errors_of(*site.at(take(draws, k)), solver) for k in range(count)]
    sizes = np.sqrt(np.square(errors).mean(0))[problem.positions]
    local = estimated(problem, innovations=sizes, weighting=()).local_variance
    assert local is not None
    return estimated(problem, innovations=sizes, weighting=tuple(local.weighting))
