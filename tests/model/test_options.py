"""One declaration gives `fit` its arguments, the command its flags and the file its header."""

import inspect
import warnings

import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli.fit import fit as command
from jaxspec.data.table import Data
from jaxspec.model.options import ABOUT, Options
from jaxspec.model.specification import Specification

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
