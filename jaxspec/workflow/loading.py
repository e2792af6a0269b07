"""Reading what `Fit.save` or `Posterior.save` wrote."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspec.inference.sites import bound
from jaxspec.io.atomic import PathLike
from jaxspec.model.field_model import FieldModel
from jaxspec.posterior.files import reading
from jaxspec.posterior.identity import check_shapes
from jaxspec.posterior.posterior import Posterior
from jaxspec.posterior.sampling import restored
from jaxspec.workflow.result import Fit
from jaxspec.workflow.storage import problem_of


def load(path: PathLike, model: Callable[..., Any] | None = None, *args: Any, **kwargs: Any) -> Any:
    """Read a `Fit`; or a `Posterior`, given the model and the arguments that `sample` had.

    The file holds only numbers and text, so no code runs. It is refused if the model's log density
    is not what it was, as it will not be for other priors or other data.
    """
    with reading(path) as saved:
        chains, is_fit = saved.chains(), "specification" in saved.header
        if is_fit:
            own = FieldModel.of(problem := problem_of(saved))
            check_shapes(own, chains.draws, may_lack="_")
            for name in (k for k, values in chains.draws.items() if not np.isfinite(values).all()):
                raise ValueError(f"its draws of the site {name!r} are not finite")
    if is_fit == (model is not None):
        raise ValueError(
            f"{path} holds a Fit, which has its own model. Give the path alone."
            if is_fit
            else f"{path} holds a Posterior. Give load its model, and the model's arguments."
        )
    if model is not None:
        return restored(saved, path, bound(model, *args, **kwargs))
    posterior = Posterior(own, chains)
    if (terms := saved.arrays("log_likelihood").get("y")) is not None:
        posterior._terms["y"] = whole = np.zeros(terms.shape[:2] + own.y.shape)
        *fields, rows = np.nonzero(problem.data.observed)
        flat = np.ravel_multi_index((*fields, problem.positions[rows]), own.y.shape)
        whole.reshape(*terms.shape[:2], -1)[..., flat] = terms
    return Fit(problem, posterior)
