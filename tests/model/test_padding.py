"""Padding changes nothing that a user can see."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxspec.data.table import Data
from jaxspec.inference.predictive import _predict_one
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.specification import Specification, checked

RNG = np.random.default_rng(0)
X, Y = RNG.random((30, 2)), 1.0 + RNG.poisson(4, 30)
GAPPY = np.where(RNG.random((3, 30)) < 0.1, np.nan, RNG.normal(size=(3, 30)))
DRAW = {"variance": 2.0, "noise": 0.1, "length_scale": 0.3, "intercept": 0.2}


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"log": True}),
        (Y, {"solver": "vecchia", "num_neighbors": 4}),
        (GAPPY, {}),
        (Y, {"likelihood": "poisson"}),
    ],
)
def test_likelihood_terms_and_predictions(y, options):
    data = Data.of(X, y)
    spec = Specification.choose(checked(Options(kernel="exponential", **options)), data)
    plain = FieldModel.of(spec, data)
    targets = plain.solver.targets(X[:5] + 0.03)

    @jax.jit
    def outcome(model):
        process = model.process(DRAW)
        prediction, _ = _predict_one(model, targets, {"terms": np.zeros((5, 0))}, DRAW)
        terms = process.loo_log_prob(model.y)[..., :30]
        return process.log_prob(model.y), terms, *jax.tree.leaves(prediction)

    assert len(plain.padded().x) == 64
    for ours, theirs in zip(outcome(plain.padded()), outcome(plain), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-9)
