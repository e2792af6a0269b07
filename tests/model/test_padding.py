"""Padding changes nothing that a user can see."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec as js
from jaxspec.data.table import Data
from jaxspec.inference.chains import Chains
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked
from jaxspec.process.measured import Measured
from jaxspec.workflow.draft import measured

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
def test_likelihood_terms_and_predictions(y, options, monkeypatch):
    data = Data.of(X, y)
    spec = Specification.choose(checked(Options(kernel="exponential", **options)), data)
    padded = FieldModel.of(problem := Problem(spec, data))
    monkeypatch.setattr(type(padded.solver), "padded_size", lambda self, n: n)
    plain = FieldModel.of(problem)

    def outcome(model):
        posterior = js.Posterior(
            model, Chains({k: np.array(v)[None, None] for k, v in DRAW.items()}, {}, {})
        )
        prediction = js.Fit(problem, posterior).predict(X[:5] + 0.03, num_draws=1)
        terms = posterior.leave_one_out()["y"].terms[..., :30]
        return (
            eqx.filter_jit(Measured.log_density)(
                measured(model, {k: np.array(v) for k, v in DRAW.items()})
            ),
            terms,
            prediction.mean,
            prediction.sd,
        )

    assert (len(plain.x), len(padded.x)) == (30, 64)
    for ours, theirs in zip(outcome(padded), outcome(plain), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-9)
