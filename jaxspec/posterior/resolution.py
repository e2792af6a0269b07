"""Whether a model's bases are fine enough for what its posterior found."""

import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Records, Scalar, Vector
from jaxspec.inference.sites import Model
from jaxspec.kernels.batch import for_each
from jaxspec.posterior.fields import FieldSite
from jaxspec.posterior.outline import Outline
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import map_rows
from jaxspec.solvers.low_rank import LowRank


def _left_by_knots(site: Site, draw: Draw) -> Scalar:
    process, y = site.measured(draw)
    field = process.process._field
    return jnp.max(field.each(lambda one, y: one.solver.unresolved(one.kernel, one.x) + 0 * y, y))  # type: ignore[attr-defined]


def _basis_errors(site: FieldSite, draw: Draw) -> Vector:
    prior = site.at(draw)["fn"]
    return (
        for_each(prior.kernel, lambda one: jnp.array(prior.basis.errors(one))).reshape(-1, 2).max(0)
    )


def resolution(model: Model, outline: Outline, draws: Records) -> dict[str, float]:
    """Diagnostics: the largest shares of a variance that a basis typically gets wrong."""
    sites = [Site(model, k) for k, v in outline.processes.items() if isinstance(v.solver, LowRank)]
    shares = [float(map_rows(_left_by_knots, (site,), draws).mean()) for site in sites]
    found = {"left_by_knots": max(shares)} if shares else {}
    if outline.fields:
        errors = [map_rows(_basis_errors, (FieldSite(model, k),), draws) for k in outline.fields]
        found["beyond_basis"], found["across_box"] = np.median(errors, 1).max(0).tolist()
    return found
