"""A posterior in plain words: the size and the reach of each term, and the shape of each spline."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxspec.arrays.types import Draw, Floats, Locations, Matrix, Records, Vector
from jaxspec.inference.sites import parts_of
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.batch import for_each, map_stack
from jaxspec.kernels.coordinates import Scaled
from jaxspec.kernels.parametric import Periodic
from jaxspec.kernels.spectral import SpectrumKernel
from jaxspec.kernels.tables import kind_of, summands, takes_degrees, takes_distances
from jaxspec.posterior import curves
from jaxspec.posterior.replay import Replay
from jaxspec.priors.field import Waves
from jaxspec.runtime.batches import take
from jaxspec.solvers.features import columns_of

# The correlation at the practical range.
_FADED = 0.05
# Where it is looked for, as shares of the extent of the data.
_DISTANCES = np.geomspace(1e-5, 1e2, 480)
_KM_A_DEGREE = 111.2
_MOST_ROWS, _FREQUENCIES, _BENDS = 2000, 48, 96
# A departure counts if this share of the draws agree on its sign, and it reaches this factor.
_AGREEMENT, _LEAST_FACTOR = 0.975, 1.25


class Curves(NamedTuple):
    """At one draw. A key is a term's position, and then the positions of some columns."""

    variances: dict[tuple[int, ...], Floats]
    # Distances, and the covariance at them.
    covariances: dict[tuple[int, ...], Floats]
    # For a spline: log ω, and the log of its spectral density.
    spectra: dict[tuple[int, ...], Floats]


def _term_names(kernel: Kernel) -> list[str]:
    return list(dict.fromkeys(name for name, _ in summands(kernel)))


def _distances(x: Locations, columns: Sequence[int], in_degrees: bool) -> Vector:
    extent = np.linalg.norm(np.ptp(x[:, list(columns)], axis=0)) or 1.0
    return np.r_[0.0, _DISTANCES * extent * (_KM_A_DEGREE if in_degrees else 1.0)]


def _of_kernel(kernel: Kernel, x: Locations) -> Curves:
    result, names = Curves({}, {}, {}), _term_names(kernel)
    for name, factors in summands(kernel):
        term, at_rows = names.index(name), [each.diagonal(x) for each in factors]
        variance = jnp.mean(math.prod(at_rows))
        result.variances[term,] = result.variances.get((term,), 0.0) + variance
        along: dict[tuple[int, ...], Any] = {}
        for factor in factors:
            # A cycle never fades, and rescaled columns have no unit in common.
            if (
                not takes_distances(factor)
                or kind_of(factor) is Periodic
                or parts_of(factor, Scaled)
            ):
                continue
            key = term, *columns_of(factor, x.shape[1])
            # Some kernels are not a function of distance alone.
            with suppress(TypeError):
                h = _distances(x, key[1:], takes_degrees(factor))
                own = curves.covariance(factor, jnp.asarray(h))
                along[key] = h, along.get(key, (h, 1.0))[1] * own / own[0]
            for spline in parts_of(factor, SpectrumKernel)[:1]:
                dim = len(key) - 1 if spline.dim == math.inf else spline.dim
                ends = spline.spectrum.basis.lower, spline.spectrum.basis.upper
                log_omega = jnp.linspace(*ends, _FREQUENCIES)
                power = jnp.log(spline.power(jnp.exp(log_omega), dim))
                result.spectra[key] = jnp.stack([log_omega, power - dim * log_omega])
        for key, (h, correlation) in along.items():
            before = result.covariances.get(key, jnp.zeros((2, 1)))[1]
            result.covariances[key] = jnp.stack([h, before + variance * correlation])
    return result


def _curves(site: Replay, x: Locations, draw: Draw) -> tuple[Curves, Floats]:
    """And the average noise."""
    if isinstance(own := site(draw), Waves):
        return for_each(own.kernel, lambda kernel: _of_kernel(kernel, x)), jnp.zeros(())
    field = own.field
    result = map_stack(lambda kernel: _of_kernel(kernel, x), field.batch_rank, field.kernel)
    return result, jnp.atleast_1d(field.noise).mean(-1)


def describe(
    site: Replay, draws: Records, x: Locations, names: Sequence[Any], level: float
) -> tuple[pd.DataFrame, list[str]]:
    """Each term's sd and ranges, and a sentence on each spline. `names` are the columns of x."""
    x, outline = x[:: -(-len(x) // _MOST_ROWS)], site.outline
    kernel = outline.kernel if isinstance(outline, Waves) else outline.field.kernel
    terms = [name or "field" for name in _term_names(kernel)]
    result, noise = Replay.of(lambda draw: _curves(site, x, draw), take(draws, 0)).over(draws)
    rows, spectra = {}, {}
    for key, values in sorted((result.variances | result.covariances).items()):
        what = "range" if key[1:] else "sd"
        if key[1:] and (isinstance(names[0], str) or len(key) <= len(names)):
            what += f" in {', '.join(str(names[k]) for k in key[1:])}"
        for member, own in _members(_practical_range(values) if key[1:] else values**0.5, 0):
            rows[terms[key[0]] + member, what] = own
    rows |= {("noise" + member, "sd"): own**0.5 for member, own in _members(noise, 0) if own.any()}
    for key, values in result.spectra.items():
        for member, own in _members(values, 2):
            spectra.setdefault(departure(own[0, 0], own[:, 1]), []).append(terms[key[0]] + member)
    chances = [0.5, (1 - level) / 2, (1 + level) / 2]
    table = pd.DataFrame(
        [np.quantile(values, chances, method="nearest") for values in rows.values()],
        pd.MultiIndex.from_tuples(rows),
        ["median", "lower", "upper"],
    )
    return table, [f"In {' and '.join(own)}, {words}" for words, own in spectra.items()]


def _members(values: Floats, rank: int) -> Iterator[tuple[str, Floats]]:
    """For each of a plate's: its index in words, and its draws, each of which has this `rank`."""
    for index in np.ndindex(values.shape[1 : values.ndim - rank]):
        yield str(list(index)) if index else "", values[:, *index]


def _practical_range(curve: Floats) -> Floats:
    """Where a covariance first falls to `_FADED` of the variance."""
    h, excess = curve[..., 0, :], curve[..., 1, :] - _FADED * curve[..., 1, :1]
    pair = np.maximum((excess <= 0).argmax(-1), 1)[..., None] - [1, 0]
    (near, far), (above, below) = (
        np.moveaxis(np.take_along_axis(v, pair, -1), -1, 0) for v in (h, excess)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(below <= 0, near + (far - near) * above / (above - below), np.inf)


def departure(log_omega: Vector, log_density: Matrix) -> str:
    """How draws of a spectral density differ from the Matérns that are nearest to them.

    A Matérn's is a − b log(κ² + ω²), which for each κ is a regression. Frequencies count for as
    much as the draws agree on them.
    """
    spread = np.hypot((log_density - log_density.mean(1)[:, None]).std(0), 0.1)
    typical = np.zeros(len(log_omega))
    bends = np.linspace(log_omega[0] - 3, log_omega[-1] + 3, _BENDS)[:, None]
    shapes = np.logaddexp(2 * bends, 2 * log_omega)
    # A peak is weighted down in turn, so that it does not bend the Matérn away from the rest.
    for _ in range(4):
        weights = 1 / np.hypot(spread, typical)
        design = np.linalg.qr(np.stack([weights + 0 * shapes, weights * shapes], -1)).Q
        explained = (values := log_density * weights) @ design
        best = design[np.square(explained).sum(-1).argmax(0)]
        misses = (values - np.einsum("si,sik,sjk->sj", values, best, best)) / weights
        typical = np.median(misses, 0)
    is_clear = (np.sign(misses) == np.sign(typical)).mean(0) >= _AGREEMENT
    lengths, parts = 2 * np.pi / np.exp(log_omega), []
    for sign, run in groupby(range(len(lengths)), (is_clear * np.sign(typical)).__getitem__):
        rows = list(run)
        if (
            sign
            and len(rows) > 1
            and (factor := np.exp(np.abs(typical[rows]).max())) >= _LEAST_FACTOR
        ):
            parts.append(
                f"{'more' if sign > 0 else 'less'} variance at wavelengths from "
                f"{_figures(lengths[rows[-1]])} to {_figures(lengths[rows[0]])}, "
                f"by a factor of up to {factor:.3g}"
            )
    if parts:
        return (
            f"the data depart from a Matérn. Beside the nearest one, they have {'; '.join(parts)}."
        )
    return (
        f"the data show no clear departure from a Matérn at wavelengths from "
        f"{_figures(lengths[-1])} to {_figures(lengths[0])}."
    )


def explanation(
    sites: dict[str, tuple[pd.DataFrame, list[str]]], level: float, problems: list[str]
) -> str:
    parts = []
    for name, (table, sentences) in sites.items():
        parts += [f"The terms of {name}:\n{table.to_string(float_format=_figures)}"]
        parts += [textwrap.fill(each, 96) for each in sentences]
    notes = (
        f"Intervals are central, of {level:.0%}. An sd is that of a term's prior at a typical row, "
        "on the scale of the Gaussian field. A range is where the correlation falls to "
        f"{_FADED}. Ranges and wavelengths are in the units of their columns, or km on the sphere."
    )
    verdict = " ".join(problems) or "The diagnostics are in order."
    return "\n\n".join(
        [*parts, *[textwrap.fill(notes, 96)] * bool(sites), textwrap.fill(verdict, 96)]
    )


def _figures(value: float) -> str:
    return (
        np.format_float_positional(value, 3, fractional=False, trim="-")
        if 1e-3 < value < 1e7
        else f"{value:.3g}"
    )
