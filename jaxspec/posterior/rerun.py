"""Running a model on new rows, for their locations, mean, noise and observation.

A user's model is run on its fitted rows, the new ones and the fitted ones again, as one table. So
it can still count its groups or code its labels. If that changes what it makes of the fitted rows,
the draws are not of the model that results, and it is refused.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import checkify
from jaxtyping import PyTree
from numpyro.primitives import Messenger

from jaxspec.arrays.types import Draw, Floats, Given, Indices, Locations
from jaxspec.data.columns import rows_of
from jaxspec.data.frames import as_pandas, is_table
from jaxspec.data.schema import Schema
from jaxspec.inference.sites import Bijected, Call
from jaxspec.kernels.tables import column_names, label_columns
from jaxspec.kernels.terms import alone
from jaxspec.observations.base import Observation
from jaxspec.observations.likelihoods import Likelihood, TracedLikelihood
from jaxspec.posterior.replay import Replay, process_at, run_at
from jaxspec.posterior.rows import Parts, Rows
from jaxspec.process.arguments import as_mean, as_noise, as_targets, shared_value, tell_if_far
from jaxspec.process.gaussian_process import only_read
from jaxspec.process.observed import ObservedProcess
from jaxspec.runtime.batches import map_rows, rounded_up, take

_LEAST_ROWS = 256


class _Picked(eqx.Module):
    """The `Parts` at some of `count` rows."""

    replay: Replay
    count: int = eqx.field(static=True)

    def __call__(self, index: Indices, draw: Draw) -> Parts:
        return _at_rows(self.replay(draw), self.count, index)


def _at_rows(tree: PyTree, count: int, index: Any) -> PyTree:
    return jax.tree.map(lambda v: v[..., index] if np.shape(v)[-1:] == (count,) else v, tree)


class Request(NamedTuple):
    """What is to be predicted. Each part is an array, a function of a draw, or None."""

    size: int
    terms: tuple[str, ...] | None = None
    include_noise: bool = True
    mean: Any = None
    noise: Any = None
    observation: Any = None
    # Whether the terms come with the mean, the noise and the observation.
    is_measured: bool = False

    @property
    def is_bare(self) -> bool:
        return self.terms is not None and not self.is_measured

    @property
    def wanted(self) -> list[str]:
        """The parts that the model must give."""
        names = ["mean", "noise", "observation"] if self.include_noise else ["mean"]
        return [] if self.is_bare else [name for name in names if getattr(self, name) is None]


class _Run(NamedTuple):
    parts: Parts
    likelihood: Any
    x: Floats
    # What the model made of the fitted rows, before the new ones and after them.
    fitted: list[Any]


class _ReachedError(Exception):
    pass


class _Until(Messenger):
    """Stops the model at a process, before anything compares the new rows with the old values."""

    def __init__(self, model: Call, name: str) -> None:
        super().__init__(model)
        self.name = name

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and (pair := process_at(msg["name"], msg))[0] == self.name:
            raise _ReachedError(pair[1])


class Rerun(NamedTuple):
    """The rows of a model are its first argument: a table, or an array."""

    call: Call
    process: Replay
    name: str
    # The table that the process was given, and its matrix.
    table: Any
    x: Locations
    # One with every site, of which the model is given the `process`'s own.
    draw: Draw
    request: Request

    @property
    def fitted(self) -> Given:
        return next(iter([*self.call.args, *self.call.kwargs.values()]), None)

    def rows(self, x_new: Given) -> Rows:
        """By running the model on them. If it cannot be, they may be the locations themselves."""
        varying = [name for name in self.request.wanted if self._varies(name)]
        if self._is_like_fitted(x_new):
            try:
                return self._through_model(x_new)
            except (ValueError, TypeError, LookupError) as error:
                if varying or not self._takes_places_as_given():
                    needs = (
                        " and ".join(f"new_{name}" for name in varying) or "the kernel's columns"
                    )
                    raise ValueError(
                        f"The model cannot be run on these rows, so prediction needs {needs}. The "
                        f"reason: {str(error).rstrip('.')}."
                    ) from error
        return self.at_places(x_new)

    def at_places(self, given: Given) -> Rows:
        """With whatever all the fitted rows share."""
        count = rounded_up(len(x := self._places(given)), _LEAST_ROWS)
        replay = Replay.of(lambda draw: self._run(self.fitted, None, count, draw), self.draw)
        return self._rows(replay, x)

    def _places(self, given: Given) -> Locations:
        kernel = self.process.outline.field.kernel
        return as_targets(kernel, self.table, self.x, given, self.request.terms)

    def _varies(self, name: str) -> bool:
        outline = self.process.outline
        part = {
            "mean": outline.mean,
            "noise": outline.field.noise,
            "observation": outline.observation,
        }[name]
        leaves = [] if isinstance(part, TracedLikelihood) else jax.tree.leaves(part)
        return any(np.shape(leaf)[-1:] > (1,) for leaf in leaves)

    def _is_like_fitted(self, x_new: Given) -> bool:
        if is_table(self.fitted) or is_table(x_new):
            return is_table(self.fitted) and is_table(x_new)
        shape = np.shape(self.fitted)
        return (
            shape[:1] == self.x.shape[-2:-1]
            and np.shape(x_new)[1:] == shape[1:]
            and np.ndim(x_new) > 0
        )

    def _takes_places_as_given(self) -> bool:
        """Whether the model changes none of the columns that its process reads."""
        if is_table(self.fitted) and isinstance(self.table, pd.DataFrame):
            given, own = as_pandas(self.fitted), self.table
            names = [k for k in self._columns(own) if k in given]
            return all(np.array_equal(given[k], own[k]) for k in names)
        with suppress(ValueError, TypeError):
            if np.all(self._places(self.fitted) == self.x):
                return True
        old = as_pandas(self.fitted) if is_table(self.fitted) else np.asarray(self.fitted)
        rolled = self._native(_taken(old, np.roll(np.arange(len(old)), 1)))
        replay = Replay.of(lambda draw: self._reached(rolled, draw).process._field.x, self.draw)
        return np.array_equal(_evaluated(replay, self.draw), self.x)

    def _columns(self, table: pd.DataFrame) -> list[Any]:
        """Those of the process's table that the request reads."""
        kernel = self.process.outline.field.kernel
        return column_names(alone(kernel, self.request.terms)) if column_names(kernel) else [*table]

    def _through_model(self, x_new: Given) -> Rows:
        old, new, unknown = self._conformed(x_new)
        count, padded = len(new), np.resize(np.arange(len(new)), rounded_up(len(new), _LEAST_ROWS))
        expected = self._traced(old, old[:0], [])[1].fitted[0]

        def is_unchanged(run: _Run) -> bool:
            pairs = zip(jax.tree.leaves(run.fitted), jax.tree.leaves([expected] * 2), strict=True)
            return all(_are_close(*pair) for pair in pairs)

        try:
            replay, run = self._traced(old, _taken(new, padded), list(unknown))
        except ValueError:
            # Alone, the new rows have their own numbers in any message.
            with suppress(TypeError, LookupError):
                Replay.of(
                    lambda draw: self._reached(self._native(new), draw).process._field.x, self.draw
                )
            raise
        if not is_unchanged(run):
            if is_unchanged(self._traced(old, new, [])[1]):
                culprit = next(
                    k for k in unknown if not is_unchanged(self._traced(old, new, [k])[1])
                )
                raise ValueError(
                    f"the model reads the column {culprit!r}, which {unknown[culprit]}"
                )
            raise ValueError(
                "the model changes with its rows, as it does if it centres, scales or codes a "
                "column inside. Do that once, outside the model, and the same way for new rows"
            )
        x, *others = np.reshape(run.x, (-1, *run.x.shape[-2:])).mT[:, :count]
        if any(not np.array_equal(x, other) for other in others):
            raise ValueError("the members of its batch put the new rows at different locations")
        tell_if_far(self.process.outline.field.kernel, self.table, self.x, x, self.request.terms)
        return self._rows(replay, x)

    def _rows(self, replay: Replay, x: Locations) -> Rows:
        own, parts = (replay.selected(attrgetter(name)) for name in ("likelihood", "parts"))
        picked = _Picked(parts, replay.outline.x.shape[-1])
        return Rows(x, np.arange(len(x)), picked, None if own.outline is None else own)

    def _conformed(self, x_new: Given) -> tuple[Given, Given, dict[Any, str]]:
        """The fitted rows and the new; and why any column of the new was filled from the old."""
        if not is_table(x_new):
            return np.asarray(self.fitted), np.asarray(x_new), {}
        old, new, unknown = as_pandas(self.fitted), self._schema.conform(x_new), {}
        for name in old:
            if name not in new:
                unknown[name] = "the new table lacks"
                new[name] = old[name].iloc[np.zeros(len(new), int)].array
            elif (is_blank := new[name].isna().to_numpy()).any() and not old[name].isna().any():
                unknown[name] = f"is missing in {rows_of(new[name], is_blank)}"
                new[name] = new[name].mask(is_blank, old[name].iloc[0])
        return old, new[list(old)], unknown

    @property
    def _schema(self) -> Schema:
        return Schema.of(self.fitted, label_columns(self.process.outline.field.kernel))

    def _native(self, rows: Given) -> Given:
        return self._schema.native(rows) if is_table(self.fitted) else rows

    def _traced(self, old: Given, new: Given, rolled: list[Any]) -> tuple[Replay, _Run]:
        """A column that is `rolled` in the last rows changes those only if the model reads it."""
        if isinstance(old, pd.DataFrame):
            again = old.copy()
            for name in rolled:
                again[name] = old[name].iloc[np.roll(np.arange(len(old)), 1)].array
            joined = pd.concat([old, new, again][: 3 if len(new) else 1], ignore_index=True)
        else:
            joined = np.concatenate([old, new, old][: 3 if len(new) else 1])
        rows = self._native(joined)
        replay = Replay.of(lambda draw: self._run(rows, len(old), len(new), draw), self.draw)
        return replay, _evaluated(replay, self.draw, lambda run: _Run(None, None, *run[2:]))  # type: ignore[arg-type]

    def _reached(self, rows: Given, draw: Draw) -> ObservedProcess:
        function, args, kwargs = self.call.function, self.call.args, self.call.kwargs
        kwargs = kwargs if args or not kwargs else kwargs | {next(iter(kwargs)): rows}
        model = _Until(Call(function, args and (rows, *args[1:]), kwargs), self.name)
        try:
            with only_read():
                run_at(model, {name: draw[name] for name in self.process.names})
        except _ReachedError as reached:
            return reached.args[0]
        raise ValueError(f"the model has no site {self.name!r} for these rows")

    def _run(self, rows: Given, start: int | None, count: int, draw: Draw) -> _Run:
        """The `count` new rows follow `start` fitted ones. With no start, `rows` are the fitted."""
        request, process = self.request, self._reached(rows, draw)
        x, observation = process.process._field.x, process.observation
        x, size = x.swapaxes(-2, -1), x.shape[-2]
        given = {"mean": process.process._colouring.mean, "noise": process.process.noise}
        own = {k: given.get(k, observation) for k in request.wanted}
        is_own = (
            isinstance(observation, Likelihood)
            and request.observation is None
            and not request.is_bare
        )
        if is_own or isinstance(own.get("observation"), Likelihood):
            own["observation"] = Observation()
        elif not request.include_noise and not request.is_bare and request.observation is None:
            own["observation"] = observation.noiseless()
        if start is None:
            own, fitted, x = {k: _shared(k, v) for k, v in own.items()}, [], np.zeros(count)
        else:
            if size != start + (start + count) * bool(count):
                raise ValueError(
                    "the model takes something for each row from outside its first argument"
                )
            read = [*own.values(), x[..., self._positions(), :]]
            read += [observation.probed(process.shape())] if is_own else []  # type: ignore[attr-defined]
            fitted = [
                _at_rows(eqx.filter(read, eqx.is_array_like), size, v)
                for v in (slice(start), slice(-start, None))
            ]
            own, x = _at_rows((own, x), size, slice(start, start + count))
        if not count:
            return _Run(None, None, x, fitted)  # type: ignore[arg-type]
        if isinstance(own.get("observation"), Bijected):
            raise ValueError(
                "A prediction cannot follow this TransformedDistribution. Use ObservedProcess with "
                "one of jaxspec.observations, or give new_observation."
            )
        parts = Parts(
            *(own[k] if k in own else self._asked(k, count, draw) for k in Parts._fields[:3])
        )
        likelihood = _own(observation, process.shape(), start, count) if is_own else None
        likelihood = likelihood if request.include_noise else likelihood and likelihood.noiseless()
        is_moving = start is not None and self.process.varies(attrgetter("field.x"), draw)
        if is_moving and x.ndim > 2:
            raise ValueError("the locations of its batch depend on the parameters")
        return _Run(parts._replace(x=x if is_moving else None), likelihood, x, fitted)

    def _positions(self) -> Any:
        names = column_names(self.process.outline.field.kernel)
        return (
            np.array([names.index(k) for k in self._columns(self.table)], int)
            if names
            else slice(None)
        )

    def _asked(self, name: str, count: int, draw: Draw) -> Any:
        """A part that the user gave, or that is not wanted, padded to `count` rows."""
        value = None if self.request.is_bare else getattr(self.request, name)
        value = value(draw) if callable(value) else value
        if name == "observation":
            value = value or Observation()
            value = value if self.request.include_noise else value.noiseless()
        elif value is None or (name == "noise" and not self.request.include_noise):
            return 0.0
        else:
            check = as_mean if name == "mean" else partial(as_noise, batched=True)
            value = check(f"new_{name}", value, self.request.size)
        return _at_rows(value, self.request.size, np.resize(np.arange(self.request.size), count))


def _own(likelihood: Any, shape: tuple[int, ...], start: int | None, count: int) -> Observation:
    """A user's function at the new rows, which follow `start` others among those of `shape`."""
    if likelihood.fits((*shape[:-1], shape[-1] + 1)):
        return likelihood.traced((*shape[:-1], count), with_draws=True)
    if start is None:
        raise ValueError(
            "The likelihood reads something for each row, so prediction needs rows like the "
            "model's first argument, or new_observation."
        )
    return replace(likelihood.traced(shape, with_draws=True), start=start)


def _are_close(first: Floats, second: Floats) -> bool:
    """Each column has its own scale, since a label's number would dwarf any coordinate."""
    scales = np.abs(np.atleast_1d(second * 1.0)).max(-1, keepdims=True, initial=0)
    return bool(np.allclose(first, second, 1e-9, 1e-12 * scales))


def _taken(rows: Given, index: Indices) -> Given:
    return rows.iloc[index] if isinstance(rows, pd.DataFrame) else rows[index]


def _shared(name: str, part: PyTree) -> PyTree:
    return jax.tree.map(lambda values: shared_value(name, values), part)


def _evaluated(
    replay: Replay, draw: Draw, select: Callable[[Any], PyTree] = lambda whole: whole
) -> Any:
    """Part of a result. No program is needed if it is data that pass straight through."""
    outline = select(replay.outline)
    if not any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(outline)):
        return outline
    is_wrong, values = take(map_rows(_checked, (replay.selected(select),), take(draw, None), 1), 0)
    if is_wrong:
        raise ValueError(
            "a new row indexes past the end of an array, as an unseen group does. "
            "A term Nugget(variance).on(column) predicts for new groups"
        )
    return values


def _checked(replay: Replay, draw: Draw) -> tuple[Any, PyTree]:
    """JAX would clip an index that is out of range, and give a new group an old one's effect."""
    error, values = checkify.checkify(lambda draw: replay(draw), checkify.index_checks)(draw)
    return jnp.array([False, *(v for v in jax.tree.leaves(error) if v.dtype == bool)]).any(), values
