"""The interface between an isotropic kernel and the space that it acts in."""

import abc

import equinox as eqx

from jaxspec.arrays.types import Records
from jaxspec.kernels.base import Kernel
from jaxspec.model.problem import Problem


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
