"""How a field becomes a measurement, one kind a file. Give one to `ObservedProcess`."""

from jaxspec.observations.bounded import Bounded
from jaxspec.observations.censored import Censored
from jaxspec.observations.counts import Binomial, NegativeBinomial, Poisson
from jaxspec.observations.hurdle import Hurdle
from jaxspec.observations.log import Log
from jaxspec.observations.robust import Robust
from jaxspec.observations.several import Several
from jaxspec.observations.squash import Squash
from jaxspec.observations.warp import Warp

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
    "Warp",
]
