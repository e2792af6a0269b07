"""Names for the shapes that recur. There are n locations and m targets, in d dimensions."""

from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    # mypy cannot follow arithmetic through a union of the two libraries' arrays. So it checks that
    # what is given is a number or an array of them, and trusts what is then done with it.
    class AnyArray(Protocol, Any):  # type: ignore[misc]
        def __abs__(self) -> Any: ...

    Given: TypeAlias = Any
else:
    # NumPy's while the values are known, and JAX's under a trace.
    AnyArray = np.ndarray | jax.Array
    # What users may pass as numbers: also lists, and pandas, polars and xarray objects.
    Given = jax.typing.ArrayLike

Scalar: TypeAlias = Float[AnyArray, ""]
Floats: TypeAlias = Float[AnyArray, "..."]
Indices: TypeAlias = Int[AnyArray, "..."]
Mask: TypeAlias = Bool[AnyArray, "..."]
Vector: TypeAlias = Float[AnyArray, " k"]
Matrix: TypeAlias = Float[AnyArray, "rows columns"]

Locations: TypeAlias = Float[AnyArray, "n d"]
Points: TypeAlias = Float[AnyArray, "... d"]
PerSite: TypeAlias = Float[AnyArray, " n"]
Values: TypeAlias = Float[AnyArray, "... n"]
AtTargets: TypeAlias = Float[AnyArray, "... m"]

# One value of each parameter, by the name of its site; and arrays `(chain, draw, ...)` of them.
Draw: TypeAlias = dict[str, AnyArray]
Records: TypeAlias = dict[str, np.ndarray]
