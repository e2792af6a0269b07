"""Named terms, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js


def survey(n, groups=5, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 4)), columns=["x", "y", "depth", "year"])
    return table.assign(
        year=table.year - 0.5, vessel=[f"v{k}" for k in rng.integers(groups, size=n)]
    )


def terms(variance=0.5):
    return js.Terms(
        field=js.Exponential(0.3).on("x", "y"),
        depth=js.SquaredExponential(0.3, 0.7).on("depth"),
        vessel=js.Nugget(variance).on("vessel"),
        trend=js.Exponential(0.6, 0.4).on("x", "y") * js.Linear().on("year"),
        slopes=js.Nugget(0.2).on("vessel") * js.Linear(2.0).on("year"),
    )


def matrices(a, b):
    h, same = (
        cdist(a[["x", "y"]], b[["x", "y"]]),
        np.equal.outer(*(v.vessel.to_numpy() for v in (a, b))),
    )
    return {
        "field": np.exp(-h / 0.3),
        "depth": 0.7 * np.exp(-(cdist(a[["depth"]], b[["depth"]]) ** 2) / 0.18),
        "vessel": 0.5 * same,
        "trend": 0.4 * np.exp(-h / 0.6) * np.outer(a.year, b.year),
        "slopes": 0.4 * same * np.outer(a.year, b.year),
    }


def whole(table):
    return sum(matrices(table, table).values()) + 0.1 * np.eye(len(table))


def values(table):
    return np.linalg.cholesky(whole(table)) @ np.random.default_rng(1).normal(size=len(table))


TABLE, NEW = survey(30), survey(6, 8, seed=2)
Y = values(TABLE)


def expected(names, table=TABLE, y=Y):
    cross, prior = (sum(matrices(NEW, v)[k] for k in names) for v in (table, NEW))
    weights = np.linalg.solve(whole(table), cross.T).T
    return weights @ y, prior - weights @ cross.T


@pytest.mark.parametrize("names", [["field"], ["vessel"], ["trend", "depth", "slopes"]])
def test_a_term_has_the_mean_and_covariance_of_dense_algebra(names):
    process, (mean, covariance) = js.GaussianProcess(terms(), TABLE, 3.0, 0.1), expected(names)
    joint, each = (f(Y + 3, NEW, term=names) for f in (process.conditional, process.predict))
    assert_allclose([joint.mean, each.mean], [mean, mean], atol=1e-8)
    assert_allclose(joint.covariance_matrix, covariance, atol=1e-8)
    assert_allclose(each.variance, covariance.diagonal(), atol=1e-8)


def test_an_unseen_level_has_the_priors_spread_and_needs_no_other_column():
    found = js.GaussianProcess(terms(), TABLE, noise=0.1).predict(
        Y, {"vessel": ["new"]}, term="vessel"
    )
    assert_allclose([found.mean, found.variance], [[0], [0.5]], atol=1e-12)


@pytest.mark.parametrize(
    "table",
    [
        TABLE.iloc[:, ::-1].assign(note="unused"),
        TABLE.astype({"vessel": "category"}),
        pl.from_pandas(TABLE),
        {name: column.to_numpy() for name, column in TABLE.items()},
    ],
    ids=["pandas", "categories", "polars", "dict"],
)
def test_every_kind_of_table_gives_the_density(table):
    found = js.GaussianProcess(terms(), table, noise=0.1).log_prob(Y)
    assert found == pytest.approx(stats.multivariate_normal(cov=whole(TABLE)).logpdf(Y))


def test_traced_columns_and_a_batch_of_kernels():
    coded = {k: v.to_numpy() for k, v in TABLE.assign(vessel=TABLE.vessel.factorize()[0]).items()}
    density = jax.jit(lambda t, v: js.GaussianProcess(terms(v), t, noise=0.1).log_prob(Y))
    without = whole(TABLE) - matrices(TABLE, TABLE)["vessel"]
    wanted = [stats.multivariate_normal(cov=v).logpdf(Y) for v in (whole(TABLE), without)]
    assert_allclose(density(coded, np.array([0.5, 0.0])), wanted)


@pytest.mark.parametrize(
    ("kernel", "table", "message"),
    [
        (terms(), TABLE.drop(columns="depth"), "'depth' needs the column 'depth'"),
        (terms(), TABLE.assign(depth="deep"), "'depth' takes distances in 'depth', which holds"),
        (terms(), TABLE.assign(vessel=TABLE.vessel.shift()), "'vessel' needs 'vessel'.* row 0"),
        (terms() + js.Terms(rest=js.Nugget()), TABLE, "'rest' has a Nugget that names no columns"),
    ],
)
def test_mistakes_name_the_term_and_the_column(kernel, table, message):
    with pytest.raises(ValueError, match=message):
        js.GaussianProcess(kernel, table)


def test_labels_of_another_kind_are_not_taken_for_new_groups():
    with pytest.raises(ValueError, match="other kinds of label"):
        js.GaussianProcess(terms(), TABLE, noise=0.1).predict(Y, NEW.assign(vessel=1))


def test_beside_vecchia_with_every_neighbour_all_is_exact():
    table = pd.concat([TABLE, TABLE[:5].assign(vessel="v1")])
    y, solver = values(table), js.Vecchia(table[["y", "x"]], 34)
    ours, dense = (js.GaussianProcess(terms(), table, 0.0, 0.1, s) for s in (solver, None))

    def outcome(process):
        root = process.transforms[0](np.eye(len(y)))
        found = [
            process.predict(y, NEW, term=term) for term in (None, "field", ["vessel", "depth"])
        ]
        counts = js.ObservedProcess(process, js.observations.Poisson()).log_prob(np.exp(y).round())
        moments = [v for each in found for v in (each.mean, each.variance)]
        back = process.transforms[0].inv(root)
        return process.log_prob(y), process.loo_log_prob(y), root.T @ root, back, counts, *moments

    for found, wanted in zip(
        *(jax.jit(lambda p=p: outcome(p))() for p in (ours, dense)), strict=True
    ):
        assert_allclose(found, wanted, atol=1e-4)


def test_groups_beside_vecchia_are_within_one_of_the_exact_density():
    each = matrices(table := survey(1000, 20), table)
    matrix = each["field"] + each["vessel"] + each["depth"] + 0.1 * np.eye(1000)
    y = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=1000)

    def density(variance, solver):
        kernel = js.Terms(**{k: terms(variance)[k] for k in ("field", "vessel", "depth")})
        return js.GaussianProcess(kernel, table, 0.0, 0.1, solver).log_prob(y)

    solver = js.Vecchia(table[["x", "y"]])
    found, slope = jax.jit(jax.value_and_grad(lambda v: density(v, solver)))(0.5)
    assert_allclose(found, stats.multivariate_normal(cov=matrix).logpdf(y), atol=1)
    assert_allclose(slope, jax.jit(jax.grad(lambda v: density(v, None)))(0.5), atol=0.1)


def test_a_season_in_a_plain_sum_is_not_left_to_the_neighbours():
    t = np.arange(600) / 12
    kernel = js.Periodic(1.0, 1.0) * js.SquaredExponential(80.0) + js.Exponential(0.5, 0.05)
    y = js.GaussianProcess(kernel, t, noise=0.01).sample(jax.random.key(0))
    found, wanted = (
        js.GaussianProcess(kernel, t, 0.0, 0.01, s).log_prob(y) for s in (js.Vecchia(t), None)
    )
    assert_allclose(found, wanted, atol=0.1)


def test_a_field_for_each_group_shares_the_neighbours_of_a_lasting_one():
    field = js.Exponential(0.3).on("x", "y")
    kernel = js.Terms(lasting=field, yearly=field * js.Nugget().on("vessel"))
    y = np.sin(5 * TABLE["x"].to_numpy())
    near, exact = (
        js.GaussianProcess(kernel, TABLE, noise=0.1, solver=solver).log_prob(y)
        for solver in (js.Vecchia(TABLE[["x", "y"]], len(TABLE) - 1), js.Dense())
    )
    assert float(near) == pytest.approx(float(exact), abs=1e-6)
