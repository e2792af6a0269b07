"""What a model does is supported, or refused by name. None of it is guessed."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import stats

import jaxspec as js
from jaxspec.inference.target import Target
from jaxspec.runtime.programs import forget_programs

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"east": 1000 * RNG.random(12), "effort": RNG.uniform(1, 3, 12)})
NEW = pd.DataFrame({"east": [100.0, 650.0], "effort": [1.0, 20.0]})
Y, COUNTS = np.sin(DATA["east"].to_numpy() / 200), RNG.poisson(3.0, 12)
ONE = {"length": np.full((2, 8), 0.3)}
SETTINGS = {"noise": 0.1}
pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")


def in_km(data, y=None):
    kernel = js.Exponential(numpyro.sample("length", dist.LogNormal())).on("east")
    places = data.assign(east=data["east"] / 1000)
    numpyro.sample("y", js.GaussianProcess(kernel, places, noise=SETTINGS["noise"]), obs=y)


def kriged(old, new):
    matrix, cross = (np.exp(-np.abs(np.subtract.outer(v, old)) / 0.3) for v in (old, new))
    return cross @ np.linalg.solve(matrix + 0.1 * np.eye(len(old)), Y)


def test_new_locations_pass_through_the_model():
    mean = js.Posterior(in_km, ONE, DATA, Y).predict("y", NEW).mean
    assert_allclose(mean, kriged(*(v["east"].to_numpy() / 1000 for v in (DATA, NEW))))


def test_a_term_is_drawn_in_the_units_that_its_process_has():
    def model(data):
        kernel = js.Exponential(numpyro.sample("length", dist.LogNormal())).on("east")
        places = data.assign(east=data["east"] / 1000)
        numpyro.sample("y", js.GaussianProcess(js.Terms(line=kernel), places, noise=0.1), obs=Y)

    km, curve = js.plot.terms(js.Posterior(model, ONE, DATA)).axes[0].lines[0].get_data()
    assert_allclose(curve, kriged(DATA["east"].to_numpy() / 1000, np.asarray(km)), atol=1e-9)


def test_locations_may_depend_on_a_parameter():
    def warped(x, y=None):
        places = x / numpyro.sample("length", dist.LogNormal())
        numpyro.sample("y", js.GaussianProcess(js.Exponential(1.0), places, noise=0.1), obs=y)

    old, new = (v["east"].to_numpy() / 1000 for v in (DATA, NEW))
    assert_allclose(js.Posterior(warped, ONE, old, Y).predict("y", new).mean, kriged(old, new))


def test_a_changed_helper_is_never_stale(monkeypatch):
    posterior = js.Posterior(in_km, ONE, DATA, Y)
    before, kept = posterior.predict("y", NEW).sd, pickle.dumps(posterior)
    assert_allclose(pickle.loads(kept).predict("y", NEW).sd, before)
    monkeypatch.setitem(SETTINGS, "noise", 4.0)
    assert (js.Posterior(in_km, ONE, DATA, Y).predict("y", NEW).sd > before + 1).all()
    with pytest.raises(ValueError, match="has changed since"):
        posterior.predict("y", NEW)
    with pytest.raises(ValueError, match="another density"):
        pickle.loads(kept).predict("y", NEW)


def test_a_second_sample_compiles_nothing(compilations):
    first = js.sample(in_km, DATA, Y, max_draws=20, progress=False)
    forget_programs()
    compilations.clear()
    second = js.sample(in_km, DATA, Y, max_draws=20, progress=False)
    assert not compilations
    assert_allclose(first.draws["length"], second.draws["length"])


def test_a_likelihood_function_predicts_on_the_scale_of_the_data():
    def counts(observation):
        def model(data, y=None):
            kernel = js.Exponential(1000 * numpyro.sample("length", dist.LogNormal())).on("east")
            own = observation(data["effort"].to_numpy())
            numpyro.sample("y", js.ObservedProcess(js.GaussianProcess(kernel, data), own), obs=y)

        return js.Posterior(model, ONE, DATA, COUNTS)

    named = counts(js.observations.Poisson).predict("y", NEW)
    posterior = counts(lambda effort: lambda f: dist.Poisson(effort * jnp.exp(f)))
    own = posterior.predict("y", NEW)
    assert_allclose([own.mean, own.sd], [named.mean, named.sd], rtol=1e-3)
    assert_allclose(own.log_prob([2, 30]), named.log_prob([2, 30]), atol=1e-3)
    assert_allclose(own.exceedance([2, 30]), named.exceedance([2, 30]), atol=0.03)
    assert_allclose(own.quantile(0.5), named.quantile(0.5), atol=1)
    assert_allclose(posterior.predict("y", NEW, include_noise=False).mean, named.mean, rtol=1e-3)
    for averaged in (False, True):
        draws = posterior.simulate("y", NEW, num_draws=2000, averaged=averaged)
        assert (np.abs(draws.mean(0) - named.mean) < 4 * named.sd / 2000**0.5).all()
        assert (draws % 1 == 0).all() != averaged


def test_roles_are_declared_and_not_read_from_names():
    def model():
        numpyro.sample("fake_weights", dist.Normal().expand([3]).to_event(1))
        with handlers.scope(prefix="a"):
            js.sample_spectrum("s", js.SplineBasis(0.0, 2.0, 6), dim=2)

    roles = {each.name: each.role for each in Target.of(model).latents}
    assert roles["fake_weights"] == "free" and roles["a/s_innovations"] == "innovations"


@pytest.mark.parametrize("power", [np.ones(12), 3.0])
def test_a_scale_is_a_power_on_the_likelihood(power):
    def model():
        level = numpyro.sample("level", dist.Normal())
        with handlers.scale(scale=power):
            numpyro.sample("y", dist.Normal(level), obs=Y)

    draws, total = js.sample(model, progress=False).draws["level"], 1 + 12 * np.mean(power)
    exact = stats.norm(np.sum(power * Y) / total, total**-0.5)
    assert stats.kstest(draws.ravel(), exact.cdf).statistic < 0.08


def subsampled():
    with numpyro.plate("rows", 12, subsample_size=4):
        numpyro.sample("a", dist.Normal())


@pytest.mark.parametrize(
    "model, cause",
    [
        (subsampled, "'rows' is subsampled"),
        (
            lambda: numpyro.sample("a", dist.Normal(numpyro.param("p", 1.0))),
            "'p' is a numpyro.param",
        ),
        (handlers.scale(lambda: in_km(DATA, Y), np.ones(12)), "handlers.scale gives 'y' an array"),
    ],
)
def test_what_has_no_one_density_is_refused_by_name(model, cause):
    with pytest.raises(ValueError, match=cause):
        js.sample(model, progress=False)


def test_any_name_is_saved_and_nothing_is_computed_for_it(tmp_path, monkeypatch):
    names = ["chain", "draw", "a/b", "a.b", "v", "v_dim_0", "é x"]

    def model():
        for name in names:
            numpyro.sample(name, dist.Normal().expand([2]).to_event(1))
        in_km(DATA, Y)

    draws = ONE | {name: RNG.normal(size=(2, 8, 2)) for name in names}
    monkeypatch.delattr(js.Posterior, "leave_one_out")
    js.Posterior(model, draws).save(tmp_path / "p.nc")
    np.testing.assert_equal(js.load(tmp_path / "p.nc", model).draws, draws)


@pytest.mark.parametrize("is_term", [False, True])
def test_a_peaked_spline_is_drawn_on_a_fine_grid(is_term):
    def model(x):
        beta = np.array([-43.0, -11.0, 24.0, 45.0, 38.0, -40.0, -85.0, -94.0])
        spectrum = js.SplineSpectrum(js.SplineBasis(-0.3, 4.7, 8), beta)
        kernel = js.SpectralKernel(spectrum, 2, numpyro.sample("length", dist.LogNormal()))
        kernel = js.Terms(field=kernel) if is_term else kernel
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=0.1), obs=Y)

    posterior = js.Posterior(model, ONE, np.random.default_rng(0).random((12, 2)))
    grid = np.indices((25, 25)).reshape(2, -1).T / 25
    draws = posterior.simulate("y", grid, include_noise=False, num_draws=400, among=1)
    assert_allclose(draws.std(0), posterior.predict("y", grid, include_noise=False).sd, rtol=0.2)
