"""Likelihood fits against SciPy, on likelihoods written from their definitions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import jaxspec as js
from jaxspec.estimation.likelihood import Likelihood
from jaxspec.estimation.search_space import SearchSpace, free_parameters
from jaxspec.solvers.dense import Dense

pytestmark = pytest.mark.filterwarnings("error::jaxspec.ConvergenceWarning")

N = 80
_rng = np.random.default_rng(0)
X = _rng.uniform(size=(N, 2))
# Close pairs tell the noise from the field, so that the maximum is not on a boundary.
X[:20] = X[20:40] + 0.002
H = np.linalg.norm(X[:, None] - X, axis=-1)
COVARIATE = 10 + 3 * _rng.normal(size=N)
DESIGN = np.column_stack([np.ones(N), COVARIATE])
WHITE = _rng.normal(size=N)


def exponential(length_scale, variance, noise):
    return variance * np.exp(-H / length_scale) + noise * np.eye(N)


Y = DESIGN @ [1.0, 0.5] + np.linalg.cholesky(exponential(0.2, 2.0, 0.5)) @ WHITE


def regress(covariance):
    spread = np.linalg.inv(DESIGN.T @ np.linalg.solve(covariance, DESIGN))
    return spread @ DESIGN.T @ np.linalg.solve(covariance, Y), spread


def ml(covariance):
    return stats.multivariate_normal(DESIGN @ regress(covariance)[0], covariance).logpdf(Y)


def reml(covariance, design=DESIGN):
    """The density of orthonormal contrasts, with nlme's constant."""
    contrasts = linalg.null_space(design.T)
    density = stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
    return density.logpdf(Y @ contrasts) - np.linalg.slogdet(design.T @ design)[1] / 2


def maximum(function, start):
    options = {"xatol": 1e-6, "fatol": 1e-10}
    found = optimize.minimize(
        lambda u: -function(*np.exp(u)), np.log(start), method="Nelder-Mead", options=options
    )
    return np.exp(found.x), -found.fun


def fit(kernel=None, x=X, y=Y, **options):
    kernel = js.Exponential(0.3) if kernel is None else kernel
    return js.fit_likelihood(kernel, x, y, **{"covariates": COVARIATE, "method": "reml"} | options)


@pytest.mark.parametrize("optimizer", ["lbfgs", "fisher"])
@pytest.mark.parametrize("likelihood", [ml, reml])
def test_estimates_and_errors(likelihood, optimizer):
    def at(*parameters):
        return likelihood(exponential(*parameters))

    best, value = maximum(at, [0.2, 2.0, 0.5])
    result = fit(method=likelihood.__name__, optimizer=optimizer)
    assert result.log_likelihood == pytest.approx(value, abs=1e-7)
    assert result.aic == pytest.approx(10 - 2 * value)
    fitted = [result.kernel.length_scale, result.kernel.variance, result.noise]
    np.testing.assert_allclose(fitted, best, rtol=1e-3)

    steps = np.diag(1e-3 * best)
    hessian = [
        [
            at(*best + a + b) - at(*best + a - b) - at(*best - a + b) + at(*best - a - b)
            for a in steps
        ]
        for b in steps
    ] / np.outer(2e-3 * best, 2e-3 * best)
    coefficients, spread = regress(exponential(*best))
    errors = np.sqrt([*np.diag(np.linalg.inv(-hessian)), *np.diag(spread)])
    expected = np.column_stack([[*best, *coefficients], errors])
    np.testing.assert_allclose(result.summary(), expected, rtol=2e-3)


def test_fisher_information_of_reml():
    kernel = js.Exponential(0.2, 2.0)
    space = SearchSpace.around(kernel, np.asarray(0.5), free_parameters(kernel, ()), X, 1.0)
    likelihood = Likelihood(space, X, Y, DESIGN, Dense(), None, None, restricted=True)
    contrasts = linalg.null_space(DESIGN.T)
    field = exponential(0.2, 2.0, 0.0)
    projected = contrasts @ np.linalg.solve(
        contrasts.T @ exponential(0.2, 2.0, 0.5) @ contrasts, contrasts.T
    )
    slopes = projected @ np.stack([field * H / 0.2, field, 0.5 * np.eye(N)])
    expected = np.einsum("aij,bji->ab", slopes, slopes) / 2
    np.testing.assert_allclose(likelihood.fisher_information(space.start), expected, rtol=1e-9)


@pytest.mark.parametrize(("stretch", "scale"), [(1e4, 1e9), (1e-3, 1e-9)])
def test_units_do_not_matter_even_from_the_same_start(stretch, scale):
    plain, moved = fit(), fit(x=stretch * (X + 500), y=scale * (Y + 1e4))
    units = np.array([stretch, scale**2, scale**2, scale, scale])[:, None]
    expected = plain.summary().to_numpy(copy=True)
    expected[3, 0] += 1e4
    np.testing.assert_allclose(moved.summary() / units, expected, rtol=1e-3)
    shift = (N - 2) * np.log(scale)
    assert moved.log_likelihood + shift == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_fixed_parameters_and_known_errors():
    noise = np.linspace(0.2, 0.8, N)
    result = fit(js.Matern(0.5, 0.3), noise=noise, fixed=["nu", "noise"])
    best, value = maximum(lambda *p: reml(exponential(*p, noise)), [0.2, 2.0])
    assert result.parameters == pytest.approx({"length_scale": best[0], "variance": best[1]}, 1e-3)
    assert result.log_likelihood == pytest.approx(value, abs=1e-7)
    assert (result.kernel.nu, result.num_parameters) == (0.5, 4)
    np.testing.assert_array_equal(result.noise, noise)


def test_everything_fixed_is_generalised_least_squares():
    result = fit(js.Exponential(0.2, 2.0), noise=0.5, fixed=["length_scale", "variance", "noise"])
    np.testing.assert_allclose(result.summary()["estimate"], regress(exponential(0.2, 2, 0.5))[0])


@pytest.mark.parametrize(
    ("kernel", "shape", "design"),
    [
        (js.PowerVariogram(1.0), -H, DESIGN),
        (js.ThinPlateSpline(), special.xlogy(H**2, H), np.column_stack([DESIGN, X])),
    ],
)
def test_intrinsic_models(kernel, shape, design):
    best, value = maximum(lambda a, b: reml(a * shape + b * np.eye(N), design), [5.0, 0.5])
    result = fit(kernel, fixed=set(kernel.domains()) - {"variance"})
    np.testing.assert_allclose([result.kernel.variance, result.noise], best, rtol=1e-3)
    assert result.log_likelihood == pytest.approx(value, abs=1e-7)
    assert list(result.coefficients) == ["covariate1"]


def test_anisotropy_within_a_product_is_recovered():
    rng = np.random.default_rng(1)
    x = rng.uniform(size=(250, 2))
    along, across = (x @ [np.cos(0.6), np.sin(0.6)]), (x @ [-np.sin(0.6), np.cos(0.6)]) / 0.3
    h = np.hypot(along[:, None] - along, across[:, None] - across)
    y = np.linalg.cholesky(np.exp(-h / 0.3) + 0.1 * np.eye(250)) @ rng.normal(size=250)
    result = js.fit_likelihood(js.Anisotropic(js.Exponential(0.2), 0.3, 0.8) * 2.0, x, y)
    assert "right.variance" not in result.parameters
    for name, truth in {"left.angle": 0.6, "left.ratio": 0.3}.items():
        assert abs(result.parameters[name] - truth) < 3 * result.standard_errors[name] < 0.3


def test_a_penalty_moves_the_maximum_and_costs_freedom():
    def penalty(kernel, noise):
        return 50 * jnp.square(kernel.length_scale - 0.5)

    best, _ = maximum(lambda *p: reml(exponential(*p)) - 50 * (p[0] - 0.5) ** 2, [0.4, 2.0, 0.5])
    result = fit(penalty=penalty)
    np.testing.assert_allclose([*result.parameters.values()], best, rtol=1e-3)
    assert result.log_likelihood == pytest.approx(reml(exponential(*best)), abs=1e-3)
    assert 4 <= result.num_parameters < 4.9


def test_the_penalised_spline_is_at_a_maximum():
    basis = js.SplineBasis.from_locations(X, num_knots=8)
    start = -np.abs(basis.knots - basis.knots.mean())

    def penalty(kernel, noise):
        return 2 * jnp.square(jnp.diff(kernel.spectrum.coefficients - start)).sum()

    @jax.jit
    def covariance_and_penalty(coefficients, variance):
        kernel = js.SpectralKernel(js.SplineSpectrum(basis, coefficients), 2, variance)
        return kernel(X) + 0.5 * np.eye(N), penalty(kernel, 0.5)

    def objective(point):
        covariance, cost = jax.device_get(covariance_and_penalty(point[:-1], point[-1]))
        return reml(covariance) - cost

    kernel = js.SpectralKernel(js.SplineSpectrum(basis, start), 2)
    result = fit(kernel, noise=0.5, fixed="noise", penalty=penalty)
    point = np.append(result.kernel.spectrum.coefficients, result.kernel.variance)
    slopes = [(objective(point + d) - objective(point - d)) / 2e-4 for d in 1e-4 * np.eye(9)]
    np.testing.assert_allclose(slopes, 0, atol=5e-3)
    assert objective(point) > objective(np.append(start, point[-1])) + 0.1
    assert 3 < result.num_parameters < 10


@pytest.mark.parametrize("optimizer", ["lbfgs", "fisher"])
def test_boundaries_warn(optimizer):
    # A plane has no sill and no noise.
    with pytest.warns(js.ConvergenceWarning, match="boundary.*length_scale.*noise"):
        result = fit(y=X @ [1.0, 2.0], optimizer=optimizer)
    assert result.converged
    assert np.isnan(result.standard_errors["length_scale"])


def test_a_fit_stays_valid_in_its_dimension():
    # Waves ask for less damping than the plane allows.
    with pytest.warns(js.ConvergenceWarning, match="boundary.*damping"):
        result = fit(js.DampedCosine(2.0, 0.2), y=np.sin(9 * X).sum(-1) + 0.3 * WHITE)
    assert result.kernel.damping == pytest.approx(1.0, abs=1e-3)
    assert result.kernel.max_dim == 2


def test_stopping_early_warns():
    with pytest.warns(js.ConvergenceWarning, match="stopped short"):
        assert not fit(max_steps=1).converged


def test_float32_callers_tables_and_pickles():
    with jax.enable_x64(False):
        result = fit(covariates=pd.DataFrame({"depth": COVARIATE}))
        assert not jax.config.read("jax_enable_x64")
    assert result.log_likelihood == pytest.approx(fit().log_likelihood, abs=1e-10)
    assert list(result.coefficients) == ["intercept", "depth"]
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["range"]}, "no parameter 'range'.*length_scale"),
        ({"fixed": "noise"}, "give its value"),
        ({"noise": np.ones(N)}, "add 'noise' to fixed"),
        ({"kernel": js.ThinPlateSpline(), "method": "ml"}, "method='reml'"),
        ({"kernel": js.Periodic(1.0, 1.0)}, "at most 1 dimension"),
        ({"y": np.full(N, 3.0)}, "constant"),
        ({"y": np.where(np.arange(N) == 4, np.nan, Y)}, "row 4"),
        ({"x": np.zeros((N, 2))}, "same site"),
        ({"x": X[:3], "y": Y[:3], "covariates": None}, "only 3 observations"),
        ({"covariates": DESIGN}, "collinear"),
        ({"x": X[np.arange(N) // 2], "noise": 0.0, "fixed": "noise"}, "same location"),
        ({"optimizer": "newton"}, "optimizer must be one of"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
