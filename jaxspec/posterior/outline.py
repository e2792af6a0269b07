"""What one abstract trace tells of a model."""

import hashlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Draw, Points
from jaxspec.inference.sites import Model, Trace, is_latent, sample_sites
from jaxspec.kernels.base import Kernel
from jaxspec.posterior.sites import processes_in, trace_at
from jaxspec.priors.field import SUFFIX, Weights
from jaxspec.process.fourier import FourierBasis
from jaxspec.process.observed import ObservedProcess
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense


class Layout(NamedTuple):
    """What the data alone fix of a process."""

    solver: Solver
    # None if they depend on the parameters.
    x: Points | None
    dim: int
    table: Any
    batch_shape: tuple[int, ...]
    is_in_scan: bool
    # The kernel's structure, without its parameters.
    kernel: Kernel
    # Which of the mean, the noise and the observation differ between rows.
    varying: list[str]

    @classmethod
    def of(cls, seen: ObservedProcess) -> "Layout":
        field, table = seen.process._field, seen.process._table
        is_in_scan = field.num_steps > 0
        x = field.x if is_concrete(field.x) else None
        solver = Dense() if is_in_scan else field.solver
        parts = {
            "mean": seen.process._colouring.mean,
            "noise": field.noise,
            "observation": seen.observation,
        }
        varying = [k for k, v in parts.items() if any(map(_varies, jax.tree.leaves(v)))]
        kernel = jax.tree.map(lambda _: None, field.kernel)
        return cls(
            solver, x, field.x.shape[-1], table, seen.batch_shape, is_in_scan, kernel, varying
        )


def _varies(values: Any) -> bool:
    return np.shape(values)[-1:] > (1,)


class Outline(NamedTuple):
    processes: dict[str, Layout]
    # Those of `sample_field`.
    fields: dict[str, FourierBasis]
    shapes: dict[str, tuple[int, ...]]
    latent: list[str]
    deterministic: list[str]
    # Those that hold data. A `factor` holds none.
    observed: list[str]
    # For each site, the plate of each axis, or None.
    plates: dict[str, list[str | None]]
    # It changes if the model's code or data do.
    fingerprint: str

    @classmethod
    def of(cls, model: Model, draw: Draw) -> "Outline":
        found = []

        def leaves(draw: Draw) -> list[Any]:
            trace = trace_at(model, draw)
            found.append(cls._of_trace(trace))
            sites = [(trace[name]["fn"], trace[name]["value"]) for name in sample_sites(trace)]
            return [leaf for leaf in jax.tree.leaves(sites) if eqx.is_array_like(leaf)]

        with jax.enable_x64(True):
            closed = jax.make_jaxpr(leaves)(draw)
        digest = hashlib.sha256(str([each.aval for each in closed.jaxpr.outvars]).encode())
        used = [*closed.jaxpr.outvars, *(v for step in closed.jaxpr.eqns for v in step.invars)]
        for value in [*closed.consts, *(v.val for v in used if hasattr(v, "val"))]:
            if not jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
                digest.update(np.asarray(value).tobytes())
        return found[0]._replace(fingerprint=digest.hexdigest())

    @classmethod
    def _of_trace(cls, trace: Trace) -> "Outline":
        sites = {
            k: v for k, v in trace.items() if v["type"] in ("sample", "deterministic", "param")
        }
        shapes = {
            k: np.shape(v["value"]) for k, v in sites.items() if not isinstance(v["value"], dict)
        }
        plates: dict[str, list[str | None]] = {}
        for name, shape in shapes.items():
            site = sites[name]
            rank = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
            plates[name] = [None] * len(shape)
            for frame in site.get("cond_indep_stack", ()):
                if frame.dim and -frame.dim <= rank and shape[rank + frame.dim] == frame.size:
                    plates[name][rank + frame.dim] = frame.name
        latent = [name for name, site in trace.items() if is_latent(site)]
        observed = [k for k in sample_sites(trace) if k not in latent and np.prod(shapes[k])]
        deterministic = [name for name, site in sites.items() if site["type"] == "deterministic"]
        processes = {name: Layout.of(process) for name, process in processes_in(trace).items()}
        priors = {name.removesuffix(SUFFIX): trace[name]["fn"] for name in latent}
        fields = {name: v.basis for name, v in priors.items() if isinstance(v, Weights)}
        return cls(processes, fields, shapes, latent, deterministic, observed, plates, "")
