"""Draws that another sampler or a guide made, as our samplers return them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.infer import MCMC

from jaxspec.arrays.types import Draw
from jaxspec.inference.draws import map_draws
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.sites import Model, parameters, site_shapes
from jaxspec.numerics.convergence import Convergence
from jaxspec.posterior.sites import trace_at


def _every_site(model: Model, draw: Draw) -> Draw:
    return draw | parameters(trace_at(model, draw))


def as_chains(model: Model, given: MCMC | Mapping[str, Any]) -> Chains:
    statistics = {}
    if isinstance(given, MCMC):
        if "diverging" in (extra := given.get_extra_fields(group_by_chain=True)):
            statistics["diverging"] = np.asarray(extra["diverging"])
        given = given.get_samples(group_by_chain=True)
    draws = {}
    for name, shape in site_shapes(model, "sample").items():
        if name not in given:
            raise ValueError(f"The draws have no site {name!r}. If it is observed, pass its data.")
        values = np.asarray(given[name])
        if (lead := values.ndim - len(shape)) not in (1, 2) or values.shape[lead:] != shape:
            raise ValueError(
                f"The draws of {name!r} must have shape (chain, draw, *{shape}) or (draw, ...), "
                f"but have shape {values.shape}."
            )
        draws[name] = values if lead == 2 else values[None]
    if len(counts := {values.shape[:2] for values in draws.values()}) != 1:
        raise ValueError(
            f"The latent sites must have one number of draws, but have {counts or 'none'}."
        )
    # What SVI has optimised is the same in every draw.
    for name, shape in site_shapes(model, "param").items():
        if name in given:
            draws[name] = np.broadcast_to(given[name], (*min(counts), *shape))
    draws = map_draws(_every_site, draws, model)
    diagnostics = Convergence.of(draws)._asdict()
    if statistics:
        diagnostics["divergences"] = int(statistics["diverging"].sum())
    return Chains(draws, statistics, diagnostics)
