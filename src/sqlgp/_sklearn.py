"""scikit-learn's conventions for an estimator, without depending on scikit-learn."""

import inspect
from typing import Any, Self


class NotFittedError(ValueError, AttributeError):
    """The estimator has not been fitted yet."""


class Regressor:
    """Parameters are the constructor's arguments, stored under the same names."""

    @classmethod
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

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, default in self._defaults().items()
            if repr(getattr(self, name)) != repr(default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"
