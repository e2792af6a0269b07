"""Kernel values against other libraries, R and quadrature. These are the docs' conversions."""

import math

import equinox as eqx
import gstools as gs
import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, special
from sklearn.gaussian_process import kernels as sk

import jaxspec as js
from jaxspec.estimation.search_space import redundant_variances
from jaxspec.kernels.parameters import parameter_domains

H = np.array([0.0, 1e-4, 0.05, 0.3, 0.69, 0.7, 1.1, 4.0])
L, V = 0.7, 2.5
covariance = eqx.filter_jit(lambda kernel, h: kernel.covariance(h))
matrix = eqx.filter_jit(lambda kernel, x: kernel(x))


@pytest.mark.parametrize(
    ("ours", "model", "options"),
    [
        (js.Exponential(L, V), gs.Exponential, {"len_scale": L}),
        (js.SquaredExponential(L, V), gs.Gaussian, {"len_scale": L * math.sqrt(math.pi / 2)}),
        (js.Matern(1.2, L, V), gs.Matern, {"len_scale": L / math.sqrt(2), "nu": 1.2}),
        (js.PowerExponential(1.3, L, V), gs.Stable, {"len_scale": L, "alpha": 1.3}),
        (js.RationalQuadratic(0.8, L, V), gs.Rational, {"len_scale": L * 2**0.5, "alpha": 0.8}),
        (js.Spherical(L, V), gs.Spherical, {"len_scale": L}),
        (js.Circular(L, V), gs.Circular, {"len_scale": L}),
        (js.Askey(2.5, L, V), gs.TPLSimple, {"len_scale": L, "nu": 2.5}),
    ],
)
def test_gstools(ours, model, options):
    expected = model(dim=2, var=V, **options).covariance(H)
    np.testing.assert_allclose(covariance(ours, H), expected, atol=1e-8)


@pytest.mark.parametrize(("angle", "ratio"), [(0.6, 0.4), ([0.3, 1.0, -0.5], [0.5, 2.0])])
def test_gstools_anisotropy(angle, ratio):
    dim = np.size(ratio) + 1
    x = np.random.default_rng(0).uniform(size=(6, dim))
    model = gs.Exponential(dim=dim, len_scale=L, angles=angle, anis=ratio)
    ours = matrix(js.Anisotropic(js.Exponential(L), angle, ratio), x)
    np.testing.assert_allclose(ours[0], model.cov_spatial((x - x[0]).T), rtol=1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs", "dim"),
    [
        (js.Exponential(L, V), sk.Matern(L, nu=0.5), 2),
        (js.SquaredExponential(L, V), sk.RBF(L), 2),
        (js.Matern(1.2, L, V), sk.Matern(L, nu=1.2), 2),
        (js.RationalQuadratic(0.8, L, V), sk.RationalQuadratic(L, alpha=0.8), 2),
        (js.Periodic(0.3, L, V), sk.ExpSineSquared(L, periodicity=0.3), 1),
        (js.Anisotropic(js.Matern(1.5, L, V), 0.0, 0.4), sk.Matern([L, 0.4 * L], nu=1.5), 2),
        (
            js.Separable([js.SquaredExponential(L, V), js.SquaredExponential(0.2)]),
            sk.RBF([L, 0.2]),
            2,
        ),
    ],
)
def test_scikit_learn(ours, theirs, dim):
    x = np.random.default_rng(0).uniform(size=(6, dim))
    np.testing.assert_allclose(matrix(ours, x), (sk.ConstantKernel(V) * theirs)(x), atol=1e-8)


@pytest.mark.parametrize(
    ("dim", "k", "expected"),
    [
        # fields::Wendland(c(0.1, 0.7), aRange=1, dimension=dim, k=k)
        (1, 1, [0.9477, 0.0837]),
        (1, 3, [0.9140253759, 0.0049017231]),
        (2, 2, [0.91230705, 0.00795825]),
        (3, 3, [0.89623273122, 0.00195688386]),
    ],
)
def test_wendland_against_fields(dim, k, expected):
    ours = covariance(js.Wendland(k, 2.0, dim=dim), np.array([0.2, 1.4]))
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


@pytest.mark.parametrize(("kappa", "excess"), [(0.0, 1.0), (0.1, 1.5), (0.5, 2.0), (3.7, 40.0)])
def test_generalized_wendland_against_its_integral(kappa, excess):
    mu = kappa + excess

    def exact(r):
        area = mpmath.quad(
            lambda u: (u * u - r * r) ** kappa * (1 - u) ** (mu - 1), [r, (1 + r) / 2, 1]
        )
        return float(mpmath.re(area) / mpmath.beta(2 * kappa + 1, mu))

    kernel = js.GeneralizedWendland(np.float64(kappa), np.float64(excess), L)
    expected = [exact(mpmath.mpf(h / L)) if h < L else 0.0 for h in H]
    np.testing.assert_allclose(covariance(kernel, H), expected, atol=1e-9, rtol=0)


def test_closed_forms():
    damped = V * np.exp(-1.5 * H / L) * np.cos(H / L)
    np.testing.assert_allclose(covariance(js.DampedCosine(1.5, L, V), H), damped)
    np.testing.assert_allclose(js.PowerVariogram(0.6, V).semivariance(H), V * H**0.6)
    np.testing.assert_allclose(covariance(js.ThinPlateSpline(V), H), V * special.xlogy(H**2, H))


@pytest.mark.parametrize("kernel", [js.Exponential(L, V), js.SquaredExponential(L, V)])
def test_power_transforms_to_the_covariance(kernel):
    log_omega = np.linspace(-12, 9, 200_001)
    power = np.asarray(jax.jit(lambda omega: kernel.power(omega, 2))(np.exp(log_omega)))
    transform = integrate.trapezoid(power * special.j0(0.3 * np.exp(log_omega)), log_omega)
    np.testing.assert_allclose(transform, covariance(kernel, H)[3], rtol=1e-4)


@pytest.mark.parametrize(
    ("damping", "dim"), [(0.0, 1), (0.99, 1), (1.0, 2), (1.73, 2), (3**0.5, 3)]
)
def test_damped_cosine_knows_its_dimensions(damping, dim):
    assert js.DampedCosine(damping, 1.0).max_dim == dim


@pytest.mark.parametrize(
    "kernel", [js.DampedCosine(0.7, 0.15), js.Askey(1.0, 0.3), js.Periodic(0.3, 1.0)]
)
def test_what_is_refused_in_the_plane_is_indefinite_there(kernel):
    x = np.random.default_rng(0).uniform(size=(500, 2)) * 2
    h = np.linalg.norm(x[:, None] - x, axis=-1)
    assert np.linalg.eigvalsh(covariance(kernel, h))[0] < -1e-3
    with pytest.raises(ValueError, match="at most 1 dimension"):
        kernel(x)


def test_anisotropy_far_from_the_origin():
    x = np.random.default_rng(0).uniform(size=(6, 2))
    kernel = js.Anisotropic(js.PowerExponential(0.3, L), 0.6, 0.4)
    np.testing.assert_allclose(matrix(kernel, x + 5e6), matrix(kernel, x), atol=1e-7)


def test_anisotropy_of_a_kernel_that_is_not_stationary():
    class Linear(js.Kernel):
        def evaluate(self, x1, x2):
            return (x1 * x2).sum(-1)

    kernel = js.Anisotropic(Linear(), math.pi / 2, 0.5)
    assert kernel([[1.0, 2.0]], [[3.0, 5.0]]).item() == pytest.approx(2 * 5 + 1 * 3 / 0.25)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Spherical(-1.0), "length_scale must be finite and positive"),
        (lambda: js.Spherical(1.0, np.nan), "variance must be finite"),
        (
            lambda: js.krige(js.Exponential([1.0, 2.0]), [0.0, 1.0], [0.0, 1.0], [0.5]),
            "must be a scalar",
        ),
        (lambda: js.PowerExponential(2.1, 1.0), "at most 2"),
        (lambda: js.PowerVariogram(2.0), "below 2"),
        (lambda: js.Askey(0.5, 1.0), "at least 1"),
        (lambda: js.Wendland(1.5, 1.0), "smoothness must be an integer"),
        (lambda: js.Anisotropic(js.Spherical(1.0), 0.0, [1.0, 1.0]), "three angles"),
        (lambda: js.Anisotropic(js.Spherical(1.0), 0.0, 0.0), "ratio must be"),
        (lambda: js.Anisotropic(js.Spherical(1.0), 0.0, 1.0)([0.0, 1.0]), "in 2 dimension"),
        (lambda: js.Anisotropic(js.Periodic(1.0, 1.0), 0.0, 1.0)([[0.0, 1.0]]), "at most 1"),
        (lambda: js.Separable([js.Spherical(1.0)] * 2)([0.0, 1.0]), "for each coordinate"),
        (lambda: js.PowerVariogram(1.0) * js.Spherical(1.0), "intrinsic"),
        (lambda: js.Separable([js.ThinPlateSpline() + js.Spherical(1.0)]), "intrinsic"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_domains_are_read_from_the_class_and_through_nesting():
    domains = js.DampedCosine.domains()
    assert {name: domain.unit for name, domain in domains.items()} == {
        "damping": None,
        "length_scale": "distance",
        "variance": "variance",
    }
    assert domains["damping"].bounds(3) == pytest.approx((math.sqrt(3), math.inf))
    nested = js.Anisotropic(js.Separable([js.Wendland(1, 1.0)] * 2), 0.0, 1.0)
    assert list(parameter_domains(nested))[2:] == [
        "kernel.kernels.1.length_scale",
        "kernel.kernels.1.variance",
        "angle",
        "ratio",
    ]


def test_a_product_keeps_one_free_scale():
    one = js.Exponential(1.0)
    assert redundant_variances(one + one, ()) == set()
    assert redundant_variances(one * (one + one), ()) == {"right.left.variance"}
    assert redundant_variances(one * one, {"left.variance"}) == set()
    assert redundant_variances(js.Separable([one] * 3), {"kernels.1.variance"}) == {
        "kernels.2.variance"
    }


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [(js.SquaredExponential(2.0, 3.0), 3 / 4), (js.Matern(2.5, 2.0), 5 / 12)],
)
def test_the_curvature_where_two_points_coincide(kernel, expected):
    found = jax.hessian(lambda x: kernel.evaluate(x, np.ones(2)))(np.ones(2))
    np.testing.assert_allclose(found, -expected * np.eye(2), atol=1e-12)
