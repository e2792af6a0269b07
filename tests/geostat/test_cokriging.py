"""Against R's gstat, whose answers the script beside the fixture made."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxspec as js

GSTAT = json.loads((Path(__file__).parents[1] / "fixtures/gstat_cokriging.json").read_text())
DATA = pd.DataFrame(GSTAT["data"])


def test_the_cross_variogram():
    found = js.cross_variogram(DATA[["x", "y"]], DATA["a"], DATA["b"], [0, 15, 30, 45, 60])
    assert_allclose(found.semivariance, GSTAT["cross"]["gamma"], rtol=1e-9)
    assert_allclose(found.distance, GSTAT["cross"]["dist"], rtol=1e-9)
    # gstat counts each pair both ways.
    assert_allclose(2 * found.counts, GSTAT["cross"]["np"])


@pytest.mark.parametrize("variable", ["a", "b"])
def test_cokriging_at_different_sites_with_a_nugget_matrix(variable):
    y = DATA[["a", "b"]].copy()
    y.loc[:7, "a"], y.loc[19:, "b"] = np.nan, np.nan
    kernel = js.Coregional(js.Spherical(60.0), [[0.5, 0.8], [0.8, 2.0]])
    kernel += js.Coregional(js.Nugget(), [[0.1, 0.12], [0.12, 0.3]])
    found = js.cokrige(kernel, DATA[["x", "y"]], y, pd.DataFrame(GSTAT["new"]), variable=variable)
    assert_allclose(found.mean, GSTAT["kriged"][f"{variable}.pred"], atol=1e-7)
    assert_allclose(found.variance, GSTAT["kriged"][f"{variable}.var"], atol=1e-7)
