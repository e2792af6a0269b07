"""How `fit`'s kernel depends on place, direction and time, and what cycles it has."""

import abc
import math
from itertools import product

import equinox as eqx
import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from jaxspec.arrays.types import Draw, Locations, Matrix, Records, Scalar
from jaxspec.data.table import Data
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.coordinates import SpaceTime
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.kernels.spectral import SpectralKernel
from jaxspec.model.families import FAMILIES, SPLINES, max_dim
from jaxspec.model.measurement import choose_observation
from jaxspec.model.problem import Problem
from jaxspec.numerics.symmetric import traceless_basis
from jaxspec.priors.anisotropy import (
    PRIOR_SCALES,
    as_matrices,
    sample_anisotropy,
    sample_directional,
    sample_stretch,
)
from jaxspec.priors.nonstationary import SurfaceBasis, sample_nonstationary
from jaxspec.priors.terms import sample_lines, sample_space_time
from jaxspec.space.locations import diameter, median_spacing
from jaxspec.space.sphere import EARTH_RADIUS, east_and_north

BANDS = "coarse", "middle", "fine"
_NEAREST_TO_EDGE = 0.5


class Geometry(eqx.Module):
    """A prior over ways to shape a kernel. Those that a model has apply one after another."""

    @classmethod
    @abc.abstractmethod
    def of(cls, problem: Problem) -> "Geometry":
        """Scale the prior to the locations, or say why they cannot have this geometry."""

    @abc.abstractmethod
    def sample(self, kernel: Kernel) -> Kernel:
        """Declare the deformation's parameters as NumPyro sites, and apply it."""

    def derive(self, draws: Records) -> Records:
        """Quantities for people to read, which need not converge as sites must."""
        return {}


class Local(Geometry):
    basis: SurfaceBasis
    on_sphere: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> Geometry:
        spec, data = problem.spec, problem.data
        x = data.sites
        dim = x.shape[1]
        allowed = [name for name in FAMILIES if name in SPLINES or max_dim(name, dim) == math.inf]
        if spec.kernel not in allowed:
            raise ValueError(
                "A nonstationary fit needs a kernel that is valid in every dimension, and "
                f"{spec.kernel!r} is not. Use one of {', '.join(allowed)}."
            )
        if dim > 3:
            raise ValueError(f"A nonstationary fit takes up to three coordinates, but x has {dim}.")
        return cls(SurfaceBasis(x, x[list(spec.local_knots)]), data.lonlat)

    def sample(self, kernel: Kernel) -> Kernel:
        return sample_nonstationary("local", kernel, self.basis, on_sphere=self.on_sphere)


class Stretch(Geometry):
    """One ellipse or, `by_scale`, one for each band. They lie along the rows of `frame`."""

    frame: Matrix
    by_scale: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> Geometry:
        spec, data = problem.spec, problem.data
        x, by_scale = data.x, spec.anisotropic == "spectral"
        if by_scale and (spec.kernel != "spline" or spec.nonstationary):
            raise ValueError("anisotropic='spectral' needs kernel='spline', and a stationary fit.")
        if data.lonlat and spec.nonstationary:
            raise ValueError(
                "On a sphere, nonstationary finds directions itself. Leave anisotropic out."
            )
        if x.shape[1] not in PRIOR_SCALES:
            raise ValueError(f"Anisotropy needs two or three coordinates, but x has {x.shape[1]}.")
        if np.linalg.matrix_rank(x - x[0], rtol=1e-9) < x.shape[1]:
            raise ValueError(
                "The locations lie on one line or plane, so they say nothing of the range across "
                "it. Drop a redundant coordinate, or fit without anisotropy."
            )
        return cls(frame_of(data), by_scale)

    def sample(self, kernel: Kernel) -> Kernel:
        if self.by_scale:
            assert isinstance(kernel, SpectralKernel)
            return sample_directional("anisotropy", kernel, frame=self.frame)
        if not isinstance(kernel, Nonstationary):
            return sample_anisotropy("anisotropy", kernel, frame=self.frame)
        # Its local matrices vary about this one.
        log_stretch = as_matrices(sample_stretch("anisotropy", len(self.frame)), self.frame)
        return eqx.tree_at(lambda local: local.matrices.stretch, kernel, log_stretch)

    def derive(self, draws: Records) -> Records:
        found = angle_and_ratio(draws["anisotropy"], len(self.frame))
        if self.by_scale:
            for band, stretch in zip(BANDS, np.moveaxis(by_band(draws), -2, 0), strict=True):
                found |= {
                    f"{k}_{band}": v for k, v in angle_and_ratio(stretch, len(self.frame)).items()
                }
        return found


def by_band(draws: Records) -> np.ndarray:
    """Each band's S in the orthonormal basis, with the bands on the last axis but one."""
    common = draws["anisotropy"][..., None, :]
    departures = draws.get("anisotropy_coefficients", np.zeros(common.shape))
    return common + departures.reshape(*common.shape[:-2], -1, common.shape[-1])


def frame_of(data: Data) -> Matrix:
    """The coordinates' axes or, on the sphere, east and north at the middle of the data."""
    if not data.lonlat:
        return np.eye(data.x.shape[1])
    middle = data.sites.mean(0)
    if (data.sites @ middle).min() < _NEAREST_TO_EDGE * EARTH_RADIUS * np.linalg.norm(middle):
        raise ValueError(
            "No direction is the same all over a sphere, so anisotropic with lonlat needs data "
            "within 60° of their middle. Use nonstationary, which estimates local directions."
        )
    return np.array(east_and_north(middle / np.linalg.norm(middle) * EARTH_RADIUS))


def metric_at(draw: Draw, data: Data) -> Matrix:
    """The matrix that makes the finest scale isotropic, which is what near neighbours see."""
    frame = frame_of(data)
    return linalg.expm(
        -frame.T @ np.tensordot(by_band(draw)[-1], traceless_basis(len(frame)), 1) @ frame
    )


def angle_and_ratio(anisotropy: np.ndarray, dim: int) -> dict[str, np.ndarray]:
    """The arguments of `Anisotropic` at each draw, with the longest range on the main axis.

    An axis has two ends. Each draw takes those nearest the mean's, so that angles do not jump.
    """
    log_ranges, axes = _principal(anisotropy, dim)
    axes = _aligned(axes, mean_axes(anisotropy, dim))
    ratio = np.exp(log_ranges[..., 1:] - log_ranges[..., :1])
    if dim == 2:
        return {"angle": np.arctan2(axes[..., 1, 0], axes[..., 0, 0]), "ratio": ratio[..., 0]}
    angle = Rotation.from_matrix(axes.reshape(-1, 3, 3)).as_euler("zyx")
    return {"angle": angle.reshape(*ratio.shape[:-1], 3), "ratio": ratio}


def mean_axes(anisotropy: np.ndarray, dim: int) -> np.ndarray:
    """The principal axes of the draws' mean, as columns, from the longest range to the shortest."""
    mean = anisotropy.reshape(-1, anisotropy.shape[-1]).mean(0)
    return _aligned(_principal(mean, dim)[1], np.eye(dim))


def _principal(anisotropy: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    log_ranges, axes = np.linalg.eigh(np.tensordot(anisotropy, traceless_basis(dim), 1))
    return log_ranges[..., ::-1], axes[..., ::-1]


def _aligned(axes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The rotation nearest to `reference` among those that reversing columns of `axes` gives."""
    signs = np.array(list(product([1, -1], repeat=len(reference))))
    is_rotation = np.linalg.det(axes)[..., None] * signs.prod(1) > 0
    agreement = np.where(is_rotation, (axes * reference).sum(-2) @ signs.T, -np.inf)
    return axes * signs[agreement.argmax(-1)][..., None, :]


def resolved_by(x: Locations) -> tuple[Scalar, Scalar]:
    return np.float64(median_spacing(x)), np.float64(diameter(x))


class Time(Geometry):
    variance: Scalar
    distances: tuple[Scalar, Scalar]
    durations: tuple[Scalar, Scalar]

    @classmethod
    def of(cls, problem: Problem) -> Geometry:
        spec, data = problem.spec, problem.data
        assert data.time is not None
        rough = choose_observation(spec, data)[1]
        return cls(rough.var(), resolved_by(data.sites), resolved_by(data.time[:, None]))

    def sample(self, kernel: Kernel) -> Kernel:
        return sample_space_time("time", kernel, self.variance, self.distances, self.durations)


def axes_of(data: Data) -> Locations:
    """What lines run along: time if there is one, and otherwise space."""
    return data.x if data.time is None else data.time[:, None]


class Cycles(Geometry):
    """Lines that are sampled near `start`, whose coherence is the diameter of their axes."""

    start: Lines
    in_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> Geometry:
        spec, data = problem.spec, problem.data
        rows, extent = np.array(problem.estimates.found_lines), np.float64(diameter(axes_of(data)))
        return cls(Lines(rows[:, :-1], rows[:, -1], extent), spec.has_time)

    def sample(self, kernel: Kernel) -> Kernel:
        return kernel + (SpaceTime(1.0, self._lines()) if self.in_time else self._lines())

    def _lines(self) -> Lines:
        start = self.start
        return sample_lines("line", start.frequencies, start.variances, start.coherence)

    def derive(self, draws: Records) -> Records:
        k, variances = draws["line_frequency"], draws["line_variance"]
        total = draws["variance"] + draws["noise"] + variances.sum(-1)
        found = {
            "period": 2 * np.pi / np.linalg.norm(k, axis=-1),
            "line_share": variances / total[..., None],
        }
        return found | (
            {"line_angle": np.arctan2(k[..., 1], k[..., 0])} if k.shape[-1] == 2 else {}
        )


class FixedCycles(Cycles):
    """Exactly `start`. With a fixed number of lines, a search compiles one model."""

    def _lines(self) -> Lines:
        return self.start
