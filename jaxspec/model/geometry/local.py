"""Range, direction and variance that change smoothly from place to place."""

import math

import equinox as eqx

from jaxspec.kernels.base import Kernel
from jaxspec.model.families import FAMILIES, SPLINES
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.parametric import max_dim
from jaxspec.model.problem import Problem
from jaxspec.priors.nonstationary import sample_nonstationary
from jaxspec.priors.surfaces import SurfaceBasis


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
