"""The one declaration of `fit`'s options, the command's flags and the fit file's header.

It imports nothing heavy, so that the command's help is instant.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple


class About(NamedTuple):
    """What an option means, and where it applies.

    Attributes:
        text: For the docstring of `fit`. Its first sentence is the flag's help.
        least: The smallest value of a count.
        most: The largest, far above any real use.
        word: What may be given in place of a flag's or a count's value.
        only: Another option, and those of its values that this one has a meaning under.
        is_strict: Whether to refuse the option elsewhere, rather than warn.
        flag: Its spelling on the command line, if that is not its name.
    """

    text: str
    least: int | None = None
    most: float = math.inf
    word: str | None = None
    only: tuple[str, tuple[str, ...]] | None = None
    is_strict: bool = False
    flag: str = ""


def option(default: Any, text: str, **about: Any) -> Any:
    return field(default=default, metadata={"about": About(text, **about)})


_SPLINES = {"only": ("kernel", ("spline", "monte_carlo"))}
_MONTE_CARLO = {"only": ("kernel", ("monte_carlo",)), "is_strict": True}


@dataclass(frozen=True, kw_only=True)
class Options:
    """A default must mean what a fit file without that option meant."""

    kernel: str = option(
        "spline",
        "spline learns the spectrum, as does monte_carlo; or name a family, such as matern. A "
        "parametric family goes by its class's name in snake case, such as squared_exponential.",
    )
    anisotropic: bool | str = option(
        False,
        "Let the range depend on direction, in two or three dimensions. The kernel's own range is "
        "then the geometric mean of those along the principal axes. spectral lets the direction "
        "change with scale.",
        word="spectral",
    )
    lines: int | str | None = option(
        None,
        "How many sharp spectral lines to add, or auto for those that the data show. They are "
        "cycles in a series, and stripes in the plane.",
        least=0,
        most=32,
        word="auto",
    )
    nonstationary: bool = option(
        False,
        "Let range, direction and variance change smoothly from place to place. See "
        "`sample_nonstationary`. The spline is then a mixture of Gaussian kernels, without holes.",
    )
    local_variance: bool = option(
        False,
        "Widen predictions where the data are rough, and narrow them where they are calm. It costs "
        "little at any size, and leaves the field's mean as it is. See `LocalVariance`.",
    )
    lonlat: bool | None = option(
        None,
        "Whether the locations are longitude and latitude, in degrees; by default, if they are so "
        "named. A geographic CRS implies it. Distances are then chords, in km.",
        flag="--lonlat/--no-lonlat",
    )
    trend: int = option(
        0, "Add to the mean the polynomials in the coordinates up to this degree.", least=0, most=20
    )
    effects: str = option(
        "linear",
        "linear or smooth: how the covariates act. smooth gives numbers shrunk slopes and curves "
        "that may interact, and labels a group effect. See `sample_effects`.",
    )
    log: bool = option(False, "Model the logarithm of the values. It is `transform` log.")
    transform: str = option(
        "none",
        "log, or auto to learn a rising transform of the values with the rest. Parameters and "
        "`known_noise` are then those of the transformed values, and predictions those of y.",
    )
    likelihood: str = option(
        "gaussian",
        "gaussian, robust, poisson, negative_binomial, binomial, hurdle or tweedie. robust sets "
        "wild values aside. hurdle and tweedie are for exact zeros and positive amounts.",
    )
    bounds: tuple[float | None, float | None] | None = option(
        None,
        "The least and the greatest possible value; either may be None. No prediction leaves that "
        "range, and values that pile up on a bound count as censored there.",
        flag="--value-range",
    )
    prior: str = option(
        "matern",
        "The spline's prior: matern, random_walk or ensley. See `sample_spectrum`.",
        **_SPLINES,
    )
    num_knots: int | None = option(
        None, "The size of the spline. See `SplineBasis.from_locations`.", least=1, **_SPLINES
    )
    num_draws: int = option(
        50_000, "How many frequencies monte_carlo draws.", least=1, most=10**8, **_MONTE_CARLO
    )
    stratified: bool = option(
        True,
        "Whether monte_carlo stratifies its frequencies, or draws them independently.",
        flag="--stratified/--independent",
        **_MONTE_CARLO,
    )
    tabulated: bool = option(
        True,
        "Whether monte_carlo uses a table, or takes every pair against every draw.",
        flag="--tabulated/--literal",
        **_MONTE_CARLO,
    )
    solver: str = option(
        "auto",
        "dense is exact; vecchia and grid are for large data. auto is dense up to 768 locations, "
        "then grid if they lie on one, and otherwise vecchia.",
    )
    num_neighbors: int = option(
        20,
        "How many neighbours vecchia and grid use.",
        least=1,
        only=("solver", ("vecchia", "grid")),
    )
    method: str = option(
        "auto",
        "independence, nuts, laplace or metropolis. auto is independence up to 1,000 locations, "
        "and then laplace. The first two sample until R-hat ≤ 1.01, and bulk and tail ESS ≥ 400, "
        "for every parameter. independence is Hamiltonian Monte Carlo, tested by the exact "
        "likelihood. laplace is importance sampling, stopped once 100 draws count; above "
        "about 5,000 values it is a normal approximation, checked at each draw. "
        "metropolis is Ensley's random walk, which redraws the frequencies at each step.",
    )
    num_chains: int = option(
        4,
        "Markov chains, which share the available cores.",
        least=2,
        most=1000,
        only=("method", ("independence", "nuts", "metropolis")),
    )
    max_draws: int = option(
        4000,
        "The cap on draws a chain, and so on the work. Reaching it unconverged gives a warning.",
        least=10,
    )
    seed: int = option(0, "The same seed and data give the same fit.", least=0)

    def report_idle(self) -> None:
        """Tell of each option that was changed, but has no meaning beside the others."""
        for name, about in ABOUT.items():
            if about.only is None or getattr(self, name) == getattr(Options, name):
                continue
            other, values = about.only
            if (found := getattr(self, other)) not in values:
                wanted = " or ".join(map(repr, values))
                message = f"{name} is an option of {other}={wanted}, but {other} is {found!r}."
                if about.is_strict:
                    raise ValueError(message)
                warnings.warn(f"{message} It has no effect.", stacklevel=4)


ABOUT: Mapping[str, About] = {f.name: f.metadata["about"] for f in fields(Options)}
