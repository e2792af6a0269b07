"""Choosing how to compute a model's processes, and sampling it that way.

A process that has no solver, many rows and a likelihood that is not Gaussian becomes weights on a
basis. Those are sampled with the parameters, under the exact likelihood. The basis is refined until
the data cannot tell it from the kernel. Any other process has its field integrated out.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import PyTree
from numpyro import handlers
from tqdm import tqdm

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Draw, Floats, Indices, Scalar, Vector
from jaxspec.inference import sites
from jaxspec.inference.chains import Chains
from jaxspec.inference.methods import run_sampler, search_for
from jaxspec.inference.sampler import piloted
from jaxspec.inference.sites import Call, Model, swap_parts
from jaxspec.inference.target import Target
from jaxspec.numerics.sparse import SparseMatrix
from jaxspec.observations.base import slope_and_curvature
from jaxspec.priors.roles import RowEffects, Scaled
from jaxspec.process.expansion import Expansion
from jaxspec.process.field import Field
from jaxspec.process.measured import Measured
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Unchosen
from jaxspec.solvers.splitting import vecchia_for
from jaxspec.solvers.vecchia import NUM_NEIGHBORS

# With fewer rows, integrating the field out is as quick.
_LEAST_ROWS = 300
# A misfit shifts a parameter by about as many of its sds. A summand may have this much, and more
# as the root of all the weights beyond this many, where each refinement is dear.
_MOST_MISFIT, _CHEAP_WEIGHTS = 0.25, 1000
# A summand that needs more weights than this is too rough for a basis.
_MOST_WEIGHTS, _MOST_CYCLES = 50_000, 400
# With more rows, a field that is integrated out has Vecchia's approximation.
_MOST_DENSE = 2000
# Chains that have converged are thrown away only if the misfit is this many times too large.
_SLACK, _ROOM = 2.0, 1.3
_WITH_WEIGHTS = 400
_TINY = 1e-300


def weights_site(name: str) -> str:
    return f"_weights of {name}"


def _misfits_site(name: str) -> str:
    return f"_misfits of {name}"


class Route(NamedTuple):
    """How some of a model's processes are computed, by the name of their site."""

    expansions: dict[str, Expansion]
    solvers: dict[str, Solver]

    @classmethod
    def of(cls, processes: Mapping[str, Measured], plan: Mapping[str, Any]) -> "Route":
        """A `plan` has the `cycles` of a site's basis, or else the `neighbors` of its solver."""
        expansions, solvers = {}, {}
        for name, own in plan.items():
            field = with_values(processes[name].field)
            if "neighbors" in own:
                solvers[name] = vecchia_for(processes[name].field.kernel, field.x, own["neighbors"])
            elif expansion := Expansion.of(field.kernel, field.x, own["cycles"]):
                expansions[name] = expansion
        return cls(expansions, solvers)

    @property
    def plan(self) -> dict[str, Any]:
        """It is what a file keeps."""
        bases = {name: {"cycles": [*each.cycles]} for name, each in self.expansions.items()}
        return bases | {name: {"neighbors": NUM_NEIGHBORS} for name in self.solvers}

    def solved(self, name: str, process: PyTree) -> Any:
        """A process, or its distribution, with the solver that was chosen for it."""
        return swap_parts(process, Unchosen, lambda own: self.solvers.get(name, own))


def with_values(outline: PyTree) -> Any:
    """With some number for each parameter, since only a kernel's structure decides a basis."""
    return jax.tree.map(
        lambda v: np.full(v.shape, 0.5, v.dtype) if isinstance(v, jax.ShapeDtypeStruct) else v,
        outline,
    )


def _routed(model: Model, route: Route, matrices: Mapping[str, SparseMatrix]) -> None:
    """The model, with the sites of the route declared anew."""
    with handlers.block(hide=[*route.plan]), handlers.trace() as trace:
        model()
    for name in route.solvers:
        with handlers.scale(scale=sites.scale_of(site := trace[name])):
            numpyro.sample(name, route.solved(name, site["fn"]), obs=site["value"])
    for name, expansion in route.expansions.items():
        process: Any = sites.as_process((site := trace[name])["fn"])
        terms, log_ratio = _declare(
            name, process.measured(site["value"]), expansion, matrices[name]
        )
        numpyro.factor(name, sites.scale_of(site) * terms + log_ratio)


def _declare(
    name: str, process: Measured, expansion: Expansion, matrix: SparseMatrix
) -> tuple[Scalar, Floats]:
    """The weights as sites. It gives the log-likelihood, and what the noise adds to the prior."""
    field, y = process.field, jnp.asarray(process.y)
    prior = Scaled(field.kernel, field.x, expansion.scales(field.kernel))
    amplitudes = prior.scales * numpyro.sample(weights_site(name), prior)
    f = process.mean + matrix @ jnp.concatenate(expansion.on_nodes(field.kernel, amplitudes))

    def terms(f: Vector) -> Vector:
        return jnp.where(field.observed, process.likelihood.log_likelihood(y, f), 0.0)

    log_ratio: Floats = 0.0
    if not is_concrete(field.noise) or np.any(field.noise):
        white = numpyro.sample(f"_noise of {name}", RowEffects(len(y)))
        f, log_ratio = _with_noise(process, terms, f, white)
    precisions = jnp.maximum(slope_and_curvature(terms, f)[1], 0)
    precisions /= 1 + precisions * field.noise
    numpyro.deterministic(_misfits_site(name), expansion.misfits(field.kernel, precisions))
    return terms(f).sum(), log_ratio


def _with_noise(
    process: Measured, terms: Callable[[Vector], Vector], f: Vector, white: Vector
) -> tuple[Vector, Scalar]:
    """f plus each row's noise, and the log ratio of that noise's density to the density of `white`.

    The noise is placed and scaled as its own row has it, by one step of Newton's method. Otherwise
    a large count would tie its noise to the field.
    """
    noise, (rough, precision) = (
        process.field.noise,
        process.likelihood.rough(jnp.asarray(process.y)),
    )
    start = (rough - f) * (1 - 1 / (1 + noise * precision * process.field.observed))
    slope, curvature = slope_and_curvature(terms, f + start)
    total = 1 + noise * (curvature := jnp.maximum(curvature, 0))
    sd = jnp.sqrt(noise + _TINY)
    own = sd * (slope + curvature * start) / total + white / jnp.sqrt(total)
    return f + sd * own, (white**2 - own**2 - jnp.log(total)).sum() / 2


def _first_route(processes: Mapping[str, Measured], method: str) -> Route:
    plan: dict[str, Any] = {}
    for name, process in processes.items():
        field, count = process.field, process.y.shape[-1]
        if type(field) is Field and type(field.solver) is Unchosen and eqx.is_array(field.x):
            is_weighted = process.observation.is_latent and process.y.ndim == 1
            # A random walk cannot move so many weights.
            if is_weighted and count >= _LEAST_ROWS and method != "metropolis":
                plan[name] = {"cycles": ()}
            elif count > _MOST_DENSE:
                plan[name] = {"neighbors": NUM_NEIGHBORS}
    return _within_limits(processes, plan)


def _within_limits(processes: Mapping[str, Measured], plan: dict[str, Any]) -> Route:
    """A field that has no basis, or is too rough for one, is integrated out."""
    route = Route.of(processes, plan)
    fitting = {
        name: each
        for name, each in route.expansions.items()
        if max(each.sizes) <= _MOST_WEIGHTS and max(each.cycles) <= _MOST_CYCLES
    }
    rest = {
        k
        for k in plan.keys() - fitting - route.solvers.keys()
        if processes[k].y.shape[-1] > _MOST_DENSE
    }
    more = Route.of(processes, {name: {"neighbors": NUM_NEIGHBORS} for name in rest})
    return Route(fitting, route.solvers | more.solvers)


def _refined(route: Route, draws: Draw, slack: float = 1.0) -> dict[str, Any] | None:
    """The plan that the draws call for, or None if the route's own will do."""
    plan = route.plan
    for name, expansion in route.expansions.items():
        misfits = draws[_misfits_site(name)].reshape(-1, len(expansion.cycles))
        allowed = _MOST_MISFIT * max(sum(expansion.sizes) / _CHEAP_WEIGHTS, 1) ** 0.5
        excess = np.median(misfits, 0) / allowed
        # An excess falls about as the cube of the cycles. A coarse basis makes a field seem smooth,
        # and a new one must be compiled, so every summand is then given room.
        growth = np.clip(_ROOM * excess ** (1 / 3), 1, 3) if np.any(excess > slack) else 1
        plan[name] = {"cycles": np.ceil(np.multiply(growth, expansion.cycles)).astype(int).tolist()}
    return None if plan == route.plan else plan


def sample_model(
    model: Model, method: str, num_chains: int, seed: int, bar: tqdm, max_draws: int, progress: bool
) -> Chains:
    target, start = Target.of(model), None
    processes = {name: process for name, (process, _) in target.outline.processes.items()}
    route = _first_route(processes, method)
    while True:
        own = target
        if route.plan:
            matrices = {k: v.matrix(processes[k].field.x) for k, v in route.expansions.items()}
            own = Target.of(Call(_routed, (model, route, matrices), {}))
        mode = piloted(search_for(method, num_chains)(own, on_progress=bar.update, start=start))
        if (plan := _refined(route, mode.state.draw, _ROOM if start else 1)) is None:
            for name in processes if progress else ():
                bar.write(_described(name, processes[name], route), sys.stderr)
            chains = run_sampler(method, mode, seed, bar, max_draws)
            if (plan := _refined(route, chains.draws, _SLACK)) is None:
                return _without_weights(chains, route)
        coarse, route, start = route, _within_limits(processes, plan), mode.point
        for name, finer in route.expansions.items():
            site = weights_site(name)
            start[site] = coarse.expansions[name].carried(start[site], finer)


def _without_weights(chains: Chains, route: Route) -> Chains:
    """Those of some draws are kept apart, and in single precision."""
    draws, weights = chains.draws, {}
    for name in route.expansions:
        del draws[_misfits_site(name)]
        every = draws.pop(site := weights_site(name))
        weights[site] = every[:, with_weights(every.shape)].astype(np.float32)
    return chains._replace(weights=weights, plan=route.plan)


def with_weights(shape: tuple[int, ...]) -> Indices:
    """Of `(chain, draw)` draws, the positions in each chain of those that keep their weights."""
    count = min(-(-_WITH_WEIGHTS // shape[0]), shape[1])
    return np.linspace(0, shape[1] - 1, count).round().astype(int)


def _described(name: str, process: Measured, route: Route) -> str:
    rows = f"{name!r} has {process.y.shape[-1]:,} rows."
    if name in route.expansions:
        return f"{rows} Its terms are sampled as {sum(route.expansions[name].sizes):,} weights."
    solver = "Vecchia" if name in route.solvers else type(process.field.solver).__name__
    return (
        f"{rows} Its field is integrated out by the {solver.replace('Unchosen', 'Dense')} solver."
    )
