"""What `auto_fit` may add to the plain model. To try something else, add a row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

# Odds of ten to one, so that plain data rarely get an ingredient by chance.
NEEDED_EVIDENCE = 2.3


class Ingredient(NamedTuple):
    """An option of `fit`, at the value that turns it on.

    Attributes:
        option: Its name.
        value: Its value.
        words: What it means for the data.
        absent: For the sites that it adds, by the start of their names, the values that turn it
            off. An ingredient with none has a function of its own in `scout.TESTS`.
        overlaps: Another option that settles it, if that is given.
    """

    option: str
    value: Any
    words: str
    absent: Mapping[str, float] = {}
    overlaps: str = ""


INGREDIENTS = (
    Ingredient("likelihood", "robust", "a few wild values"),
    Ingredient("trend", 1, "a slope across the region", {"_effects": 0.0}),
    Ingredient("anisotropic", True, "a preferred direction", {"anisotropy": 0.0}),
    Ingredient("transform", "auto", "skewed values", {"_skew": 0.0, "_tails": 1e-3}, "log"),
    Ingredient("local_variance", True, "rough places and calm ones"),
    Ingredient("lines", "auto", "cycles or stripes"),
)
