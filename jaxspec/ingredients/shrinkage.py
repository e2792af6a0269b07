"""Weighing an ingredient that some normal parameters hold, and that is absent where they are zero.

Their prior sd is one of three shares of the largest: absent, small or large. Where the likelihood
is quadratic, the evidence for each has a closed form.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger
from scipy import special

from jaxspec.arrays.types import Matrix, Vector

_SHARES, _CHANCES = np.array([0.02, 0.3, 1.0]), np.array([0.5, 0.25, 0.25])


def stem(site: str) -> str:
    """Each of several variables has its own copy of a site."""
    return site.partition("_of_")[0]


class Rescaled(Messenger):
    """Gives the named sites normal priors about zero, with these sds."""

    def __init__(self, scales: Mapping[str, Vector]) -> None:
        super().__init__()
        self.scales = scales

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and stem(msg["name"]) in self.scales:
            sds = jnp.reshape(self.scales[stem(msg["name"])], msg["fn"].shape())
            msg["fn"] = dist.Normal(0.0, sds).to_event(sds.ndim)


class Weighed(NamedTuple):
    log_odds: float
    # The one share under which the posterior has the mean square that it has under all three.
    share: float
    # The posterior mean under that share, in the sds of its prior.
    mean: Vector


def weigh(mean: Vector, covariance: Matrix) -> Weighed:
    """From the posterior of parameters whose prior is standard normal, which is the large one."""
    variances, axes = np.linalg.eigh(covariance)
    precisions, pulls = np.maximum(1 / variances - 1, 0), mean @ axes / variances

    def under(shares: Vector) -> tuple[Vector, Vector]:
        """The log evidence, and the posterior's mean square."""
        totals = precisions + shares[:, None] ** -2.0
        evidence = (pulls**2 / totals - np.log(totals * shares[:, None] ** 2)).sum(1) / 2
        return evidence, ((pulls / totals) ** 2 + 1 / totals).sum(1)

    evidence, squares = under(_SHARES)
    evidence, grid = evidence + np.log(_CHANCES), np.geomspace(_SHARES[0], 1, 200)
    share = np.interp(special.softmax(evidence) @ squares, under(grid)[1], grid)
    shrunk = axes @ (pulls / (precisions + share**-2)) / share
    return Weighed(float(special.logsumexp(evidence[1:]) - evidence[0]), float(share), shrunk)
