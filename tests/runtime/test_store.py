"""The cache works again after any damage, and is not emptied without cause."""

import sqlite3
from contextlib import closing

import pytest

from jaxspec.runtime import store

LARGE = bytes(range(256)) * 400


@pytest.fixture(autouse=True)
def index(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXSPEC_CACHE", raising=False)
    store.write("old", LARGE)
    return store.folder() / "cache.db"


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"not a database" * 99,
        lambda content: content[: len(content) // 2],
        lambda content: content[:4096] + bytes(len(content) - 4096),
        lambda content: content.replace(b"access_time", b"axxess_time"),
        lambda content: content.replace(b"disk_min_file_size", b"disk_min_file_sizx"),
    ],
    ids=["overwritten", "cut", "zeroed", "schema", "setting"],
)
def test_a_damaged_index_is_replaced(index, damage):
    index.write_bytes(damage(index.read_bytes()))
    (mine := index.with_name("notes.txt")).touch()
    store.write("new", LARGE[::-1])
    assert store.read("new") == LARGE[::-1] and store.read("old") is None
    assert len(list(index.parent.rglob("*.val"))) == 1 and mine.exists()
    assert "with 1 programs" in store.describe()


def test_a_lost_entry_is_a_miss_and_can_be_written_again(index):
    next(index.parent.rglob("*.val")).unlink()
    assert store.read("old") is None
    store.write("old", LARGE)
    assert store.read("old") == LARGE


def test_a_full_disk_is_not_damage(monkeypatch):
    def fill(*_):
        with closing(sqlite3.connect(":memory:")) as database:
            database.executescript("PRAGMA max_page_count = 1; CREATE TABLE a (b)")

    monkeypatch.setattr(store.Cache, "set", fill)
    store.write("new", LARGE)
    assert store.read("old") == LARGE
