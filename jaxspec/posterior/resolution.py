"""Whether a model's bases are fine enough for what its posterior found."""

import jax.numpy as jnp

from jaxspec.arrays.types import Draw, Records, Scalar
from jaxspec.inference.sites import Model
from jaxspec.posterior.outline import Outline
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import map_rows
from jaxspec.solvers.low_rank import LowRank


def _left_by_knots(site: Site, draw: Draw) -> Scalar:
    process, y = site.measured(draw)
    field = process.process._field
    return jnp.max(field.each(lambda one, y: one.solver.unresolved(one.kernel, one.x) + 0 * y, y))  # type: ignore[attr-defined]


def resolution(model: Model, outline: Outline, draws: Records) -> dict[str, float]:
    """Diagnostics: the largest share of a term's variance that its basis typically leaves out."""
    sites = [Site(model, k) for k, v in outline.processes.items() if isinstance(v.solver, LowRank)]
    shares = [float(map_rows(_left_by_knots, (site,), draws).mean()) for site in sites]
    return {"left_by_knots": max(shares)} if shares else {}
