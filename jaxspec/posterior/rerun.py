"""A user's model run again on new rows, for the mean, noise and observation that it gives them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import checkify
from numpyro.primitives import Messenger

from jaxspec.arrays.types import Draw, Floats, Given
from jaxspec.data.frames import as_frame, is_table
from jaxspec.inference.sites import Call, replay
from jaxspec.observations.base import Observation
from jaxspec.posterior.sites import as_process
from jaxspec.process.gaussian_process import unsolved


class AtRows(NamedTuple):
    """Rows are on the last axis of whatever varies with them."""

    x: Floats
    mean: Floats
    noise: Floats
    observation: Observation


class _ReachedError(Exception):
    pass


class _Until(Messenger):
    """Stops the model at a site, before anything compares the new rows with the old values."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and msg["name"] in (self.name, f"{self.name}_white"):
            raise _ReachedError(as_process(msg["fn"]))


class Rerun(NamedTuple):
    """The rows of a model are its first argument: a table, or an array of locations."""

    call: Call
    site: str
    latent: list[str]

    @property
    def fitted(self) -> Given:
        return next(iter([*self.call.args, *self.call.kwargs.values()]), None)

    def at(self, rows: Given, draw: Draw) -> AtRows:
        function, args, kwargs = self.call.function, self.call.args, self.call.kwargs
        kwargs = kwargs if args else kwargs | {next(iter(kwargs)): rows}

        def model() -> None:
            with _Until(self.site), unsolved():
                function(*(args and (rows, *args[1:])), **kwargs)

        try:
            replay(model, {name: jnp.asarray(draw[name]) for name in self.latent})
        except _ReachedError as reached:
            (seen,) = reached.args
        process = seen.process
        x = jnp.moveaxis(jnp.asarray(process._field.x), -2, -1)
        return AtRows(x, process._colouring.mean, process.noise, seen.observation)

    def for_rows(self, new: Given, draw: Draw, wanted: list[str]) -> Callable[[Draw], AtRows]:
        """The function of a draw, once this `draw` has shown that it is right.

        The model is run on the old rows and the new together, so whatever it learns from its rows
        can still be learned. If that changes either, the draws are not of the model that results.
        """
        is_frame = is_table(self.fitted)
        convert: Any = as_frame if is_frame else np.asarray
        old, new = convert(self.fitted), convert(new)
        size, count = len(old), len(new)
        found = lambda rows, part=slice(None): self._values(rows, draw, wanted, part)  # noqa: E731
        before = found(old)
        for name in [k for k in old if k not in new] if is_frame else ():
            mixed = old.assign(**{name: np.roll(old[name].to_numpy(), 1)})
            if not _are_same(before, found(mixed)):
                raise ValueError(f"the model reads the column {name!r}, which the new table lacks")
            new = new.assign(**{name: old[name].iloc[np.zeros(count, int)].array})
        both = _joined(old, new)
        is_same = _are_same(before, found(both, slice(size)))
        # Alone, a few rows may be too few for the model to run at all.
        with suppress(Exception):
            alone = found(both.iloc[size:] if is_frame else new)
            is_same &= _are_same(alone, found(both, slice(size, None)))
        if not is_same:
            raise ValueError(
                "the model changes with its rows, as it does if it centres, scales or codes a "
                "column inside. Do that once, outside the model, and the same way for new rows"
            )
        both = self._like_fitted(both)
        return lambda draw: _of_rows(self.at(both, draw), size + count, slice(size, None))

    def _values(self, rows: Given, draw: Draw, wanted: list[str], part: slice) -> list[np.ndarray]:
        def values(draw: Draw) -> list[Floats]:
            at = _of_rows(self.at(self._like_fitted(rows), draw), len(rows), part)
            return jax.tree.leaves(eqx.filter([getattr(at, k) for k in wanted], eqx.is_array_like))

        # JAX would clip an index that is out of range, and give a new group an old one's effect.
        with jax.enable_x64(True):
            error, found = jax.jit(checkify.checkify(values, checkify.index_checks))(draw)
        if error.get():
            raise ValueError(
                "a new row indexes past the end of an array, as an unseen group does. "
                "A term Nugget(variance).on(column) predicts for new groups"
            )
        return jax.device_get(found)

    def _like_fitted(self, rows: Given) -> Given:
        if isinstance(self.fitted, dict):
            return {name: column.to_numpy() for name, column in rows.items()}
        if type(self.fitted).__module__.startswith("polars"):
            return type(self.fitted)(rows)
        return rows


def _joined(old: Given, new: Given) -> Given:
    if not isinstance(old, pd.DataFrame):
        return np.concatenate([old, new])
    both = pd.concat([old, new[list(old)]], ignore_index=True)
    for name, column in old.select_dtypes("category").items():
        levels = column.cat.categories.union(pd.Index(both[name].dropna().unique()), sort=False)
        both[name] = pd.Categorical(both[name], levels, column.cat.ordered)
    return both


def _of_rows(found: AtRows, count: int, part: slice) -> AtRows:
    def rows(values: Floats) -> Floats:
        if np.shape(values)[-1:] not in ((), (1,), (count,)):
            raise ValueError(
                "the model takes something for each row from outside its first argument"
            )
        return values[..., part] if np.shape(values)[-1:] == (count,) else values

    return jax.tree.map(rows, found)


def _are_same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return all(np.allclose(a, b, 1e-9, 1e-12) for a, b in zip(first, second, strict=True))
