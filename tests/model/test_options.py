"""One declaration gives `fit` its arguments, the command its flags and the file its header."""

import inspect
import warnings
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli.fit import fit as command
from jaxspec.data.table import Data
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification
from jaxspec.workflow.fitting import check

DATA = Data.of(np.arange(9.0), np.sin(np.arange(9.0)))


@pytest.mark.parametrize("name", ABOUT)
def test_an_option_is_an_argument_and_a_flag(name):
    assert inspect.signature(js.fit).parameters[name].default == getattr(Options(), name)
    assert f"{name}: " in js.fit.__doc__
    assert {"bounds": "value_range"}.get(name, name) in [flag.name for flag in command.params]


@pytest.mark.parametrize(
    ("idle", "beside"),
    [
        ({"prior": "ensley"}, {"kernel": "matern"}),
        ({"num_knots": 8}, {"kernel": "exponential"}),
        ({"num_neighbors": 5}, {}),
        ({"num_chains": 2}, {"method": "laplace"}),
    ],
)
def test_an_option_that_cannot_apply_is_reported(idle, beside):
    with pytest.warns(UserWarning, match=f"{next(iter(idle))} is an option of .* no effect"):
        Specification.choose(Options(**idle, **beside), DATA)
    with warnings.catch_warnings(action="error"):
        Specification.choose(Options(**idle, solver="vecchia"), DATA)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="kernal"):
        js.fit(DATA.x, DATA.y, kernal="matern")


def test_the_manual_says_which_options_go_together():
    text = (Path(__file__).parents[2] / "docs" / "measurements.md").read_text("utf-8")
    lines = text.split("## What goes together")[1].strip().split("\n\n")[0].splitlines()
    (_, *likelihoods), _, *rows = ([v.strip() for v in k.split("|")[1:-1]] for k in lines)
    x, y = np.random.default_rng(0).random((12, 2)), np.arange(12.0) % 5
    options = {"transform": "auto", "bounds": (-1, 9), "effects": "smooth", "lines": "auto"}
    columns = {"known_noise": 0.1, "censored": y < 1, "up_to": y + 1, "exposure": 2, "trials": 5}
    columns |= {"time": np.arange(12) % 3, "secondary": np.sin(y)}
    for names, *cells in rows:
        for name, (likelihood, cell) in product(
            names.split(", "), zip(likelihoods, cells, strict=True)
        ):
            name, values = name.strip("`"), np.minimum(y, 1) if likelihood == "binomial" else y
            given = {name: columns[name]} if name in columns else {}
            asked = {name: options.get(name, True)} if name in ABOUT else {}
            data = Data.of(x, values if given or asked else [values] * 2, x[:, 0] ** 2, **given)
            problem = Problem(
                Specification.choose(Options(likelihood=likelihood, **asked), data), data
            )
            with nullcontext() if cell == "yes" else pytest.raises(ValueError, match="likelihood"):
                check(problem)
