"""Errors that say which learner failed, and where."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._utils._typing import Learner

_TEXT_REMEDY = (
    "It needs numbers: put it in a pipeline after a ColumnTransformer that encodes "
    "text, with remainder='passthrough', or use the default learner."
)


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
        if "could not convert string" in cause:
            remedy = _TEXT_REMEDY
        raise kind(f"{name} failed: {cause}. {remedy}".rstrip()) from error


def check_is_estimator(model: Learner, parameter: str) -> None:
    """Reject a class, or an object that scikit-learn cannot clone and fit."""
    if isinstance(model, type):
        raise TypeError(f"{parameter} must be an instance: write {model.__name__}().")
    if not (hasattr(model, "fit") and hasattr(model, "get_params")):
        raise TypeError(
            f"{parameter} must be a scikit-learn estimator, got {model!r}. To pass "
            "interventions, write theta=..."
        )
