"""The observation that `fit`'s options and columns ask for."""

from dataclasses import replace

from jaxspec.arrays.types import PerSite, Values
from jaxspec.data.table import Data
from jaxspec.model.options import Options
from jaxspec.observations import (
    Binomial,
    Censored,
    Hurdle,
    Log,
    NegativeBinomial,
    Poisson,
    Robust,
    Warp,
)
from jaxspec.observations.base import Observation
from jaxspec.observations.transformed import Transformed

TRANSFORMS: dict[str, type[Transformed]] = {"log": Log, "auto": Warp}
LIKELIHOODS: dict[str, type[Observation]] = {
    "gaussian": Observation,
    "robust": Robust,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "hurdle": Hurdle,
}

# The likelihoods under which each of these has a meaning.
_NEEDS = {
    "transform": ("gaussian", "robust"),
    "known_noise": ("gaussian", "robust"),
    "local_variance": ("gaussian", "robust"),
    "censored": ("gaussian",),
    "exposure": ("poisson", "negative_binomial"),
    "trials": ("binomial",),
}


def check_columns(options: Options, names: list[str], prefix: str = "") -> None:
    for name in names:
        if options.likelihood not in (allowed := _NEEDS.get(name, LIKELIHOODS)):
            raise ValueError(
                f"{prefix}{name} has a meaning with likelihood={' or '.join(map(repr, allowed))}, "
                f"but likelihood is {options.likelihood!r}."
            )
    if "known_noise" in names and options.transform == "auto":
        raise ValueError(
            f"{prefix}known_noise is a variance of the transformed values, so the transform must "
            "be known too. Use transform='log' or 'none'."
        )


def choose_observation(
    options: Options, data: Data, outlier_noise: PerSite | None = None
) -> tuple[Observation, Values]:
    """A template of the observation, and rough values of the process, for y alone."""
    if data.secondary_names and options.likelihood not in _NEEDS["transform"]:
        # The transform is then that of the other variables.
        options = replace(options, transform="none")
    wild = {} if outlier_noise is None else {"outlier_noise": outlier_noise[data.observed]}
    columns, data = data.alone(0).columns | wild, data.alone(0)
    check_columns(options, [*data.columns, *["transform"] * (options.transform != "none")])
    if options.local_variance:
        check_columns(options, ["local_variance"])
        if data.censored is not None or data.y.ndim > 1:
            raise ValueError("local_variance needs one field, with no value censored.")
    kind = LIKELIHOODS[options.likelihood] if data.censored is None else Censored
    if kind is not Observation and data.y.ndim > 1:
        raise ValueError("Replicated fields take likelihood='gaussian' only, with no censoring.")
    if options.transform == "none":
        return kind.prepare(data.y, columns, data.value_name)
    outer, values = TRANSFORMS[options.transform].prepare(data.y, columns, data.value_name)
    inner, rough = kind.prepare(values, columns, data.value_name)
    assert isinstance(outer, Transformed)
    return replace(outer, inner=inner), rough
