import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxspec.space.lattice import Lattice
from jaxspec.space.neighbors import MAXMIN_SLACK, earlier_neighbors, maxmin_order

RNG = np.random.default_rng(0)
LAYOUTS = {
    "line": RNG.random((500, 1)),
    "grid": np.indices((25, 20)).reshape(2, -1).T + 5e6,
    "clusters": RNG.normal(size=(500, 3)) * 10.0 ** RNG.integers(-5, 1, (500, 1)),
    "repeats": RNG.integers(0, 9, (500, 2)).astype(float),
}


@pytest.mark.parametrize("x", LAYOUTS.values(), ids=LAYOUTS)
def test_each_is_nearly_the_farthest_and_has_its_nearest_earlier_neighbours(x):
    order = maxmin_order(x)
    assert sorted(order) == list(range(len(x)))
    distances, neighbors = cdist(x[order], x[order]), earlier_neighbors(x[order], 7)
    gaps = np.minimum.accumulate(distances, axis=1)
    for i in range(1, len(x)):
        assert gaps[i, i - 1] >= MAXMIN_SLACK * gaps[i:, i - 1].max() - 1e-12
        found = neighbors[i][neighbors[i] >= 0]
        assert found.max() < i and len(set(found)) == len(found)
        np.testing.assert_allclose(distances[i, found], np.sort(distances[i, :i])[:7])


def test_a_grid_is_recognised_through_gaps_and_rounding():
    nodes = np.indices((40, 30)).reshape(2, -1).T[RNG.random(1200) < 0.6]
    x = ([-95.9, 34.2] + nodes * [0.00927399, 0.02]).round(7)
    np.testing.assert_array_equal(Lattice.of(x).locate(x)[0], nodes)
    assert Lattice.of(x + 1e-4 * RNG.normal(size=x.shape)) is None
    assert Lattice.of(RNG.integers(0, 1000, (100, 2)).astype(float)) is None
