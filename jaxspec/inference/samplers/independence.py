"""The method "independence": `Walkers`, until they converge or NUTS would be quicker."""

import numpy as np
from tqdm import tqdm

from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.nuts import run_nuts
from jaxspec.inference.samplers.walkers import Walkers
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.mode import Mode
from jaxspec.numerics.convergence import MIN_ESS, Convergence

# Less work than a draw of NUTS, which shares the cap.
_PROPOSALS_A_DRAW = 8
# NUTS takes over from walkers whose efficiency is not on its way to this, by this many steps.
_LEAST_EFFICIENCY, _TRIAL = 0.015, 200


def sample_independently(
    model: Model, mode: Mode, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    bar.set_description("Sampling")
    walkers = Walkers(model, mode, rng, num_chains, _PROPOSALS_A_DRAW * num_chains * max_draws)
    # Under a low cap, the wish is for a quick answer.
    has_trial = walkers.most > _TRIAL * walkers.count
    while True:
        walkers.advance()
        if walkers.is_spent or walkers.efficiency * walkers.proposals > MIN_ESS:
            found = walkers.chains(max_draws)
            bar.set_postfix_str(str(convergence := Convergence.of(found.draws)))
            if convergence.reached or walkers.is_spent:
                diagnostics = convergence._asdict() | {"proposals": walkers.proposals}
                return Chains(found.draws, {"lp": found.log_density}, diagnostics)
        if has_trial and walkers.efficiency < _LEAST_EFFICIENCY * min(walkers.steps / _TRIAL, 1):
            chains = run_nuts(model, walkers.whitening, rng, bar, num_chains, max_draws)
            return chains._replace(taken_over_by="nuts")
