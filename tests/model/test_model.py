"""The model behind `fit`, checked without sampling its posterior."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.data.table import Data
from jaxspec.data.targets import NewData
from jaxspec.model.families import KERNELS
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry import Stretch, angle_and_ratio
from jaxspec.model.mean import Design
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked
from jaxspec.workflow.draft import measured

RNG, N = np.random.default_rng(0), 24
SPACE, Y, DEPTH = RNG.random((N, 3)), RNG.lognormal(size=N), RNG.normal(size=N)
X, SOIL = SPACE[:, :2], np.resize(["sand", "clay", "peat"], N)


def model_of(x, y=Y, covariates=None, known_noise=None, **choices):
    data = Data.of(x, y, covariates, known_noise)
    return FieldModel.of(Problem(Specification.choose(checked(Options(**choices)), data), data))


def priors_of(family):
    """The priors, found with each site at a plain number so that nothing is sampled."""
    trace = handlers.trace(handlers.substitute(family.sample, substitute_fn=middle)).get_trace(1.0)
    return {name: site["fn"] for name, site in trace.items()}


def middle(site):
    return float(biject_to(site["fn"].support)(0.0))


@pytest.mark.parametrize("name", KERNELS)
def test_every_prior_keeps_to_kernels_that_are_valid_in_the_dimension(name):
    dim = {"periodic": 1, "circular": 2}.get(name, 3)
    family = model_of(SPACE[:, :dim], kernel=name).prior.family
    priors = priors_of(family)
    assert set(priors) == set(KERNELS[name].domains()) - {"variance"}
    for extreme in (-12.0, 12.0):
        draw = {key: float(biject_to(prior.support)(extreme)) for key, prior in priors.items()}
        kernel = handlers.substitute(family.sample, draw)(1.0)
        assert type(kernel) is KERNELS[name]
        assert kernel.max_dim >= dim


def test_only_distances_scale_with_the_locations():
    small, large = (priors_of(model_of(s * X, kernel="askey").prior.family) for s in (1, 1e6))
    assert large["length_scale"].mean == pytest.approx(1e6 * small["length_scale"].mean)
    expected = stats.lognorm(0.7, loc=1.5).logpdf(2.2)
    assert [p["exponent"].log_prob(2.2) for p in (small, large)] == pytest.approx([expected] * 2)


def test_the_period_is_sought_at_the_strongest_cycle_of_the_residuals():
    t = np.random.default_rng(1).uniform(1e6, 1e6 + 200, 150)
    family = model_of(t, np.sin(2 * np.pi * t / 11) + t, kernel="periodic", trend=1).prior.family
    assert priors_of(family)["period"].mean == pytest.approx(11, rel=0.01)


def test_density_and_leave_one_out_with_every_option_match_scipy():
    known, covariates = np.linspace(0, 0.3, N), pd.DataFrame({"soil": SOIL, "depth": DEPTH})
    choices = {"kernel": "exponential", "anisotropic": True, "trend": 2, "log": True}
    model = model_of(X, Y, covariates, known, **choices)
    slope, (a, b) = np.linspace(-1, 1, 8), (0.4, -0.7)
    draw = {"variance": 2.0, "noise": 0.1, "length_scale": 0.3, "intercept": 0.2, "slope": slope}
    draw["anisotropy"] = np.array([a, b])

    u, v = (X - (X.min(0) + X.max(0)) / 2).T
    mean = 0.2 + slope @ [u, v, u * u, u * v, v * v, SOIL == "peat", SOIL == "sand", DEPTH]
    warped = X @ linalg.expm(-np.array([[a, b], [b, -a]]) / np.sqrt(2))
    matrix = 2 * np.exp(-cdist(warped, warped) / 0.3) + np.diag(0.1 + known)
    whole, rest = (
        stats.multivariate_normal(mean[i:], matrix[i:, i:]).logpdf(np.log(Y[i:])) for i in (0, 1)
    )
    process = measured(model, jax.tree.map(np.asarray, draw))
    density, terms = jax.jit(
        lambda: (process.log_density(), process.left_out_terms(*process.cavity()))
    )()
    assert density == pytest.approx(whole - np.log(Y).sum(), abs=1e-5)
    assert terms[0] == pytest.approx(whole - rest - np.log(Y[0]), abs=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_angle_and_ratio_are_those_of_the_public_kernel(dim):
    def stretched(z):
        sample = handlers.substitute(Stretch(np.eye(dim), False).sample, {"anisotropy": z})
        return sample(js.Exponential(0.5))(SPACE[:, :dim])

    def public(angle, ratio):
        along = 0.5 / ratio.prod() ** (1 / dim)
        return js.Anisotropic(js.Exponential(along), angle, ratio)(SPACE[:, :dim])

    draws = np.random.default_rng(2).normal(size=(6, dim * (dim + 1) // 2 - 1))
    found = angle_and_ratio(draws, dim)
    assert (found["ratio"] <= 1).all()
    expected = jax.jit(jax.vmap(public))(found["angle"], found["ratio"])
    assert_allclose(jax.jit(jax.vmap(stretched))(draws), expected, atol=1e-8)

    total, step = jax.jit(lambda z: stretched(z).sum()), 1e-6 * np.eye(draws.shape[1])
    differences = [(total(z) - total(-z)) / 2e-6 for z in step]
    assert_allclose(jax.jit(jax.grad(total))(0 * step[0]), differences, rtol=1e-3, atol=1e-4)


def test_angles_do_not_jump_where_they_wrap():
    doubled = np.pi + np.linspace(-0.4, 0.4, 10)
    angle = angle_and_ratio(np.column_stack([np.cos(doubled), np.sin(doubled)]), 2)["angle"]
    assert_allclose(angle % np.pi, doubled / 2)
    assert np.ptp(angle) == pytest.approx(0.4)


def test_levels_keep_their_order_and_match_however_they_are_stored():
    codes = pd.Categorical(np.resize([1, 2, 3], N), categories=[3, 9, 1, 2])
    data = Data.of(X, Y, pd.DataFrame({"class": codes, "soil": SOIL}))
    assert Design(data, 0).names == ["class=1", "class=2", "soil=peat", "soil=sand"]
    new = pd.DataFrame({"soil": ["sand", "clay"], "class": [2.0, 3.0]})
    assert Design(data, 0)(X[:2], NewData.of(data, X[:2], new).covariates).tolist() == [
        [0, 1, 0, 1],
        [0, 0, 0, 0],
    ]
    with pytest.raises(ValueError, match=r"'soil' has the level 'loam'.*row 1"):
        NewData.of(data, X[:2], new.assign(soil=["sand", "loam"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernel": "periodic"}, "at most 1 dim"),
        ({"kernel": "circular", "x": SPACE}, "at most 2 dim"),
        ({"kernel": "thin_plate_spline"}, "intrinsic"),
        ({"anisotropic": True, "x": X[:, 0]}, "two or three"),
        ({"anisotropic": True, "x": X[:, [0, 0]]}, "one line"),
        ({"log": "no"}, "True or False"),
        ({"log": True, "y": np.where(np.arange(N) == 5, 0, Y)}, "positive.*row 5"),
        ({"known_noise": np.where(np.arange(N) == 2, -1, 1)}, "negative in row 2"),
        ({"known_noise": [1, 2]}, "shape"),
        ({"known_noise": 1e4, "y": 1e3 * Y, "log": True}, "error in log y"),
        ({"trend": -1}, "trend must be"),
        ({"trend": 6}, "28 coefficients"),
        ({"trend": 1, "x": X[:, [0, 0]]}, "do not determine a trend"),
        ({"trend": 1, "covariates": X[:, 0]}, "collinear with the trend"),
        ({"covariates": ["a"] * N}, "always 'a'"),
        ({"covariates": [None, *SOIL[1:]]}, "NaN.*row 0"),
        ({"covariates": DEPTH.astype(str)}, "too many for categories"),
    ],
)
def test_bad_options(changes, message):
    with pytest.raises(ValueError, match=message):
        js.fit(**({"x": X, "y": Y, "progress": False} | changes))
