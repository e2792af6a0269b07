"""The unknown part of the mean: a polynomial in the coordinates, plus covariates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import equinox as eqx
import numpy as np

from jaxspec.arrays.types import Floats, Locations, Matrix, Points, Vector

# A column whose part outside the span of the others is this small a share of it is collinear.
COLLINEAR = 1e-9


class Polynomials(eqx.Module):
    """The monomials up to `degree` (none for −1), in coordinates scaled to [−1, 1]."""

    centre: Vector
    scale: Vector
    degree: int = eqx.field(static=True)

    def __call__(self, x: Points) -> Floats:
        """From `(..., d)` to `(..., terms)`, in NumPy or JAX as `x` is."""
        xp, unit = x.__array_namespace__(), (x - self.centre) / self.scale
        one = xp.ones_like(unit[..., :1])
        terms = [
            math.prod((unit[..., k, None] for k in axes), start=one)
            for degree in range(self.degree + 1)
            for axes in combinations_with_replacement(range(x.shape[-1]), degree)
        ]
        return xp.concat([one[..., :0], *terms], axis=-1)


@dataclass(frozen=True)
class Drift:
    """The functions whose coefficients are estimated, scaled so that units do not matter."""

    polynomials: Polynomials
    centre: Vector
    scale: Vector

    @classmethod
    def scaled_to(cls, x: Locations, covariates: Matrix, degree: int) -> "Drift":
        return cls(Polynomials(*_centre_and_scale(x), degree), *_centre_and_scale(covariates))

    @classmethod
    def of(
        cls, x: Locations, covariates: Matrix, degree: int, names: Sequence[str] = ()
    ) -> "Drift":
        """The drift of these data, which must determine it. `names` are for the message."""
        drift = cls.scaled_to(x, covariates, degree)
        design = drift(x, covariates)
        n, terms = design.shape
        if n < terms:
            raise ValueError(
                f"The mean has {terms} coefficients, but there are only {n} observation(s). "
                "Use fewer covariates, a lower trend or more data."
            )
        independent = np.abs(np.linalg.qr(design).R.diagonal())
        collinear = np.flatnonzero(independent <= COLLINEAR * np.linalg.norm(design, axis=0))
        if not len(collinear):
            return drift
        if (column := collinear[0] - terms + covariates.shape[1]) < 0:
            raise ValueError(
                f"The locations do not determine a trend of degree {degree}: they are "
                "collinear, or at too few sites. Lower the trend, or drop a redundant coordinate."
            )
        subject = f"Column {column} of covariates (counting from 0)"
        raise ValueError(
            f"{f'Covariate {names[column]!r}' if names else subject} is constant, or collinear "
            "with the trend and the columns before it. Leave it out: the mean has a constant."
        )

    def __call__(self, x: Locations, covariates: Matrix) -> Matrix:
        """The design matrix, of shape `(n, terms)`."""
        if covariates.shape[1] != len(self.centre):
            raise ValueError(
                f"covariates has {len(self.centre)} column(s), but new_covariates has "
                f"{covariates.shape[1]}. Give the same covariates at the new locations."
            )
        return np.hstack([self.polynomials(x), (covariates - self.centre) / self.scale])

    def unscaled(self, x: Locations, covariates: Matrix) -> Matrix:
        """The terms after the constant, in the data's units, with coordinates from their centre."""
        polynomials = Polynomials(self.polynomials.centre, 1.0, self.polynomials.degree)
        return np.hstack([polynomials(x)[:, 1:], covariates])


def _centre_and_scale(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = columns.min(0), columns.max(0)
    return (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
