"""Fits that a release saved open whole, and predict as they did."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxspec as js
from jaxspec.model.problem import Estimates

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

HERE = Path(__file__).parent
outcome = runpy.run_path(str(HERE / "record.py"))["outcome"]


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format_*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_fit_is_as_it_was_and_stays_so_when_saved_again(path, tmp_path):
    recorded = json.loads(path.with_suffix(".json").read_text())
    js.load(path).save(tmp_path / "again.nc")
    for file in (path, tmp_path / "again.nc"):
        then, now = recorded["found"], outcome(js.load(file), recorded["asked"])
        for name in ("mean", "sd", "interval"):
            np.testing.assert_allclose(now[name], then[name], rtol=1e-8)
        assert list(now["summary"]) == list(then["summary"])
        np.testing.assert_allclose([*now["summary"].values()], [*then["summary"].values()])
        for name in ("sites", "diagnostics", "converged", "log"):
            assert now[name] == then[name]
        assert set(then["data"]) <= {*now["data"], *Estimates._fields}


@pytest.mark.parametrize(
    "path",
    sorted(HERE.glob("posteriors_*/*.nc")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_saved_posterior_is_as_it_was(path):
    module = runpy.run_path(str(HERE / "posteriors.py"))
    given, asked = module["cases"]()[path.stem]
    then = json.loads(path.with_suffix(".json").read_text())
    now = module["outcome"](js.load(path, *given), asked)
    assert now.pop("draws") == pytest.approx(then.pop("draws"))
    for name, values in then.items():
        np.testing.assert_allclose(now[name], values, rtol=1e-6)
