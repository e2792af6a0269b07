"""A call that a release's manual showed, and a flag that it offered, still mean the same."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
TODAY = runpy.run_path(str(HERE / "record.py"))["interface"]()
RELEASES = sorted(HERE.glob("interface_*.json"))


# Defaults that have changed, each with an upgrade step in the changelog.
CHANGED = {("lonlat", "False"): "None"}


def accepts(new, old):
    """Whether every call that the parameters `old` took binds the same way to `new`."""
    if old is None or new is None:
        return old == new
    old = [[name, kind, CHANGED.get((name, default), default)] for name, kind, default in old]
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_names_and_signatures(path):
    names, recorded = TODAY["names"], json.loads(path.read_text())["names"]
    assert not recorded.keys() - names.keys()
    assert not [name for name, old in recorded.items() if not accepts(names[name], old)]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_flags(path):
    for command, old in json.loads(path.read_text())["commands"].items():
        new = TODAY["commands"][command]
        for flag, (is_flag, multiple, required) in old.items():
            assert new[flag][:2] == [is_flag, multiple], flag
            assert new[flag][2] <= required, flag
        assert not [flag for flag, (*_, required) in new.items() if required and flag not in old]


X, SEED = ["x", "POSITIONAL_OR_KEYWORD", None], ["seed", "KEYWORD_ONLY", "0"]


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        ([X, ["y", "POSITIONAL_OR_KEYWORD", "1"], SEED], True),
        ([X], False),
        ([["y", "POSITIONAL_OR_KEYWORD", "1"], X, SEED], False),
        ([X, SEED, ["size", "KEYWORD_ONLY", None]], False),
        ([X, ["seed", "KEYWORD_ONLY", "1"]], False),
    ],
)
def test_a_break_is_seen(new, is_kept):
    assert accepts(new, [X, SEED]) == is_kept
