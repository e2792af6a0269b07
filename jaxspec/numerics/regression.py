"""Generalised least squares, on values and a design that a factor of Σ has whitened."""

from typing import NamedTuple

from jaxtyping import Float

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import AnyArray, AtTargets, Values


class Regression(NamedTuple):
    """β = (F′Σ⁻¹F)⁻¹F′Σ⁻¹y for each row y, and a triangular R with R′R = (F′Σ⁻¹F)⁻¹."""

    coefficients: Float[AnyArray, "... p"]
    root: Float[AnyArray, "p p"]

    @classmethod
    def of(cls, design: Float[AnyArray, "p n"], values: Values) -> "Regression":
        """From L⁻¹F, with a row for each term, and L⁻¹y."""
        xp = array_module(design, values)
        basis, triangle = xp.linalg.qr(design.T)
        root = xp.linalg.inv(triangle).T
        return cls(values @ basis @ root, root)

    def correction(self, excess: Float[AnyArray, "p m"]) -> tuple[AtTargets, AtTargets]:
        """What estimating β adds to the mean and the variance of simple kriging.

        They are u′β and u′(F′Σ⁻¹F)⁻¹u, where the `excess` u is the design at a target less the
        simple kriging of F there.
        """
        return self.coefficients @ excess, ((self.root @ excess) ** 2).sum(0)
