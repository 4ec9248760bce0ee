"""Look inside pipelines, searches and wrappers: for seeds, weights and the model."""

from collections.abc import Iterator
from inspect import Parameter, signature
from typing import Any

from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    BaggingClassifier,
    BaggingRegressor,
    StackingClassifier,
    StackingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline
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

SCORER_WRAPPERS = (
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
_DRAW_BY_WEIGHT = BaggingClassifier, BaggingRegressor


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
    """List what may make the predictions of an unfitted model; a search may swap it."""
    inner = [model.estimator] if isinstance(model, FrozenEstimator) else []
    is_thin = isinstance(
        model, (Pipeline, TransformedTargetRegressor, *SCORER_WRAPPERS)
    )
    if is_thin or is_search(model):
        inner = members(model)
    return [final for part in inner for final in final_estimators(part)] or [model]


def learners_in(value: Any) -> list[Learner]:
    """List the estimators in some nested lists and pairs."""
    if isinstance(value, list | tuple):
        return [found for item in value for found in learners_in(item)]
    return [value] if hasattr(value, "fit") and not isinstance(value, type) else []


def member_parameters(model: Learner) -> dict[str, Any]:
    """Give the parameters that hold the learners which a wrapper fits."""
    if isinstance(model, FrozenEstimator) or not hasattr(model, "get_params"):
        return {}
    parameters = model.get_params(deep=False)
    is_stack = isinstance(model, StackingRegressor | StackingClassifier)
    if is_stack and model.final_estimator is None:
        default = LogisticRegression() if is_classifier(model) else RidgeCV()
        parameters["final_estimator"] = default
    return {
        name: value
        for name, value in parameters.items()
        if any(may_offer(part, "predict") for part in learners_in(value))
        or name in ("estimator", "estimators")
    }


def members(model: Learner) -> list[Learner]:
    """List the learners that a model may fit; it is a wrapper if there are any."""
    if isinstance(model, Pipeline):
        return [model.steps[-1][1]]
    if is_search(model):
        return _candidates(model)
    return learners_in(list(member_parameters(model).values()))


def leaves(model: Learner) -> list[Learner]:
    """List the learners in a model that wrap no others, or are frozen."""
    return [leaf for member in members(model) for leaf in leaves(member)] or [model]


def takes(model: Learner, name: str, method: str = "fit") -> bool:
    """Tell whether a method names a parameter, and makes the usual use of it."""
    if not hasattr(model, method) or isinstance(model, _CANNOT_WEIGH):
        return False
    return name in signature(getattr(model, method)).parameters


def is_router(model: Learner) -> bool:
    """Tell whether a wrapper hands on keywords only with metadata routing on."""
    routing = getattr(type(model), "get_metadata_routing", None)
    has_own = routing not in (None, BaseEstimator.get_metadata_routing)
    return has_own and _takes_any_keyword(model) and not is_search(model)


def hands_on_keywords(model: Learner) -> bool:
    """Tell whether a wrapper passes keywords that it does not know to its learners."""
    has_one = hasattr(model, "estimator")  # with several, each has a prefix of its own
    return is_router(model) or (has_one and _takes_any_keyword(model))


def uses_weights(model: Learner) -> bool:
    """Tell whether weights reach every learner in a model."""
    is_given = takes(model, "sample_weight")
    if isinstance(model, _DRAW_BY_WEIGHT) or not (inner := members(model)):
        return is_given
    return (is_given or hands_on_keywords(model)) and all(map(uses_weights, inner))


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
    """Tell a search by its parameters: other libraries have searches too."""
    return {"estimator", "refit", "error_score"} <= set(getattr(model, "__dict__", ()))


def _takes_any_keyword(model: Learner) -> bool:
    parameters = signature(model.fit).parameters.values()
    return any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters)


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
