"""What a fit shows, in numbers and in plain words."""

import numpy as np
from scipy import special

from jaxspec.priors.spectrum import MATERN_TAU_SCALE
from jaxspec.workflow.result import Fit

# A spectrum with a smaller τ is typically within a factor of 1.6 of its Matérn.
_SMALL_TAU = 0.5


def departure_from_matern(fit: Fit) -> str:
    """By the Bayes factor for a τ above `_SMALL_TAU` against one below it."""
    if not {"spectrum_tau", "spectrum_nu"} <= set(fit.draws):
        return (
            "This fit cannot say whether the data depart from a Matérn. That takes the default "
            "kernel and prior, which contain the Matérn as a special case."
        )
    tau = fit.draws["spectrum_tau"]
    large, prior = (tau > _SMALL_TAU).sum(), special.erfc(_SMALL_TAU / MATERN_TAU_SCALE / 2**0.5)
    # Half a draw on each side keeps the odds finite.
    factor = (large + 0.5) / (tau.size - large + 0.5) / (prior / (1 - prior))
    if factor > 10:
        verdict = "The data depart from a Matérn covariance."
    elif factor > 3:
        verdict = "There is some sign that the data depart from a Matérn covariance."
    elif factor > 1 / 3:
        verdict = "The data show no clear departure from a Matérn covariance."
    else:
        verdict = "The data are close to a Matérn covariance."
    low, median, high = np.quantile(tau, [0.025, 0.5, 0.975])
    bound = "at least " if large == tau.size else ""
    return (
        f"{verdict} The size of the departure, τ, is {median:.2f} (95% interval {low:.2f} to "
        f"{high:.2f}), where 0 is a Matérn. The data multiply the odds of τ > {_SMALL_TAU} by "
        f"{bound}{factor:.3g}."
    )
