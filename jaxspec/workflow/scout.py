"""Weighing ingredients by the evidence for them in a cheap model.

The scout is a Matérn with every ingredient. Gates, which are data, turn each off, so all the
candidates share one compilation and the same sites, and each is a short climb from the last.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger
from tqdm import tqdm

from jaxspec.arrays.types import Floats
from jaxspec.data.table import Data
from jaxspec.inference.swapping import sketched
from jaxspec.inference.whitening.peak import Peak
from jaxspec.ingredients.local_variance import LocalVariance
from jaxspec.model.estimates import Estimates
from jaxspec.model.field_model import FieldModel
from jaxspec.model.mean import Design
from jaxspec.model.options import Options
from jaxspec.model.prior import Prior
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import take
from jaxspec.workflow.ingredients import NEEDED_EVIDENCE, Ingredient
from jaxspec.workflow.preparation import estimated, outlier_noise_at, scan_of, with_local_variance

# Beyond this many values, a few neighbours weigh as well as all, in less time.
_MOST_DENSE, _NEIGHBORS = 384, 15
# Innovations of this many sds are too rare for chance in any data of ordinary size.
_SUSPECT = 4.5
# Sites times frequencies: a look for lines, which `fit` then searches for in earnest.
_GLANCE = 2e7


class _Gating(Messenger):
    """Hands the model the absent value of a site whose gate is shut. Its prior stays in place."""

    def __init__(self, gates: dict[str, tuple[Floats, Floats]]) -> None:
        super().__init__()
        self.gates = gates

    def postprocess_message(self, msg: Any) -> None:
        for start, (is_open, absent) in self.gates.items():
            if msg["type"] == "sample" and msg["name"].startswith(start):
                msg["value"] = jnp.where(is_open, msg["value"], absent)


class _Gated(eqx.Module):
    prior: Prior
    gates: dict[str, tuple[Floats, Floats]]

    def __call__(self, columns: Any) -> Any:
        with _Gating(self.gates):
            return self.prior(columns)


@dataclass(frozen=True)
class Scout:
    problem: Problem
    model: FieldModel
    peak: Peak
    bar: tqdm

    @classmethod
    def of(cls, asked: Options, data: Data, tried: Sequence[Ingredient], bar: tqdm) -> "Scout":
        is_small = len(np.unique(data.points, axis=0)) <= _MOST_DENSE
        cheap = Options(
            **{k: getattr(asked, k) for k in ("lonlat", "trend", "log", "transform", "likelihood")},
            anisotropic=bool(asked.anisotropic),
            kernel="matern",
            **{"solver": "dense"}
            if is_small
            else {"solver": "vecchia", "num_neighbors": _NEIGHBORS},
        )
        inside = {
            each.option: each.value for each in tried if each.absent or each.value == "robust"
        }
        spec = Specification.choose(replace(cheap, **inside), data)
        extra = np.zeros(len(data.x)) if spec.likelihood == "robust" else None
        model = FieldModel.of(problem := Problem(spec, data, Estimates(extra)))
        gates = {
            k: (_gate(k, True, spec, data), np.float64(v))
            for each in tried
            for k, v in each.absent.items()
        }
        model = eqx.tree_at(lambda m: m.prior, model, _Gated(model.prior, gates))
        return cls(problem, model, Peak.of(sketched(model), bar), bar)

    def moved(self, model: FieldModel, near: bool = True) -> "Scout":
        peak = Peak.of(sketched(model), self.bar, self.peak if near else None)
        return replace(self, model=model, peak=peak)

    def local_variance(self) -> LocalVariance:
        found = with_local_variance(self.problem, self.model, take(self.peak.draw, None))
        return found.local_variance  # type: ignore[return-value]

    def roughness(self) -> float:
        return self.local_variance().evidence

    def weigh(self, ingredient: Ingredient) -> tuple[float, "Scout"]:
        """The log of the odds for it, and the scout to go on with."""
        if not ingredient.absent:
            return TESTS[ingredient.option](self)
        where = lambda model: [model.prior.gates[site][0] for site in ingredient.absent]  # noqa: E731
        shut = [
            _gate(site, False, self.problem.spec, self.problem.data) for site in ingredient.absent
        ]
        without = self.moved(eqx.tree_at(where, self.model, shut))
        evidence = self.peak.log_density - without.peak.log_density
        return evidence, self if evidence > NEEDED_EVIDENCE else without


def _gate(site: str, is_open: bool, spec: Specification, data: Data) -> Floats:
    """The slopes of the user's covariates share a site with the trend's, and always stay."""
    if site != "_effects":
        return np.array(is_open)
    return np.array(
        [is_open or not name.startswith("trend:") for name in Design(data, spec.trend).names]
    )


def _wild_values(scout: Scout) -> tuple[float, Scout]:
    """Against local variance, whose heavy tails explain large errors that come together."""
    problem, count = scout.problem, scout.problem.data.observed.sum()
    if scout.local_variance().innovations.max() < _SUSPECT:
        return -np.log(count), scout
    robust = scout
    for is_near in (False, True):
        extra = outlier_noise_at(problem, robust.model, robust.peak.draw)
        robust = robust.moved(
            scout.model.with_columns_of(estimated(problem, outlier_noise=extra)), is_near
        )
    scores = [each.peak.log_density + max(each.roughness(), 0) for each in (robust, scout)]
    evidence = scores[0] - scores[1] - np.count_nonzero(extra) * np.log(count)
    return evidence, robust if evidence > NEEDED_EVIDENCE else scout


def _lines(scout: Scout) -> tuple[float, Scout]:
    scan = scan_of(scout.problem, work=_GLANCE)
    gains, _ = scan.regression(*Site(scout.model, "y").at(scout.peak.draw))(scan.frequencies)
    return gains.max() - np.log(scan.num_distinct), scout


TESTS: dict[str, Callable[[Scout], tuple[float, Scout]]] = {
    "likelihood": _wild_values,
    "local_variance": lambda scout: (scout.roughness(), scout),
    "lines": _lines,
}
