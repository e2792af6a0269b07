"""What `auto_fit` may add to the plain model. To try something else, add a row."""

from typing import Any, NamedTuple


class Ingredient(NamedTuple):
    """An option of `fit`, at the value that turns it on.

    Attributes:
        option: Its name.
        value: Its value.
        words: What it means for the data.
        site: The normal site that is zero where it is absent. An ingredient with none has a
            function of its own in `weighing`.
        overlaps: Another option that settles it, if that is given.
    """

    option: str
    value: Any
    words: str
    site: str = ""
    overlaps: str = ""


INGREDIENTS = (
    Ingredient("likelihood", "robust", "a few wild values"),
    Ingredient("trend", 1, "a slope across the region", "_effects"),
    Ingredient("anisotropic", True, "a preferred direction", "anisotropy"),
    Ingredient("transform", "auto", "skewed values", "_skew", "log"),
    Ingredient("local_variance", True, "rough places and calm ones"),
    Ingredient("lines", "auto", "cycles or stripes"),
)
