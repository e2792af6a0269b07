"""`fit` and `auto_fit` as a scikit-learn regressor."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxspec.arrays.types import Given
from jaxspec.data.frames import as_table
from jaxspec.workflow.auto import auto_fit
from jaxspec.workflow.fitting import fit

_LEAST_SAMPLES = 5


class SpectralRegressor(RegressorMixin, BaseEstimator):
    """A Gaussian process whose covariance is learned, on coordinates and covariates.

    After `fit`, the `Fit` itself is `fit_`.

    Args:
        covariates: The features that are covariates, by name or by position. The rest are
            coordinates. With `auto` false, their effects are linear unless `options` say otherwise.
        auto: Choose the model as `auto_fit` does. If false, it is the plain one of `fit`.
        kernel: As for `fit`.
        method: As for `fit`.
        random_state: Its `seed`, or a generator to draw one from.
        options: Any other options of `fit`, by name.
    """

    def __init__(
        self,
        *,
        covariates: Sequence[str | int] = (),
        auto: bool = True,
        kernel: str = "spline",
        method: str = "laplace",
        random_state: int | np.random.RandomState | None = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.covariates, self.auto, self.kernel, self.method = covariates, auto, kernel, method
        self.random_state, self.options = random_state, options

    def fit(self, X: Given, y: Given) -> Self:
        """Rows of `y` go with those of `X` by position, as everywhere in scikit-learn."""
        X, seed = as_table(X), self.random_state
        if isinstance(X, pd.DataFrame):
            # Names, dates and a CRS say what the features mean, so a table goes on as it is.
            validate_data(self, X, y, skip_check_array=True)
            y = column_or_1d(y, warn=True)
            check_consistent_length(X, y)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=_LEAST_SAMPLES)
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        options = {"kernel": self.kernel, "method": self.method, "seed": seed, "progress": False}
        x, options["covariates"] = self._parts(X)
        self.fit_ = (auto_fit if self.auto else fit)(x, y, **options | dict(self.options or {}))
        return self

    def predict(
        self, X: Given, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The mean of a new observation at each row and, if asked, its sd."""
        check_is_fitted(self)
        is_table = isinstance(X := as_table(X), pd.DataFrame)
        X = validate_data(self, X, reset=False, skip_check_array=is_table)
        prediction = self.fit_.predict(*self._parts(X), extrapolate=True, progress=False)
        return (prediction.mean, prediction.sd) if return_std else prediction.mean

    def _parts(self, X: Given) -> tuple[Given, Given]:
        """The coordinates, and any covariates."""
        if not len(asked := np.atleast_1d(np.array(self.covariates, object))):
            return X, None
        names, count = list(getattr(self, "feature_names_in_", ())), X.shape[1]
        places = [names.index(each) if each in names else each for each in asked]
        if wrong := [
            each for each in places if not isinstance(each, Integral) or not -count <= each < count
        ]:
            raise ValueError(
                f"covariates has {wrong[0]!r}, which is not among the {count} features {names}."
            )
        if (is_covariate := np.isin(range(count), np.mod(places, count))).all():
            raise ValueError("Every feature is a covariate, and at least one must be a coordinate.")
        table = X.iloc if isinstance(X, pd.DataFrame) else X
        return table[:, ~is_covariate], table[:, is_covariate]
