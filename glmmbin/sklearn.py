"""Estimators for scikit-learn's pipelines and cross-validation. They need the extra `sklearn`."""

from collections.abc import Mapping
from itertools import count
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from glmmbin import families
from glmmbin._arrays import Array
from glmmbin.errors import DataError, FitError
from glmmbin.formula.syntax import parse
from glmmbin.model import glmm
from glmmbin.tables import DataSource

__all__ = ["GLMMClassifier", "GLMMRegressor"]


def _table(x: Any) -> DataSource:
    """A table as it is, or an array's columns under scikit-learn's names: x0, x1, and so on."""
    if isinstance(x, np.ndarray | list) and np.ndim(x) == 2:
        x = pd.DataFrame(x).infer_objects().add_prefix("x")
    return DataSource(x)


class _Estimator(BaseEstimator):
    def __init__(
        self,
        formula: str,
        family: Any = None,
        link: Any = None,
        *,
        kind: str = "posterior",
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """
        Args:
            formula: As for `glmm`. Its response, which may be left out, stands for `y`.
            family: By default binomial or multinomial for classes, and gaussian for numbers.
            kind: That of `predict`. A level that the fit has not seen is averaged over.
            options: The other keywords of `glmm`.
        """
        self.formula, self.family, self.link = formula, family, link
        self.kind, self.options = kind, options

    def _fit(self, x: Any, y: np.ndarray, family: Any, weights: Any) -> Self:
        table, formula = _table(x), self.formula
        if isinstance(formula, str) and formula.lstrip().startswith("~"):
            unused = next(name for k in count() if (name := "y" + "_" * k) not in table.names)
            formula = f"{unused} {formula}"
        response = parse(formula).args[:1]
        if not response or response[0].kind != "name":
            raise FitError(
                "the formula's response stands for y, so it must be one name or none, as in "
                '"~ x + (1|g)"; transform y first'
            )
        if len(y) != table.n_rows:
            raise DataError(f"X has {table.n_rows:,} rows and y has {len(y):,}; give one y a row")
        columns = {name: table.series(name).reset_index(drop=True) for name in table.names}
        options = dict(self.options or {}) | ({} if weights is None else {"weights": weights})
        data = columns | {str(response[0].value): y}
        self.results_ = glmm(formula, data, family, self.link, **options)
        self.n_features_in_ = len(table.columns)
        if not isinstance(x, np.ndarray | list):
            self.feature_names_in_ = np.array(table.columns, object)
        return self

    def _means(self, x: Any) -> Array:
        check_is_fitted(self)
        table = _table(x)
        found = self.results_.predict(table, kind=self.kind).to_numpy(copy=True)
        if (gaps := np.isnan(found.reshape(len(found), -1)).any(axis=1)).any():
            raise DataError(
                f"{table.where(gaps.argmax())} has no prediction: it lacks a value, or is outside "
                "what the fit can estimate; impute it, or leave it out"
            )
        return np.asarray(found)


class GLMMRegressor(RegressorMixin, _Estimator):
    """A mixed model of counts or measurements. After `fit`, `results_` is what `glmm` returns."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        family = "gaussian" if self.family is None else self.family
        if families.resolve(family, self.link).response_type.categorical:
            raise FitError("that family predicts categories; use GLMMClassifier")
        return self._fit(X, column_or_1d(y, warn=True), family, sample_weight)

    def predict(self, X: Any) -> Array:
        """The mean response of each row."""
        return self._means(X)


class GLMMClassifier(ClassifierMixin, _Estimator):
    """A mixed model of classes. After `fit`, `results_` is what `glmm` returns, for their numbers.

    Under `family="ordinal"` the classes are in sorted order, or in that of an ordered Categorical.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        values = column_or_1d(y, warn=True)
        check_classification_targets(values)
        self.classes_, codes = np.unique(values, return_inverse=True)
        size = len(self.classes_)
        family = self.family or ("binomial" if size < 3 else "multinomial")
        kind = families.resolve(family, self.link).response_type
        if not kind.categorical and (not kind.of_trials or size > 2):
            raise FitError(f'for {size} classes use family="multinomial" or "ordinal", or none')
        self._ranks = np.arange(size)
        if getattr(getattr(y, "dtype", None), "ordered", False):
            self._ranks = y.dtype.categories.get_indexer(self.classes_).argsort().argsort()
        elif kind.categorical and kind.ordered and values.dtype.kind not in "biuf":
            raise DataError("the order of y's labels is unknown; make it an ordered Categorical")
        return self._fit(X, self._ranks[codes], family, sample_weight)

    def predict_proba(self, X: Any) -> Array:
        """The (rows, classes) probabilities, in the order of `classes_`."""
        found = self._means(X)
        return (np.column_stack([1 - found, found]) if found.ndim == 1 else found)[:, self._ranks]

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])
