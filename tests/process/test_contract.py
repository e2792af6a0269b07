"""Every public distribution, with every kind of batch, under every handler and transform."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions.batch_util import vmap_over
from numpyro.infer.util import log_density
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
X, Y, SCALES = RNG.random((5, 2)), 1.0 + RNG.poisson(3, (2, 5)), np.array([0.3, 0.6])
BASIS, TENT = js.SplineBasis(0.0, 3.0, 5), np.array([0.0, 2.0, 3.0, 2.0, 0.0])
SEEN = np.array([[True] * 5, [True, False, True, True, False]])


def process(scale, **options):
    return js.GaussianProcess(js.Exponential(scale), X, 1.0, 0.1, **options)


def spectrum(scale):
    return js.SplineSpectrum(BASIS, TENT * (1 + jnp.expand_dims(scale, -1)))


# Each from one parameter, with two values that it could have drawn.
DISTRIBUTIONS = {
    "dense": (process, Y),
    "vecchia": (lambda s: process(s, solver=js.Vecchia(X, 2)), Y),
    "gaps": (lambda s: process(s, observed=SEEN[1]), Y),
    "spline": (lambda s: js.GaussianProcess(js.SpectralKernel(spectrum(s), 2), X, noise=0.1), Y),
    "log": (lambda s: js.ObservedProcess(process(s), js.observations.Log()), Y),
    "poisson": (lambda s: js.ObservedProcess(process(s), js.observations.Poisson()), Y),
    "spectrum": (spectrum, SCALES),
    "walk": (lambda s: js.RandomWalkPrior(BASIS, s), np.array([TENT, 2 * TENT])),
}


def total(model):
    return log_density(handlers.seed(model, 0), (), {}, {})[0]


def in_a_plate(build, y):
    def model():
        with numpyro.plate("group", 2):
            numpyro.sample("y", build(SCALES), obs=y)

    return total(model)


def in_a_scan(build, y):
    step = lambda _, pair: (None, numpyro.sample("y", build(pair[0]), obs=pair[1]))  # noqa: E731
    return total(lambda: scan(step, None, (SCALES, y)))


def scaled_masked_and_conditioned(build, y):
    def model():
        with numpyro.plate("group", 2), handlers.scale(scale=2.0):
            for k, mask in enumerate(np.eye(2, dtype=bool)):
                with handlers.mask(mask=mask):
                    numpyro.sample(f"y{k}", build(SCALES[k]))

    return total(handlers.condition(model, {"y0": y, "y1": y})) / 2


def through_vmap(build, y):
    return jax.vmap(lambda d, y: d.log_prob(y))(jax.vmap(build)(SCALES), y).sum()


def across_devices(build, y):
    mesh, split = Mesh(np.array(jax.devices("cpu")), "i"), PartitionSpec("i")
    both = jax.vmap(jax.value_and_grad(lambda s, y: build(s).log_prob(y)))
    return jax.shard_map(both, mesh=mesh, in_specs=split, out_specs=split)(SCALES, y)[0].sum()


WAYS = [in_a_plate, in_a_scan, scaled_masked_and_conditioned, through_vmap, across_devices]


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_density_is_the_same_every_way(name, subtests):
    build, y = DISTRIBUTIONS[name]
    expected = sum(map(jax.jit(lambda s, y: build(s).log_prob(y)), SCALES, y))
    for way in WAYS:
        with subtests.test(way.__name__):
            assert_allclose(jax.jit(lambda way=way: way(build, y))(), expected, rtol=1e-9)
    assert jax.eval_shape(lambda: build(SCALES).sample(KEY, (3,))).shape == (3, *y.shape)


KERNELS = [
    lambda s: js.Matern(1 + s, s),
    lambda s: js.Matern(1.5, s) + s * js.Spherical(0.5),
    lambda s: js.Anisotropic(js.RationalQuadratic(s, 0.4, s), 0.3, 0.5),
    lambda s: js.Separable([js.Periodic(s, 1.0), js.Askey(2 + s, 1.0)]),
    lambda s: js.OnColumns(js.DampedCosine(2 + s, s) * js.PowerExponential(s, 1.0), [0]),
    lambda s: js.Chordal(js.GeneralizedWendland(s, 2.0, 300.0) + js.Wendland(1, 90 * s, dim=3)),
    lambda s: js.Nonstationary(js.SquaredExponential(s), lambda x: jnp.eye(2)),
    lambda s: js.MonteCarloKernel(spectrum(s), 2, KEY, 64),
]


@pytest.mark.parametrize("build", KERNELS)
def test_a_batch_of_kernels_is_its_members(build):
    matrices = np.array([jax.jit(lambda s: build(s)(X))(s) for s in SCALES])
    assert_allclose(build(SCALES)(X), matrices, atol=1e-9)
    expected = [
        stats.multivariate_normal(cov=m + np.eye(5)).logpdf(y)
        for m, y in zip(matrices, Y, strict=True)
    ]
    assert_allclose(js.GaussianProcess(build(SCALES), X, noise=1.0).log_prob(Y), expected)


def test_groups_of_unequal_size_with_their_own_sites_and_noise():
    x, noise, new = RNG.random((2, 5, 2)), np.array([[0.1], [0.4]]), X[:3]
    groups = js.GaussianProcess(js.Exponential(SCALES), x, 1.0, noise, observed=SEEN)
    y = np.where(SEEN, Y, np.nan)
    for k, seen in enumerate(SEEN):
        alone = js.GaussianProcess(js.Exponential(SCALES[k]), x[k, seen], 1.0, noise[k, 0])
        assert_allclose(groups.log_prob(y)[k], alone.log_prob(y[k, seen]))
        assert_allclose(groups.entropy()[k], alone.entropy())
        assert_allclose(groups.loo_log_prob(y)[k, seen], alone.loo_log_prob(y[k, seen]))
        assert_allclose(groups.predict(y, new).sd[k], alone.predict(y[k, seen], new).sd)
        ours, theirs = groups.conditional(y, new), alone.conditional(y[k, seen], new)
        assert_allclose(ours.covariance_matrix[k], theirs.covariance_matrix, atol=1e-7)


def test_entropy_and_divergence_are_those_of_normals():
    normals = [
        dist.MultivariateNormal(np.full(5, m), np.exp(-cdist(X, X) / s) + 0.1 * np.eye(5))
        for m, s in [(1.0, 0.3), (0.5, 0.9)]
    ]
    other = js.GaussianProcess(js.Exponential(0.9), X, 0.5, 0.1)
    assert_allclose(process(0.3).entropy(), normals[0].entropy())
    assert_allclose(dist.kl_divergence(process(SCALES), other)[0], dist.kl_divergence(*normals))


def test_vmap_over():
    batch = jax.vmap(process, out_axes=(axes := vmap_over(process(0.3), kernel=0)))(SCALES)
    assert_allclose(
        jax.vmap(lambda p: p.log_prob(Y[0]), (axes,))(batch), process(SCALES).log_prob(Y[0])
    )


def logged(base):
    return dist.TransformedDistribution(base, dist.transforms.ExpTransform())


def test_a_transformed_process_is_right_or_refused():
    expected = process(SCALES).log_prob(np.log(Y)) - np.log(Y).sum(1)
    assert_allclose(logged(process(SCALES)).log_prob(Y), expected)
    with pytest.raises(ValueError, match="not observed"):
        logged(process(0.3, observed=SEEN)).log_prob(Y)


@pytest.mark.parametrize("y", [Y[0], Y[:, None]])
@pytest.mark.parametrize(
    "wrap", [lambda p: p, logged, lambda p: js.ObservedProcess(p, js.observations.Log())]
)
def test_a_plate_over_the_sites_is_refused(wrap, y):
    def model():
        with (
            numpyro.plate("replicate", len(y) if y.ndim > 1 else 1, dim=-2),
            numpyro.plate("site", 5, dim=-1),
        ):
            numpyro.sample("y", wrap(process(0.3)), obs=y)

    with pytest.raises(ValueError, match="plate over its own locations"):
        total(model)


def test_a_latent_field_in_a_scan():
    def step(last, y):
        field = js.GaussianProcess(js.Exponential(0.4), X, last / 2)
        return js.sample_latent("f", field, lambda f: dist.Poisson(jnp.exp(f)).log_prob(y)), None

    def unrolled():
        last = handlers.scope(step, "a")(jnp.zeros(5), Y[0])[0]
        handlers.scope(step, "b")(last, Y[1])

    white = jnp.asarray(RNG.normal(size=(2, 5)))
    scanned = handlers.seed(lambda: scan(step, jnp.zeros(5), Y), 0)
    expected = log_density(unrolled, (), {}, {"a/f_white": white[0], "b/f_white": white[1]})[0]
    assert_allclose(log_density(scanned, (), {}, {"f_white": white})[0], expected)


@pytest.mark.parametrize("prior", ["matern", "random_walk"])
def test_every_pooled_draw_is_integrable(prior):
    def model():
        with numpyro.plate("region", 2, dim=-2):
            parent = js.sample_spectrum("parent", BASIS, 2, prior)
            with numpyro.plate("group", 3):
                return js.sample_spectrum(
                    "own", BASIS, 2, around=parent, tau_prior=dist.HalfNormal(9.0)
                )

    beta = jax.vmap(lambda key: handlers.seed(model, key)().coefficients)(
        jax.random.split(KEY, 500)
    )
    assert beta.shape == (500, 2, 3, 5)
    assert (beta[..., 1] > beta[..., 0]).all() and (beta[..., -2] > beta[..., -1]).all()
