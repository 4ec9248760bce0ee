"""Errors that say which learner failed, and where."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._utils.typing import Learner

# By a phrase of scikit-learn's own error.
_REMEDIES = {
    "could not convert string": (
        "It needs numbers: put it in a pipeline after a ColumnTransformer that encodes "
        "text, with remainder='passthrough', or use the default learner."
    ),
}
_WRAP = (
    "Wrap it in a subclass of sklearn.base.BaseEstimator. A hazard model needs "
    "fit(X, y), where y has the fields event and time, and predict_cumulative_hazard("
    "X, times) with a row per row of X. If it sets supports_entry = True, y may also "
    "have the field entry."
)
_THETA = "To pass interventions, write theta=..."


@contextmanager
def blaming(name: str, remedy: str = "") -> Iterator[None]:
    """Prefix any error with the learner's name and fold, and add a remedy."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        cause = str(error).rstrip(".") or type(error).__name__
        advice = next((v for k, v in _REMEDIES.items() if k in cause), remedy)
        raise kind(f"{name} failed: {cause}. {advice}".rstrip()) from error


def check_is_estimator(model: Learner, parameter: str) -> None:
    """Reject a class, or an object that scikit-learn cannot clone and fit."""
    if isinstance(model, type):
        raise TypeError(f"{parameter} must be an instance: write {model.__name__}().")
    if not (hasattr(model, "fit") and hasattr(model, "get_params")):
        advice = _WRAP if hasattr(model, "fit") else _THETA
        raise TypeError(
            f"{parameter} must be a scikit-learn estimator, got {model!r}. {advice}"
        )
