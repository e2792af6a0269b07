"""Sharp spectral lines: cycles in a series, and stripes in the plane."""

from typing import Annotated, Any

import jax.numpy as jnp
from jaxtyping import Float

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import AnyArray, Floats, Given, Points
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.coordinates import check_exact_dim
from jaxspec.kernels.domains import Distance, Domain
from jaxspec.kernels.parametric import Matern


class Lines(Kernel):
    """C(h) = Σ_j variances_j cos(k_j · h) × a Matérn-3/2 correlation of range `coherence`.

    Each line is that Matérn's spectrum, moved to ±k_j. Add it to a kernel for the rest.

    Args:
        frequencies: The k_j, in radians per unit of distance: shape `(lines, d)`, or `(lines,)`
            for a series. The period is 2π/|k_j|.
        variances: Shape `(lines,)`.
        coherence: The distance over which a cycle keeps its amplitude and phase.

    >>> yearly = Lines([2 * jnp.pi], [1.0], coherence=50.0)
    >>> [round(float(c), 2) for c in yearly([0.0], [0.5, 10.0])[0]]
    [-1.0, 0.95]
    """

    is_stationary = True
    frequencies: Float[AnyArray, "lines d"]
    variances: Annotated[Any, Domain(closed=(True, False), unit="variance", scalar=False)]
    coherence: Distance

    def __init__(self, frequencies: Given, variances: Given, coherence: Given) -> None:
        frequencies = as_floats("frequencies", frequencies)
        self.variances = as_floats("variances", variances)
        if frequencies.ndim not in (1, 2) or frequencies.shape[:1] != self.variances.shape:
            raise ValueError(
                "Give a frequency and a variance for each line, but they have shapes "
                f"{frequencies.shape} and {self.variances.shape}."
            )
        self.frequencies, self.coherence = frequencies.reshape(len(frequencies), -1), coherence

    @property
    def max_dim(self) -> float:
        return self.frequencies.shape[-1]

    def check_locations(self, x: Points) -> None:
        dim = self.frequencies.shape[-1]
        check_exact_dim(self, dim, x, "Give each frequency a number for each coordinate.")

    def embed(self, x: Points) -> Any:
        phases = jnp.unstack(x @ self.frequencies.T, axis=-1)
        sds = jnp.sqrt(self.variances)
        return x, [
            sd * wave(phase)
            for sd, phase in zip(sds, phases, strict=True)
            for wave in (jnp.cos, jnp.sin)
        ]

    def between(self, first: Any, second: Any) -> Floats:
        waves = sum(a * b for a, b in zip(first[1], second[1], strict=True))
        return waves * Matern(1.5, self.coherence).evaluate(first[0], second[0])

    def evaluate(self, x1: Points, x2: Points) -> Floats:
        return self.between(self.embed(x1), self.embed(x2))
