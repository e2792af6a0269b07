"""Tiles and their neighbours, against a search of every pair."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxspec.space.neighbors import maxmin_order
from jaxspec.space.tiles import surrounding, tiles

RNG = np.random.default_rng(0)
LAYOUTS = {
    "clustered": np.vstack([RNG.random((900, 2)), 0.3 + 0.01 * RNG.normal(size=(900, 2))]),
    "line": RNG.random((1500, 1)),
    "flat": np.pad(RNG.random((1500, 2)), [(0, 0), (0, 1)]),
    "stacked": np.repeat(RNG.random((8, 2)), 150, axis=0),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_tile_holds_its_target_s_nearest_data_whatever_the_other_targets(name):
    x = LAYOUTS[name][maxmin_order(LAYOUTS[name])]
    x_new = np.vstack([x[:50], np.random.default_rng(1).uniform(-0.2, 1.2, (200, x.shape[1]))])
    centres, tile = tiles(x, x_new, 100)
    gaps = cdist(x_new, x)
    taken = np.take_along_axis(gaps, surrounding(x, centres, 100, 50)[tile], 1)
    np.testing.assert_array_equal(taken[:50].min(1), 0.0)
    assert np.all(taken.min(1) <= 1.5 * gaps.min(1))
    others, again = tiles(x, np.vstack([x_new[::25], 1e5 + x_new[:1]]), 100)
    np.testing.assert_array_equal(others[again[:-1]], centres[tile[::25]])


def test_a_tile_serves_many_sites():
    x = np.random.default_rng(2).random((5000, 2))
    assert len(tiles(x, x, 100)[0]) < len(x) / 10
