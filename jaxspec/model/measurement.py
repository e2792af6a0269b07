"""The observation that `fit`'s options and columns ask for."""

from dataclasses import replace

import numpy as np

from jaxspec.arrays.checks import refuse_rows
from jaxspec.arrays.types import PerSite, Scalar, Values
from jaxspec.data.table import Data
from jaxspec.model.options import Options
from jaxspec.observations import (
    Binomial,
    Bounded,
    Censored,
    Hurdle,
    Log,
    NegativeBinomial,
    Poisson,
    Robust,
    Squash,
    Tweedie,
    Warp,
)
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.transforms import Transformed

TRANSFORMS: dict[str, type[Transformed]] = {"log": Log, "auto": Warp}
LIKELIHOODS: dict[str, type[Observation]] = {
    "gaussian": Observation,
    "robust": Robust,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "hurdle": Hurdle,
    "tweedie": Tweedie,
}

# The likelihoods under which each of these has a meaning.
_NEEDS = {
    "transform": ("gaussian", "robust"),
    "known_noise": ("gaussian", "robust"),
    "local_variance": ("gaussian", "robust"),
    "censored": ("gaussian",),
    "up_to": ("gaussian",),
    "bounds": ("gaussian", "robust"),
    "exposure": ("poisson", "negative_binomial", "hurdle", "tweedie"),
    "trials": ("binomial",),
}


# If this share of the values lie on a bound, they count as censored there.
PILED = 0.05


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
    low, high = _ends(options, data)
    is_on_bound = (data.y == low) | (data.y == high)
    is_piled = data.y.ndim == 1 and is_on_bound.mean() >= PILED
    is_censored = is_piled or bool({"censored", "up_to"} & set(columns))
    if options.local_variance:
        check_columns(options, ["local_variance"])
        if is_censored or data.y.ndim > 1:
            raise ValueError("local_variance needs one field, with no value censored.")
    if is_piled and options.likelihood == "robust":
        raise ValueError("Values that pile up on a bound are censored, so they cannot be robust.")
    kind = Censored if is_censored else LIKELIHOODS[options.likelihood]
    if kind is not Observation and data.y.ndim > 1:
        raise ValueError("Replicated fields take likelihood='gaussian' only, with no censoring.")
    if is_piled:
        columns |= {"censored": columns.get("censored", 0) + is_on_bound}
    outer, values = _transform(options, data, columns, low, high)
    inner, rough = kind.prepare(values, columns, data.value_name)
    found = replace(outer, inner=inner) if isinstance(outer, Transformed) else inner
    return found if options.bounds is None else Bounded(found, low, high), rough


def _ends(options: Options, data: Data) -> tuple[Scalar, Scalar]:
    if options.bounds is None:
        return np.float64(-np.inf), np.float64(np.inf)
    check_columns(options, ["bounds"])
    low, high = np.array(options.bounds, float)
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    refuse_rows(
        np.atleast_2d((data.y < low) | (data.y > high)).any(0),
        f"{data.value_name} is outside its bounds, {low:g} to {high:g},",
        "Mend those rows, or widen the bounds.",
    )
    return low, high


def _transform(
    options: Options, data: Data, columns: Columns, low: Scalar, high: Scalar
) -> tuple[Observation, Values]:
    if options.transform == "none":
        return Observation(), data.y
    if options.transform == "auto" and np.isfinite(high - low):
        return Squash.between(low, high, data.y), data.y
    found, values = TRANSFORMS[options.transform].prepare(data.y, columns, data.value_name)
    if isinstance(found, Warp) and getattr(options, "format", 3) < 3:
        found = replace(found, reach=2 * found.reach)
    return found, values
