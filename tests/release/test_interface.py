"""A call that a release's manual showed, and a flag that it offered, still mean the same."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RECORD = runpy.run_path(str(HERE / "record.py"))
TODAY = RECORD["interface"]()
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


@pytest.mark.parametrize(
    ("name", "manual", "is_shown"),
    [
        ("Fit.predict", "fit.predict(x)", True),
        ("Matern.semivariance", "js.Matern(1.5, 2.0).semivariance(h)", True),
        ("Matern.max_dim", "`kernel.max_dim`", True),
        ("Matern.length_scale", "its `length_scale`", True),
        ("Prediction.quantile", "with `quantile`", True),
        ("Prediction.quantile", "fit.predict(x)", False),
        ("Vecchia.predict", "`Vecchia` can `predict`, as in fit.predict(x)", False),
        ("Vecchia.draw", "Each `draw` has", False),
    ],
)
def test_a_member_is_pinned_only_if_it_is_shown_on_its_class(name, manual, is_shown):
    assert RECORD["is_shown"](name, manual) == is_shown
