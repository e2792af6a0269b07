"""The rows to predict at, and a process's mean, noise and observation there."""

import abc
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Floats, Given, Indices, Locations
from jaxspec.data.frames import as_frame, is_table
from jaxspec.kernels.tables import names_columns
from jaxspec.observations.base import Likelihood, Observation
from jaxspec.posterior.outline import Layout
from jaxspec.posterior.rerun import Rerun
from jaxspec.posterior.sites import Mapped
from jaxspec.process.arguments import as_targets
from jaxspec.process.observed import ObservedProcess
from jaxspec.runtime.programs import afresh


class Parts(NamedTuple):
    mean: Floats
    noise: Floats
    observation: Observation


class Rows(eqx.Module):
    x: Locations

    @abc.abstractmethod
    def take(self, index: Indices) -> Self: ...

    @abc.abstractmethod
    def parts(self, fitted: ObservedProcess, draw: Draw) -> Parts:
        """At a draw, under which the data have the `fitted` distribution."""


class GivenRows(Rows):
    """Those at `index`, of `size` in all. Each part is an array, a function of a draw, or None."""

    index: Indices
    size: int
    mean: Given | Callable[[Draw], Floats]
    noise: Given | Callable[[Draw], Floats]
    observation: Observation | Callable[[Draw], Observation] | None
    include_noise: bool

    def take(self, index: Indices) -> Self:
        return replace(self, x=self.x[index], index=self.index[index])

    def parts(self, fitted: ObservedProcess, draw: Draw) -> Parts:
        mean, noise, observation = (
            v(draw) if callable(v) else v for v in (self.mean, self.noise, self.observation)
        )
        mean, noise = fitted.process._at_targets(self.size, self.include_noise, mean, noise)
        found = Parts(mean, noise, observation or self._shared(fitted.observation))
        is_by_row = lambda v: np.shape(v)[-1:] == (self.size,)  # noqa: E731
        return jax.tree.map(lambda v: jnp.asarray(v)[..., self.index] if is_by_row(v) else v, found)

    def _shared(self, own: Observation) -> Observation:
        if isinstance(own, Mapped):
            raise ValueError(
                "A prediction cannot follow this TransformedDistribution. Use ObservedProcess with "
                "one of jaxspec.observations, or give new_observation."
            )
        if isinstance(own, Likelihood) or not self.include_noise:
            own = own.noiseless()
        if any(np.shape(leaf)[-1:] > (1,) for leaf in jax.tree.leaves(own)):
            raise ValueError(
                "The observation differs between locations, so prediction needs new_observation. "
                "For the field, rate or probability, give include_noise=False."
            )
        return own


def rows_for(
    layout: Layout,
    rerun: Rerun | None,
    draw: Draw,
    x_new: Given,
    terms: tuple[str, ...] | None,
    include_noise: bool,
    *new: Any,
) -> GivenRows:
    """With the `new` mean, noise and observation, or else those that the model gives these rows."""
    parts = dict(zip(Parts._fields, (0.0, 0.0, Observation()) if terms else new, strict=True))
    parts = {k: np.asarray(v, float) if np.ndim(v) else afresh(v) for k, v in parts.items()}
    wanted = [k for k in layout.varying if parts[k] is None and (include_noise or k == "mean")]
    x, is_like = _located(layout, rerun, x_new, terms)
    if rerun and is_like and (wanted := wanted + ["x"] * (x is None)):
        try:
            at_rows = rerun.for_rows(x_new, draw, wanted)
        except (ValueError, TypeError, LookupError) as error:
            needs = " and ".join(f"new_{k}" for k in wanted if k != "x") or "the kernel's columns"
            raise ValueError(
                f"The model cannot be run on these rows, so prediction needs {needs}. The reason: "
                f"{error}."
            ) from error
        parts |= {k: lambda draw, k=k: getattr(at_rows(draw), k) for k in wanted if k != "x"}
        if x is None:
            with jax.enable_x64(True):
                x = np.asarray(at_rows(draw).x).T
    return GivenRows(x, np.arange(len(x)), len(x), *parts.values(), include_noise and not terms)  # type: ignore[arg-type, call-arg]


def _located(
    layout: Layout, rerun: Rerun | None, x_new: Given, terms: tuple[str, ...] | None
) -> tuple[Locations | None, bool]:
    """The targets, or None if the model must derive them; and whether it could take `x_new`."""
    fitted: Given = rerun.fitted if rerun else None
    x: Any = layout.x
    direct = partial(as_targets, layout.kernel, layout.table, x)
    if not (is_table(fitted) and is_table(x_new)):
        is_like = np.shape(fitted) in (x.shape, x.shape[:1]) and not is_table(fitted)
        return direct(x_new, terms), is_like and np.array_equal(np.ravel(fitted), np.ravel(x))
    if not names_columns(layout.kernel):
        is_whole = layout.table is None and as_frame(x_new).shape[1] > layout.dim
        return None if is_whole else direct(x_new, terms), True
    with suppress(ValueError):
        own = direct(fitted, terms)
        if np.array_equal(own, direct(layout.table, terms) if layout.table is not None else own):
            fitted = None
    is_derived = fitted is not None and (not terms or set(as_frame(fitted)) & set(as_frame(x_new)))
    return None if is_derived else direct(x_new, terms), True
