"""The cache of compiled programs can cost time, and nothing else."""

import os
import stat

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxspec as js
from jaxspec.numerics import lapack
from jaxspec.numerics.locations import distance
from jaxspec.runtime import store, threads
from jaxspec.runtime.batches import map_rows
from jaxspec.runtime.programs import forget_programs

ROWS = np.array([[3.0, 4.0], [5.0, 12.0]])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXSPEC_CACHE", raising=False)
    return tmp_path / "jaxspec"


def in_a_new_life(function=distance):
    forget_programs()
    assert map_rows(function, (np.zeros(2),), ROWS).tolist() == [5, 13]


def test_a_program_is_kept_privately_and_not_compiled_again(folder, compilations):
    in_a_new_life()
    (path,) = folder.iterdir()
    assert [stat.S_IMODE(p.stat().st_mode) for p in (folder, path)] == [0o700, 0o600]
    assert compilations
    compilations.clear()
    in_a_new_life()
    assert not compilations


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:50] + b"x" + b[51:]]
)
def test_a_damaged_file_is_replaced(folder, compilations, damage):
    in_a_new_life()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    compilations.clear()
    in_a_new_life()
    assert len(compilations) == 1
    assert store.read(path.stem)


def test_a_loaded_program_returns_whole_objects(folder):
    for _ in range(2):
        forget_programs()
        found = map_rows(js.observations.Warp, (np.ones(()),), ROWS)
        assert found.tails.tolist() == ROWS.tolist()
    assert len(list(folder.iterdir())) == 1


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


def test_code_from_elsewhere_is_not_stored(folder):
    in_a_new_life(lambda origin, row: distance(origin, row))
    assert not list(folder.glob("*"))


def test_the_least_recently_used_go_at_the_cap(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 300)
    for age, key in enumerate("ab"):
        store.write(key, bytes(100))
        os.utime(folder / f"{key}.program", (age, age))
    store.read("a")
    store.write("c", bytes(100))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]


def test_a_limit_on_blas_threads_is_never_raised(monkeypatch):
    monkeypatch.setattr(threads, "num_cores", lambda: 16)

    def count(_):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(1, "blas"):
        assert threads.map_in_threads(count, range(2)) == [1, 1]


def test_without_lapack_xla_gives_the_same(monkeypatch):
    def density(n):
        process = js.GaussianProcess(js.Exponential(2.0), np.arange(n), noise=0.1)
        return process._field.solver.log_density(
            process.kernel, process._field.x, np.full(n, 0.1), np.ones((1, n))
        )

    assert lapack.is_usable()
    expected = density(5)
    monkeypatch.setattr(lapack, "is_usable", lambda: False)
    monkeypatch.setattr(lapack, "solve_packed", None)
    np.testing.assert_allclose(density(5), expected, rtol=1e-12)
