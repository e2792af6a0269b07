"""Python code as a snapshot of its operations, with its data as arguments.

A user's function may read any global, so its name says nothing of what it computes. Its jaxpr does.
A digest of that keys compiled programs, so they are found again, and are never stale.
"""

import hashlib
import io
import itertools
import pickle
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

# Their versions are part of every key. Code from elsewhere could change unnoticed.
LIBRARIES = "jaxspec", "jax", "jaxlib", "jaxbessel", "numpy", "scipy", "numpyro", "equinox"
# NumPyro's stack of handlers is shared by all threads.
TRACING = threading.RLock()
_TRACES_HELD = 64


@dataclass(frozen=True)
class Place:
    """The number of an array, which stands for it in a skeleton."""

    index: int


def split(tree: PyTree) -> tuple[list[Any], PyTree]:
    """A tree's arrays, and its skeleton, which has a `Place` for each."""
    places = map(Place, itertools.count())
    skeleton = jax.tree.map(lambda leaf: next(places) if eqx.is_array(leaf) else leaf, tree)
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)], skeleton


def filled(skeleton: PyTree, arrays: list[Any]) -> PyTree:
    return jax.tree.map(lambda leaf: arrays[leaf.index] if type(leaf) is Place else leaf, skeleton)


def signature(tree: PyTree) -> tuple[list[Any], tuple]:
    """A tree's arrays, and all that decides a program apart from their values."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [(v.shape, v.dtype) if eqx.is_array(v) else (v, type(v).__name__) for v in leaves]
    return [leaf for leaf in leaves if eqx.is_array(leaf)], (structure, tuple(kinds))


class _Describer(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, Code) and part.digest:
            return str, (part.digest,)
        is_code = isinstance(part, type | FunctionType)
        is_foreign = is_code and part.__module__.split(".")[0] not in (*LIBRARIES, "builtins")
        if is_foreign or isinstance(part, Code):
            raise pickle.PicklingError(part)
        return NotImplemented


def digest_of(*parts: Any) -> str | None:
    """A name that is the same in every process, or None if the parts hold a user's own code."""
    describer = _Describer(text := io.BytesIO())
    # Otherwise the bytes would depend on which equal parts are the same object.
    describer.fast = True
    try:
        describer.dump(parts)
    except Exception:
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()


@cache
def _library_folders() -> tuple[str, ...]:
    return tuple(str(Path(find_spec(name).origin).parent) for name in LIBRARIES)  # type: ignore[arg-type, union-attr]


def _words(part: Any) -> Iterator[str | None]:
    """A jaxpr or one of its parameters, spelled out. None stands for Python code that it hides."""
    if hasattr(part, "eqns"):
        names: dict[Any, int] = {}
        yield from _words(list(getattr(part, "consts", ())))
        part = getattr(part, "jaxpr", part)
        steps = [(None, [], [*part.constvars, *part.invars], {})]
        steps += [(e.primitive.name, e.invars, e.outvars, e.params) for e in part.eqns]
        for name, inputs, outputs, parameters in [*steps, (None, part.outvars, [], {})]:
            yield f"{name} {[(names.setdefault(v, len(names)), v.aval) for v in outputs]}"
            yield from _words([v.val if isinstance(v, Literal) else names[v] for v in inputs])
            if name in ("custom_jvp_call", "custom_vjp_call"):
                # Its rule is Python code that has not run yet.
                parameters = {"call": (call := parameters["call_jaxpr"])}
                source = getattr(call, "jaxpr", call).debug_info.func_filename or ""
                yield "" if source.startswith(_library_folders()) else None
            yield from _words([value for _, value in sorted(parameters.items())])
    elif isinstance(part, tuple | list):
        yield from itertools.chain(["("], *map(_words, part), [")"])
    elif hasattr(part, "__array__"):
        yield f"{part.dtype} {hashlib.sha256(np.asarray(part).tobytes()).hexdigest()}"
    else:
        yield None if " at 0x" in (text := repr(part)) else text


@dataclass(frozen=True, eq=False, repr=False)
class Code:
    """A jaxpr, and the skeleton of its result. It is equal to those that compute the same."""

    jaxpr: Any
    skeleton: PyTree

    @cached_property
    def words(self) -> list[str | None]:
        return list(_words(self.jaxpr))

    @cached_property
    def digest(self) -> str | None:
        """None unless it covers everything, and so means the same in another process."""
        is_hidden = None in self.words
        return None if is_hidden else digest_of(str(self.words), jax.tree.flatten(self.skeleton))

    def __eq__(self, other: object) -> bool:
        return self is other or getattr(other, "digest", None) == (self.digest or "")

    def __hash__(self) -> int:
        return hash(self.digest)


class Traced(eqx.Module):
    """A function of arrays of fixed shapes. The data that it read are its `constants`."""

    constants: list[Any]
    code: Code = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Traced":
        """If `function` is a pytree of our own, one trace serves all of the same structure."""
        (own, skeleton), kinds = split(function), signature((function, examples))[1]
        with TRACING, jax.enable_x64(True):
            held = _held(key) if (key := digest_of(kinds)) else []
            if not held:
                held.extend(_trace(skeleton, own, examples))
        return cls([*held[0], *own], held[1])

    def __call__(self, *args: PyTree) -> PyTree:
        arrays = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *split(args)[0])
        return filled(self.code.skeleton, arrays)

    def selected(self, select: Callable[[PyTree], PyTree]) -> "Traced":
        """The function that gives `select` of the result, and does nothing that has no need of."""
        return Traced(self.constants, Code(*self._pruned(select, instantiate=True)[:2]))

    def needs(self, select: Callable[[PyTree], PyTree], *args: PyTree) -> PyTree:
        """For each array of the arguments, whether that part of the result depends on it."""
        are_used = self._pruned(select, instantiate=False)[2]
        return filled(split(args)[1], are_used[len(self.constants) :])

    def _pruned(self, select: Callable[[PyTree], PyTree], instantiate: bool) -> tuple[Any, ...]:
        skeleton = select(self.code.skeleton)
        used = sorted({v.index for v in jax.tree.leaves(skeleton) if type(v) is Place})
        is_used = [k in used for k in range(len(self.code.jaxpr.outvars))]
        jaxpr, inputs = dce_jaxpr(self.code.jaxpr, is_used, instantiate)
        renumbered: Any = {old: Place(new) for new, old in enumerate(used)}
        return jaxpr, filled(skeleton, renumbered), inputs

    def outline(self) -> PyTree:
        """The result, with the data that pass straight through, and the shape of all else."""
        jaxpr = self.code.jaxpr
        known = dict(zip(jaxpr.invars, self.constants, strict=False))
        arrays = [
            np.asarray(v.val)
            if isinstance(v, Literal)
            else known.get(v, jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype))
            for v in jaxpr.outvars
        ]
        return filled(self.code.skeleton, arrays)

    def is_like(self, other: "Traced") -> bool:
        """Whether it has the same operations and the same data."""
        return self.code.words == other.code.words and all(
            np.asarray(_plain(a)).tobytes() == np.asarray(_plain(b)).tobytes()
            for a, b in zip(self.constants, other.constants, strict=True)
        )


_held = lru_cache(_TRACES_HELD)(lambda key: [])


def _trace(skeleton: PyTree, own: list[Any], examples: PyTree) -> tuple[list[Any], Code]:
    (arrays, arguments), results = split(examples), []

    def flat(own: list[Any], arrays: list[Any]) -> list[Any]:
        results.extend(split(filled(skeleton, own)(*filled(arguments, arrays))))
        return results.pop(0)

    closed = jax.make_jaxpr(flat)(own, arrays)
    # The caller may go on to change its arrays in place.
    constants = [v if isinstance(v, jax.Array) else np.array(v) for v in closed.consts]
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return constants, Code(jaxpr, results[0])


def _plain(array: Any) -> Any:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array
