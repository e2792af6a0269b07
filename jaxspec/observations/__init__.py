"""How a field becomes a measurement. Give one to `ObservedProcess`."""

from jaxspec.observations.censored import Censored
from jaxspec.observations.counts import Binomial, NegativeBinomial, Poisson
from jaxspec.observations.hurdle import Hurdle
from jaxspec.observations.mixtures import Robust
from jaxspec.observations.several import Several
from jaxspec.observations.transforms import Bounded, Log, Squash, Warp
from jaxspec.observations.tweedie import Tweedie

__all__ = [
    "Binomial",
    "Bounded",
    "Censored",
    "Hurdle",
    "Log",
    "NegativeBinomial",
    "Poisson",
    "Robust",
    "Several",
    "Squash",
    "Tweedie",
    "Warp",
]
