"""Look inside pipelines, searches and wrappers: for seeds, weights and the model."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
)
from sksurv.metrics import (
    as_concordance_index_ipcw_scorer,
    as_cumulative_dynamic_auc_scorer,
    as_integrated_brier_score_scorer,
)
from sksurv.svm import NaiveSurvivalSVM

from .settings import derive_seed
from .typing import Learner

_SCORER_WRAPPERS = (
    as_concordance_index_ipcw_scorer,
    as_cumulative_dynamic_auc_scorer,
    as_integrated_brier_score_scorer,
)
# Their fit has a sample_weight, but boosting's likelihood and baseline ignore it, and
# the SVM's is for pairs of rows.
_CANNOT_WEIGH = (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
    NaiveSurvivalSVM,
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
    for search in filter(is_search, list(iter_parts(copy))):
        if final_estimators(search.estimator) == ["passthrough"]:
            search.estimator = _candidates(search)[0]  # a placeholder has no score
    for index, part in enumerate(iter_parts(copy)):
        if getattr(part, "random_state", "absent") is None:
            part.random_state = derive_seed(seed, "part", index)
    return copy


def final_estimators(model: Learner) -> list[Learner]:
    """List what may be at the heart of an unfitted model; a search may swap it."""
    inner = _inner(model)[1]
    return [final for part in inner for final in final_estimators(part)] or [model]


def unwrap_fitted(model: Learner) -> tuple[list[Learner], Learner]:
    """Split a fitted model into the transformers of X, and the final estimator."""
    transformers: list[Learner] = []
    while True:
        if isinstance(model, Pipeline):
            *steps, model = (step for _, step in model.steps)
            transformers += [s for s in steps if s not in (None, "passthrough")]
        elif is_search(model):
            model = model.best_estimator_
        elif isinstance(model, _SCORER_WRAPPERS):
            model = model.estimator_
        elif isinstance(model, FrozenEstimator):
            model = model.estimator
        else:
            return transformers, model


def fit_keyword(model: Learner, name: str = "sample_weight") -> str | None:
    """Give the keyword of `fit` by which a parameter reaches the model, if any does."""
    prefix, inner = _inner(model)
    if inner and not isinstance(model, FrozenEstimator):
        keywords = {fit_keyword(part, name) for part in inner}
        keyword = keywords.pop() if len(keywords) == 1 else None
        # A search keeps `groups` for its own splits.
        if keyword is None or (keyword == "groups" and is_search(model)):
            return None
        return prefix + keyword
    if members := _members(model):
        # Unaided, they hand weights to every member under that very name.
        takes = name == "sample_weight" and all(fit_keyword(m) == name for m in members)
    else:
        takes = has_fit_parameter(model, name) and not isinstance(model, _CANNOT_WEIGH)
    return name if takes else None


def member_parameters(model: Learner) -> dict[str, Any]:
    """Give the parameters that hold the learners of which a model fits clones."""
    if isinstance(model, VotingRegressor | VotingClassifier):
        return {"estimators": model.estimators}
    if isinstance(model, StackingRegressor | StackingClassifier):
        final = model.final_estimator
        if final is None:
            final = LogisticRegression() if is_classifier(model) else RidgeCV()
        return {"estimators": model.estimators, "final_estimator": final}
    if isinstance(model, TransformedTargetRegressor) and model.regressor is not None:
        return {"regressor": model.regressor}
    return {}


def recipients(model: Learner) -> list[Learner]:
    """List the learners in a model that are each offered weights and groups."""
    is_host = isinstance(model, Pipeline) or is_search(model)
    inner = _inner(model)[1] if is_host else _members(model)
    return [found for part in inner for found in recipients(part)] or [model]


def uses_weights(model: Learner) -> bool:
    """Tell whether weights reach every learner in a model."""
    return all(map(fit_keyword, recipients(model)))


def may_offer(model: Learner, method: str) -> bool:
    """Tell whether a model may have a method once it is fitted.

    scikit-learn hides a method that rests on a part, until that part has been made.
    """
    return hasattr(model, method) or hasattr(type(model), method)


def describe(model: Learner) -> str:
    """Name a model briefly, by its class and that of the estimator inside."""
    outer = type(model).__name__
    names = [type(final).__name__ for final in final_estimators(model)]
    inner = " or ".join(dict.fromkeys(names))
    return outer if outer == inner else f"{inner} in {outer}"


def is_search(model: Learner) -> bool:
    """Tell a search by its attributes: other libraries have searches too."""
    is_frozen = isinstance(model, FrozenEstimator)  # it lends a search's attributes
    return hasattr(model, "refit") and hasattr(model, "estimator") and not is_frozen


def _inner(model: Learner) -> tuple[str, list[Learner]]:
    """Give the prefix for fit parameters, and the estimators that they may go to."""
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__", [model.steps[-1][1]]
    if is_search(model):
        return "", _candidates(model)
    if isinstance(model, (*_SCORER_WRAPPERS, FrozenEstimator)):
        return "", [model.estimator]
    if isinstance(model, TransformedTargetRegressor) and model.regressor is not None:
        return "", [model.regressor]
    return "", []


def _members(model: Learner) -> list[Learner]:
    members = member_parameters(model)
    named = dict(members.pop("estimators", [])).values()
    return [member for member in (*named, *members.values()) if hasattr(member, "fit")]


def _candidates(search: Learner) -> list[Learner]:
    """Give the search's estimator with each set of parts that it swaps in."""
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", {}))
    swaps = [
        {
            name: values
            for name, values in grid.items()
            if isinstance(values, list | tuple)
            and any(hasattr(v, "fit") for v in values)
        }
        for grid in ([grids] if isinstance(grids, dict) else grids)
    ]
    return [
        clone(search.estimator).set_params(**swap) if swap else search.estimator
        for swap in ParameterGrid(swaps)
    ]
