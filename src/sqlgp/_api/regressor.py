"""scikit-learn's conventions for an estimator, without depending on scikit-learn.

It is imported only in the hooks that it calls itself, or that are of no use without it.
"""

import copy
import functools
import inspect
import math
import sys
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._data import checks
from sqlgp._data.areas import Areas
from sqlgp._data.covariates import Coded
from sqlgp._data.geometry import Crs, check_crs, common_crs
from sqlgp._data.summary import Summary, hidden_rows
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import SqlgpWarning, warn


class NotFittedError(ValueError, AttributeError):
    """The estimator has not been fitted yet."""

    def __reduce__(self) -> tuple[Any, ...]:
        return not_fitted, self.args


@functools.cache
def _also(theirs: type) -> type[NotFittedError]:
    return type("NotFittedError", (NotFittedError, theirs), {"__module__": __name__})


def not_fitted(message: str) -> NotFittedError:
    """An error that is also scikit-learn's, if that is loaded and so could be caught."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return (NotFittedError if theirs is None else _also(theirs))(message)


class Regressor:
    """Parameters are the constructor's arguments, stored under the same names."""

    _estimator_type = "regressor"
    _metadata_request: Any  # `clone` carries it over under this name
    _arguments: Mapping[str, Any]  # those of the fit

    @classmethod
    @functools.cache
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change arguments. All but `n_threads` and `verbose` take effect at the next fit."""
        names = self._defaults()
        for name in params:
            if name not in names:
                raise ValueError(f"Invalid parameter {name!r}; choose from {', '.join(names)}.")
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def predict(
        self, X: Any, *, covariates: Any = None, area: Any = None, period: Any = None
    ) -> Any:
        raise NotImplementedError

    def score(
        self,
        X: Summary | ArrayLike | Areas,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        count: ArrayLike | None = None,
        covariates: Any = None,
        area: ArrayLike | None = None,
        period: Any = None,
    ) -> float:
        """The coefficient of determination, R², of `predict` on X and y or on a `Summary`.

        A row weighs `sample_weight` times `count`, and one of weight 0 may hold any value. As in
        scikit-learn, a constant y scores 1 if it is predicted exactly, and 0 otherwise. The bounded
        rows of a `Summary` are left out.
        """
        if isinstance(X, Summary):
            if any(column is not None for column in (y, count, covariates, period)):
                raise ValueError(
                    "A Summary holds its own y and count, covariates and period; pass it alone."
                )
            self._check_crs(X._provenance.crs)
            y, count, period = X.values, np.where(hidden_rows(X), 0, X.count), X._periods
            if X._covariates is not None:  # which may be missing where the count is 0
                typical = X._covariates[np.argmax(X.count)]
                table = np.where(np.isnan(X._covariates), typical, X._covariates)
                covariates = Coded(table, X._provenance.legend)
            X = _Columns(X.locations, X._provenance.names) if X.areas is None else X.areas
        elif y is None:
            raise ValueError("score needs X and y, or a Summary.")
        predicted = self.predict(X, covariates=covariates, area=area, period=period)
        weight = np.ones(len(predicted))
        for name, given in (("sample_weight", sample_weight), ("count", count)):
            if given is not None:
                factor = checks.scalar_or_vector(given, name, len(weight))
                checks.require(factor >= 0, factor, name, "it cannot be negative.")
                weight *= factor
        used = weight > 0
        observed = checks.vector(y, "y", len(weight), ignored=~used)
        checks.require_finite(np.where(used, observed, 0), "y")
        return _r_squared(observed[used], predicted[used], weight[used])

    def _check_crs(self, crs: Crs | None) -> None:
        """As `predict` does for points, which a summary's locations no longer are."""
        if hasattr(self, "summary_"):
            if (fitted := self.summary_._provenance.crs) is None:
                check_crs(crs, self._arguments["metric"] != "lonlat", "X")
            common_crs(crs, fitted, "X", "the fitted locations")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())

    def get_metadata_routing(self) -> Any:
        """What scikit-learn's metadata routing passes on; by default, the summary's columns."""
        if hasattr(self, "_metadata_request"):
            return copy.deepcopy(self._metadata_request)
        return self._get_default_requests()

    @classmethod
    def _get_default_requests(cls) -> Any:
        """Under this name, since the scorers of scikit-learn 1.6 and 1.7 ask for no other."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=cls.__name__)
        for name in ("count", "variance", "cell_size", "covariates", "bounds", "period"):
            request.fit.add_request(param=name, alias=True)
        request.score.add_request(param="count", alias=True)
        for name in ("covariates", "area", "period"):
            request.score.add_request(param=name, alias=True)
            request.predict.add_request(param=name, alias=True)
        request.score.add_request(param="sample_weight", alias=None)
        request.predict.add_request(param="return_std", alias=None)
        return request

    def set_fit_request(self, **aliases: bool | str | None) -> Self:
        """Under metadata routing, decline or rename any of the keywords of `fit`."""
        return self._request("fit", aliases)

    def set_predict_request(self, **aliases: bool | str | None) -> Self:
        """Under metadata routing, ask for, decline or rename the keywords of `predict`."""
        return self._request("predict", aliases)

    def set_score_request(self, **aliases: bool | str | None) -> Self:
        """Under metadata routing, ask for, decline or rename the keywords of `score`."""
        return self._request("score", aliases)

    def _request(self, method: str, aliases: dict[str, bool | str | None]) -> Self:
        request = self.get_metadata_routing()
        of_method = getattr(request, method)
        for name, alias in aliases.items():
            checks.choice(name, f"The metadata of {method}", of_method.requests)
            of_method.add_request(param=name, alias=alias)
        self._metadata_request = request
        return self

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, default in self._defaults().items()
            if repr(getattr(self, name)) != repr(default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"


class _Columns:
    """Columns of a summary with their names, so that `predict` compares those too."""

    def __init__(self, table: Floats, names: tuple[str, ...] | None) -> None:
        self.table, self.columns = table, names

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.table, dtype=dtype)


def _r_squared(observed: Floats, predicted: Floats, weight: Floats) -> float:
    if len(observed) < 2:
        warn("R² needs two rows of positive weight, so the score is NaN.", SqlgpWarning)
        return math.nan
    weight = weight / weight.max()
    error = np.average((observed - predicted) ** 2, weights=weight)
    shifted = observed - observed[0]  # leaves a constant y with no spread at all
    spread = np.average((shifted - np.average(shifted, weights=weight)) ** 2, weights=weight)
    return float(1 - error / spread if spread else error == 0)
