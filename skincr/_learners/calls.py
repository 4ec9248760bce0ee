"""Fit anyone's learner: on copies, and with whatever it takes of weights and groups."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from .._columns.tables import copy_table
from .._utils.composites import fit_keyword, is_search, member_parameters, recipients
from .._utils.typing import Array, Learner, Table
from .base import UntidyInputMixin


def shielded(model: Learner, X: Table) -> Table:
    """Copy X unless the model is ours: with copy=False, a step overwrites its input."""
    return X if isinstance(model, UntidyInputMixin) else copy_table(X)


def fit_learner(
    model: Learner, X: Table, y: Array, weights: Array | None, groups: Array
) -> None:
    """Fit a model in place; rows that share one of the `groups` are not independent."""
    given = {"sample_weight": weights, "groups": groups}
    options = {name: np.copy(v) for name, v in given.items() if v is not None}
    members = member_parameters(model)
    # Routing serves only to reach the relays. Elsewhere it would withhold weights from
    # every step that has not requested them.
    routing = config_context(enable_metadata_routing=bool(members))
    with routing, _splitting_by(groups, model, y):
        own_X, own_y = shielded(model, X), y.copy()
        if members:
            _fit_ensemble(model, members, own_X, own_y, options)
        elif isinstance(model, Pipeline):
            name, last = model.steps[-1]
            model.steps[-1] = name, _Relay(last)
            model.fit(own_X, own_y, **{f"{name}__{k}": v for k, v in options.items()})
            model.steps[-1] = name, last
        else:
            keywords = {name: fit_keyword(model, name) for name in options}
            taken = {k: options[name] for name, k in keywords.items() if k}
            model.fit(own_X, own_y, **taken)

    # A search cannot hand on groups, nor weights that only some candidates take.
    if is_search(model) and hasattr(model, "best_estimator_"):
        missed = {name for name in options if not fit_keyword(model, name)}
        if len(np.unique(groups)) == len(groups):
            missed.discard("groups")
        winner = model.best_estimator_
        if any(fit_keyword(m, name) for m in recipients(winner) for name in missed):
            fit_learner(winner, X, y, weights, groups)


class _Relay(BaseEstimator):
    """Stands in for a part while its host is fitted, to fit it as if it were alone."""

    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True}

    def __init__(self, part: Learner) -> None:
        self.part = part

    def fit(
        self, X: Table, y: Array, groups: Any = None, sample_weight: Array | None = None
    ) -> Self:
        fit_learner(self.part, X, y, sample_weight, groups)
        return self

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.part)

    def __getattr__(self, name: str) -> Any:
        if name == "part" or (name[0] == "_" and name != "__sklearn_is_fitted__"):
            raise AttributeError(name)
        return getattr(self.part, name)


def _fit_ensemble(
    model: Learner, members: dict[str, Any], X: Table, y: Array, options: dict[str, Any]
) -> None:
    originals = {name: getattr(model, name) for name in members}
    model.set_params(**_swap(members, lambda m: _Relay(m) if hasattr(m, "fit") else m))
    model.fit(X, y, **options)
    for name, value in vars(model).items():
        if name.removeprefix("named_").removesuffix("_") in members:
            bare = _swap(value, lambda m: m.part if isinstance(m, _Relay) else m)
            setattr(model, name, bare)
    model.set_params(**originals)


def _swap(value: Any, change: Callable[[Any], Any]) -> Any:
    """Change whatever some nested lists, pairs and dictionaries hold."""
    if isinstance(value, dict):
        return type(value)(**{key: _swap(v, change) for key, v in value.items()})
    if isinstance(value, list | tuple):
        return type(value)(_swap(v, change) for v in value)
    return change(value)


@contextmanager
def _splitting_by(groups: Array, model: Learner, y: Array) -> Iterator[None]:
    """Give steps that have a group splitter its splits, since few can take groups."""
    steps = [(step, step.cv) for step in _steps(model) if _splits_groups(step)]
    for step, splitter in steps:
        labels = y[y.dtype.names[0]] if y.dtype.names else y
        step.cv = list(splitter.split(groups, labels, groups))
    try:
        yield
    finally:
        for step, splitter in steps:
            step.cv = splitter


def _steps(model: Learner) -> list[Learner]:
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in _steps(step)]
    return [model]


def _splits_groups(step: Learner) -> bool:
    cv = getattr(step, "__dict__", {}).get("cv")
    routing = getattr(cv, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))
