"""The cache of compiled programs can cost time, and nothing else."""

import stat

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from diskcache import Cache
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import jaxspec as js
from jaxspec.runtime import store, threads
from jaxspec.runtime.batches import map_rows
from jaxspec.runtime.programs import forget_programs
from jaxspec.space.locations import distance

ROWS = np.array([[3.0, 4.0], [5.0, 12.0]])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXSPEC_CACHE", raising=False)
    return tmp_path / "jaxspec"


def stored(folder):
    with Cache(folder) as cache:
        return list(cache)


def in_a_new_life(function=distance):
    forget_programs()
    assert map_rows(function, (np.zeros(2),), ROWS).tolist() == [5, 13]


def test_a_program_is_kept_privately_and_not_compiled_again(folder, compilations):
    in_a_new_life()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert compilations
    compilations.clear()
    in_a_new_life()
    assert not compilations


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:500] + b[509:499:-1] + b[510:]]
)
def test_a_damaged_file_is_replaced(folder, compilations, damage):
    in_a_new_life()
    (key,) = stored(folder)
    store.write(key, damaged := damage(store.read(key)))
    compilations.clear()
    in_a_new_life()
    assert len(compilations) == 1
    assert store.read(key) != damaged


def test_a_loaded_program_returns_whole_objects(folder):
    for _ in range(2):
        forget_programs()
        found = map_rows(js.observations.Warp, (np.ones(()),), ROWS)
        assert found.tails.tolist() == ROWS.tolist()
    assert len(stored(folder)) == 1


def test_a_loaded_program_puts_each_leaf_of_a_distribution_in_its_place(folder, monkeypatch):
    """NumPyro keeps a distribution's fields in a set, whose order differs between processes."""
    for order in (("loc", "scale"), ("scale", "loc")):
        monkeypatch.setattr(
            dist.Normal, "gather_pytree_data_fields", classmethod(lambda _, v=order: v)
        )
        forget_programs()
        found = map_rows(dist.Normal, (ROWS[0],), ROWS[1:])
        assert (found.loc.tolist(), found.scale.tolist()) == ([[3, 4]], [[5, 12]])


def test_off_unwritable_or_open_to_others(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXSPEC_CACHE", "off")
        in_a_new_life()
        assert not folder.exists()
    folder.write_text("a file in the way")
    in_a_new_life()
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)
    in_a_new_life()
    assert not list(folder.iterdir())


def test_code_from_elsewhere_is_known_by_its_operations(folder, compilations):
    factors = [1.0]

    def scaled(origin, row):
        return factors[0] * distance(origin, row)

    in_a_new_life(scaled)
    compilations.clear()
    in_a_new_life(scaled)
    assert not compilations
    factors[0] = 2.0
    forget_programs()
    assert map_rows(scaled, (np.zeros(2),), ROWS).tolist() == [10, 26]


def test_the_least_recently_used_go_at_the_cap(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 3_000_000)
    for key in range(30):
        store.write(str(key), bytes(200_000))
        store.read("0")
    assert "0" in stored(folder) and "1" not in stored(folder) and len(stored(folder)) <= 15


def test_a_limit_on_blas_threads_is_never_raised(monkeypatch):
    monkeypatch.setattr(threads, "num_cores", lambda: 16)

    def count(_):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(1, "blas"):
        assert threads.map_in_threads(count, range(2)) == [1, 1]


def test_a_setting_of_jax_has_its_own_program(folder):
    in_a_new_life()
    with jax.default_matmul_precision("bfloat16"):
        in_a_new_life()
    assert len(stored(folder)) == 2


def test_source_that_changed_after_the_import_is_not_stored(folder, monkeypatch):
    monkeypatch.setattr("jaxspec.runtime.programs._IMPORTED_AT", 0.0)
    in_a_new_life()
    assert not stored(folder)


def test_a_density_and_its_gradient_can_be_exported():
    x, y = np.arange(5.0), np.sin(np.arange(5.0))

    def density(scale):
        return js.GaussianProcess(js.Exponential(scale), x, noise=0.1).log_prob(y)

    exported = jax.export.export(jax.jit(jax.value_and_grad(density)))(2.0)
    value, _ = exported.call(2.0)
    covariance = np.exp(-np.abs(x - x[:, None]) / 2) + 0.1 * np.eye(5)
    assert value == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y), rel=1e-6)
