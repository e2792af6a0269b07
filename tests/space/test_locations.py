"""Locations that differ only by rounding are one site, and others stay apart."""

import numpy as np
import pytest

from jaxspec.space.locations import merged_by_rounding

RNG = np.random.default_rng(0)
X, VALUES = 4e5 + 5000 * RNG.random((60, 2)), RNG.normal(size=(60, 1))


@pytest.mark.parametrize(
    "copy",
    [X.round(3), X.round(), X.round(-1), np.floor(X), X.astype(np.float32), X * (1 + 1e-13)],
    ids=["mm", "m", "10 m", "cut", "float32", "reprojected"],
)
def test_a_copy_joins_its_original(copy):
    merged = merged_by_rounding(np.vstack([X, copy]), np.vstack([VALUES, VALUES]))
    np.testing.assert_array_equal(merged, np.vstack([X, X]))


@pytest.mark.parametrize("values", [VALUES, VALUES + 1], ids=["ties", "others"])
def test_samples_a_few_metres_apart_stay_apart(values):
    x = np.vstack([X, X + 3 * RNG.normal(size=X.shape)])
    np.testing.assert_array_equal(merged_by_rounding(x, np.vstack([VALUES, values])), x)


def test_a_grid_of_zeros_stays_a_grid():
    x = np.indices((9, 9)).reshape(2, -1).T * 0.05
    np.testing.assert_array_equal(merged_by_rounding(x, np.zeros((81, 1))), x)
