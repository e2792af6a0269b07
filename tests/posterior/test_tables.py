"""Predicting from a new table, and term by term."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import infer

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG = np.random.default_rng(0)
ALL = pd.DataFrame(RNG.random((35, 4)) + [0, 0, 0, 1], columns=["x", "y", "depth", "effort"])  # noqa: RUF005
ALL = ALL.assign(
    vessel=np.resize(["a", "b", "c"], 35), code=np.arange(35) % 3, count=RNG.poisson(4, 35)
)
TABLE, NEW = ALL[:30], ALL[30:].drop(columns="count").assign(vessel=list("abcdd"))
DRAWS = {"slope": np.full(4, 0.7), "variance": np.full(4, 0.5)}


def kernel(variance=0.5):
    return js.Terms(field=js.Exponential(0.3).on("x", "y"), vessel=js.Nugget(variance).on("vessel"))


def model(data, covariate=lambda data: data["depth"], solver=None):
    mean = numpyro.sample("slope", dist.Normal()) * np.asarray(covariate(data))
    terms = kernel(numpyro.sample("variance", dist.LogNormal()))
    process = js.GaussianProcess(terms, data, mean, solver=solver)
    seen = js.ObservedProcess(process, js.observations.Poisson(data["effort"]))
    numpyro.sample("y", seen, obs=np.asarray(data["count"]))


@pytest.fixture(scope="module")
def posterior():
    return js.Posterior(model, DRAWS, TABLE)


@pytest.mark.parametrize(
    "solver", [None, js.Vecchia(TABLE[["x", "y"]], 29)], ids=["dense", "vecchia"]
)
def test_the_mean_and_the_exposure_come_from_the_new_table(solver):
    process = js.GaussianProcess(kernel(), TABLE, 0.7 * TABLE.depth)
    seen = js.ObservedProcess(process, js.observations.Poisson(TABLE.effort))
    f = seen.predict(TABLE["count"], NEW, new_mean=0.7 * NEW.depth)
    found = js.Posterior(model, DRAWS, TABLE, solver=solver).predict("y", NEW)
    assert_allclose(found.mean, NEW.effort * np.exp(f.mean + f.variance / 2), rtol=1e-4)
    assert found.to_frame().index.equals(NEW.index)


@pytest.mark.parametrize(
    ("covariate", "new", "message"),
    [
        (lambda data: data.depth - data.depth.mean(), NEW, "centres, scales or codes"),
        (
            lambda data: data.vessel.astype("category").cat.codes,
            NEW.assign(vessel="A boat that sorts first"),
            "centres, scales or codes",
        ),
        (lambda data: TABLE.depth, NEW, "needs new_mean"),
        (lambda data: data.depth, NEW.drop(columns="effort"), "reads the column 'effort'"),
        (lambda data: data.depth, NEW.drop(columns="x"), "reads the column 'x'"),
    ],
)
def test_a_model_that_new_rows_would_change_is_refused(covariate, new, message):
    with pytest.raises(ValueError, match=message):
        js.Posterior(model, DRAWS, TABLE, covariate).predict("y", new)


def test_labels_that_a_model_codes_keep_their_fitted_codes():
    coded, plain = (
        js.Posterior(model, DRAWS, TABLE, covariate).predict("y", NEW[1:3]).mean
        for covariate in (lambda v: v.vessel.astype("category").cat.codes, lambda v: v.code)
    )
    assert_allclose(coded, plain)


def test_a_new_group_does_not_take_a_sampled_groups_effect():
    def sampled(data):
        effects = numpyro.sample("effects", dist.Normal().expand([3]).to_event(1))
        mean = jnp.asarray(effects)[data["code"].to_numpy()]
        process = js.GaussianProcess(js.Exponential(0.3).on("x", "y"), data, mean, 0.1)
        numpyro.sample("y", process, obs=TABLE["count"].to_numpy())

    with pytest.raises(ValueError, match="unseen group"):
        js.Posterior(sampled, {"effects": np.ones((4, 3))}, TABLE).predict("y", NEW.assign(code=3))


def test_a_column_that_the_model_derives_is_derived_for_new_rows():
    def derived(data):
        return data.assign(x=np.log(data.x))

    found = js.Posterior(lambda data: model(derived(data)), DRAWS, TABLE).predict("y", NEW)
    wanted = js.Posterior(model, DRAWS, derived(TABLE)).predict("y", derived(NEW))
    assert_allclose(found.mean, wanted.mean)


def test_the_terms_draws_add_up_to_the_fields(posterior):
    field, vessel, both = (
        posterior.simulate("y", NEW, term=k, num_draws=4000)
        for k in ("field", "vessel", ["field", "vessel"])
    )
    rate = posterior.simulate("y", NEW, include_noise=False, num_draws=4000)
    assert_allclose(field + vessel, both, atol=1e-8)
    assert_allclose(both, np.log(rate) - 0.7 * NEW.depth.to_numpy(), atol=1e-3)
    assert_allclose(vessel[:, 3], vessel[:, 4], atol=1e-3)
    wanted = posterior.predict("y", NEW, term="vessel")
    assert_allclose([vessel.mean(0), vessel.std(0)], [wanted.mean, wanted.sd], atol=0.04)


def test_each_term_is_drawn_and_described(posterior):
    field, vessel, _ = js.plot.terms(posterior).axes
    assert [label.get_text() for label in vessel.get_xticklabels()] == ["a", "b", "c"]
    wanted = posterior.predict("y", {"vessel": ["a", "b", "c"]}, term="vessel").mean
    assert_allclose(vessel.lines[1].get_ydata(), wanted)
    assert (field.get_title(), field.get_xlabel()) == ("field", "x")
    assert_allclose(posterior.covariance([0.3])[0, 0], np.exp(-1))


def test_nuts_svi_and_sample_agree_and_the_posterior_is_saved(tmp_path):
    def groups(data, y):
        terms = kernel(numpyro.sample("variance", dist.LogNormal()))
        numpyro.sample("y", js.GaussianProcess(terms, data, 4.0, 3.0), obs=y)

    given = TABLE, TABLE["count"].to_numpy() + 2.0 * TABLE["code"].to_numpy()
    js.sample(groups, *given, progress=False).save(tmp_path / "a.nc")
    ours = np.log(js.load(tmp_path / "a.nc", groups, *given).draws["variance"]).mean()
    mcmc = infer.MCMC(infer.NUTS(groups), num_warmup=100, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), *given)
    guide = infer.autoguide.AutoNormal(groups)
    svi = infer.SVI(groups, guide, optax.adam(0.02), infer.Trace_ELBO(4))
    fitted = svi.run(jax.random.key(0), 400, *given, progress_bar=False).params
    others = np.log(mcmc.get_samples()["variance"]).mean(), fitted["variance_auto_loc"]
    assert_allclose(others, ours, atol=0.2)


def test_too_few_knots_are_a_problem(monkeypatch):
    monkeypatch.setattr("jaxspec.solvers.features._MOST_GUESSED", 5)

    def rough():
        length = 0.02 * numpyro.sample("variance", dist.LogNormal())
        terms = kernel() + js.Terms(depth=js.Exponential(length).on("depth"))
        solver = js.Vecchia(TABLE[["x", "y"]], num_knots=5)
        process = js.GaussianProcess(
            terms, TABLE, numpyro.sample("slope", dist.Normal()), 1.0, solver
        )
        numpyro.sample("y", process, obs=TABLE["count"].to_numpy())

    with pytest.warns(js.ConvergenceWarning, match="knots"):
        assert "num_knots" in js.Posterior(rough, DRAWS).problems[-1]
