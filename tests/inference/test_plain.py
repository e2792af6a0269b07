"""The prior's own coordinates are exact, and are used only where the data are weak."""

import numpy as np
import pytest
from scipy import special

from jaxspec.data.table import Data
from jaxspec.inference.samplers import independence
from jaxspec.inference.samplers.adaptive import Pool
from jaxspec.inference.whitening.stages import Search
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.specification import Specification
from jaxspec.runtime.progress import progress_bar

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((40, 2)), RNG.normal(size=40)
BAR = progress_bar("", False)


def adapted(y):
    data, rng = Data.of(X, y), np.random.default_rng(0)
    model = FieldModel.of(Specification.choose(Options(), data), data)
    trial = (search := Search.of(model, BAR)).best_trial(rng)
    independence._adapt(pool := Pool(model, trial, rng, BAR))
    return pool, independence._plain_rival(search, trial, pool)


def test_noise_alone_has_the_same_evidence_in_both():
    pool, plain = adapted(NOISE)
    independence._adapt(other := Pool(pool.model, plain, pool.rng, BAR))
    first, second = (special.logsumexp(each.weighted()[1]) for each in (pool, other))
    # Some 250 draws count in each.
    assert first == pytest.approx(second, abs=4 * np.sqrt(2 / 250))


def test_a_clear_field_keeps_the_quadratic():
    assert adapted(np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]) + 0.03 * NOISE)[1] is None
