"""Look inside pipelines, searches and wrappers: for seeds, weights and the model."""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from sksurv.metrics import (
    as_concordance_index_ipcw_scorer,
    as_cumulative_dynamic_auc_scorer,
    as_integrated_brier_score_scorer,
)

from ._settings import derive_seed
from ._typing import Array, Learner, Table

_SCORER_WRAPPERS = (
    as_concordance_index_ipcw_scorer,
    as_cumulative_dynamic_auc_scorer,
    as_integrated_brier_score_scorer,
)


def iter_parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and every object among its parameters, at any depth."""
    if isinstance(value, dict):
        children = list(value.values())
    elif isinstance(value, list | tuple):
        children = list(value)
    elif isinstance(value, type | FrozenEstimator):
        return  # clones share these with the user's original
    else:
        yield value
        has_parameters = hasattr(value, "get_params")
        children = list(value.get_params(deep=False).values()) if has_parameters else []
    for child in children:
        yield from iter_parts(child)


def seeded_clone(model: Learner, seed: int) -> Learner:
    """Clone a model, and seed each of its estimators and splitters that has none."""
    copy = clone(model)
    for index, part in enumerate(iter_parts(copy)):
        if getattr(part, "random_state", "absent") is None:
            part.random_state = derive_seed(seed, "part", index)
    return copy


def final_estimator(model: Learner) -> Learner:
    """Return the estimator at the heart of an unfitted model."""
    while (inner := _inner(model)) is not None:
        model = inner[1]
    return model


def unwrap_fitted(model: Learner) -> tuple[list[Learner], Learner]:
    """Split a fitted model into the transformers of X, and the final estimator."""
    transformers: list[Learner] = []
    while True:
        if isinstance(model, Pipeline):
            steps = [step for _, step in model.steps[:-1]]
            transformers += [
                step for step in steps if step not in (None, "passthrough")
            ]
            model = model.steps[-1][1]
        elif _is_search(model):
            model = model.best_estimator_
        elif isinstance(model, _SCORER_WRAPPERS):
            model = model.estimator_
        elif isinstance(model, FrozenEstimator):
            model = model.estimator
        else:
            return transformers, model


def weight_keyword(model: Learner) -> str | None:
    """Give the keyword of `fit` by which weights reach the model, if there is one."""
    if (inner := _inner(model)) is not None:
        prefix, keyword = inner[0], weight_keyword(inner[1])
        return keyword and prefix + keyword
    # scikit-learn's voting and stacking hand weights on to all of their members.
    members = getattr(model, "estimators", None)
    if isinstance(members, list):
        takes = all(
            m == "drop" or weight_keyword(m) == "sample_weight" for _, m in members
        )
    else:
        takes = has_fit_parameter(model, "sample_weight")
    return "sample_weight" if takes else None


def fit_weighted(model: Learner, X: Table, y: Array, weights: Array | None) -> None:
    """Fit a model, with the weights if there are any and it takes them."""
    keyword = None if weights is None else weight_keyword(model)
    # With routing on, weights would reach only the steps that requested them.
    with config_context(enable_metadata_routing=False):
        model.fit(X, y, **({keyword: weights} if keyword else {}))


def describe(model: Learner) -> str:
    """Name a model briefly, by its class and that of the estimator inside."""
    outer, inner = type(model).__name__, type(final_estimator(model)).__name__
    return outer if outer == inner else f"{inner} in {outer}"


def _is_search(model: Learner) -> bool:
    # Their common base class is private, and other libraries have searches too.
    return hasattr(model, "refit") and hasattr(model, "estimator")


def _inner(model: Learner) -> tuple[str, Learner] | None:
    """Give the prefix for fit parameters, and the estimator that they go to."""
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__", model.steps[-1][1]
    if _is_search(model) or isinstance(model, _SCORER_WRAPPERS):
        return "", model.estimator
    if isinstance(model, TransformedTargetRegressor) and model.regressor is not None:
        return "", model.regressor
    return None
