"""A field on the sphere, across the date line, that is rough in the north only."""

import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
def test_the_rough_side_is_found_and_the_fit_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(175, 185, 200), rng.uniform(40, 50, 200)])
    y = (
        np.sin(x[:, 0] / 3)
        + np.maximum(x[:, 1] - 45, 0) * np.sin(2 * x[:, 0]) * np.cos(2 * x[:, 1]) / 2
    )
    x[:, 0] -= 360 * (x[:, 0] > 180)
    options = {"nonstationary": True, "lonlat": True, "method": "laplace", "max_draws": 100}
    fit = js.fit(
        x, y + 0.05 * rng.normal(size=200), kernel="squared_exponential", progress=False, **options
    )

    ends = [[180.0, 41.5], [-180.0, 48.5]]
    matrices, sds = fit.local_kernels(ends)
    south, north = np.median(sds / np.linalg.det(matrices) ** (1 / 6), axis=(0, 1))
    assert north > 5 * south
    prediction = fit.predict(ends, num_draws=8)
    assert abs(prediction.mean[0] - np.sin(60)) < 3 * prediction.sd[0] < 0.3

    fit.save(tmp_path / "fit.nc")
    reloaded = js.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(reloaded.predict(ends, num_draws=8).mean, prediction.mean)
    (shapes,) = js.plot.ellipses(fit, ends).collections
    wide, narrow = (np.ptp(path.vertices, axis=0).prod() for path in shapes.get_paths())
    assert wide > narrow


def test_a_base_that_is_not_valid_everywhere_is_refused():
    with pytest.raises(ValueError, match="valid in every dimension"):
        js.fit(np.arange(9), np.arange(9) % 4, kernel="spherical", nonstationary=True)
