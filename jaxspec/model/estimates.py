"""What a first fit found, and the model then holds fixed."""

from typing import NamedTuple

import numpy as np

from jaxspec.arrays.types import PerSite


class Estimates(NamedTuple):
    """Arrays have an entry for each row of the data. The names are those of the fit file."""

    # The extra noise variance, which is zero except at wild values.
    outlier_noise: PerSite | None = None
    # For each line, the wave vector and the variance that its prior is centred on.
    found_lines: tuple[tuple[float, ...], ...] = ()
    # The matrix by which locations are multiplied to find Vecchia's neighbours.
    metric: tuple[tuple[float, ...], ...] | None = None
    # For local variance: the size of each value's standardised error, and their `Weighting`.
    innovations: PerSite | None = None
    weighting: tuple[float, ...] = ()
    # The power of its factors, which is below 1 where it is in doubt.
    widening: float = 1.0
    # For `auto_fit`, each ingredient's option, and the log of its odds or None if it was given.
    weighed: tuple[tuple[str, float | None], ...] = ()
    # A trend that the user did not ask for levels off this many widths beyond the data.
    trend_reach: float | None = None
    # The observations that it compared, the chosen one first, with the log of each CRPS over its.
    observations: tuple[tuple[str, float], ...] = ()
    # The prior sds of the normal sites that hold ingredients, each by its name.
    scales: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @property
    def outliers(self) -> np.ndarray:
        return np.flatnonzero([] if self.outlier_noise is None else self.outlier_noise)
