"""Fit anyone's learner, with whatever it takes of weights, groups and the past.

One rule serves all wrappers. While a wrapper is fitted, a relay takes the place of each
learner in it, and fits that learner by `fit_learner`, as if it were alone.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from .._columns.tables import copy_table, has_arrow_text, read_frame
from .._model.past import Past
from .._utils.composites import (
    final_estimators,
    hands_on_keywords,
    is_router,
    is_search,
    iter_parts,
    leaves,
    member_parameters,
    members,
    takes,
)
from .._utils.typing import Array, Learner, Table
from .base import UntidyInputMixin
from .proxies import Bypassed, Narrowed, Proxy, WithoutPast, bare, count_seen

_BOOSTERS = "lightgbm", "xgboost"


def shielded(model: Learner, X: Table) -> Table:
    """Copy X unless the model is ours: with copy=False, a step overwrites its input."""
    if isinstance(model, UntidyInputMixin):
        return X
    if has_arrow_text(X) and _shows_a_booster(model):
        return pd.DataFrame(read_frame(X, None, "X"))
    return copy_table(X)


def _shows_a_booster(model: Learner) -> bool:
    """Boosters take categories only from pandas; LightGBM would end the process."""
    parts = [
        bare(p) for own in (model, *final_estimators(model)) for p in iter_parts(own)
    ]
    if any(hasattr(p, "transform") and not hasattr(p, "predict") for p in parts):
        return False  # the user's steps encode them, and may need their own container
    classes = (cls for part in parts for cls in type(part).__mro__)
    return any(cls.__module__.partition(".")[0] in _BOOSTERS for cls in classes)


def fit_learner(
    model: Learner,
    X: Table,
    y: Array,
    weights: Array | None,
    groups: Array | None,
    past: Past | None = None,
) -> Learner:
    """Fit a model in place, and give what predicts from tables like X.

    Rows that share one of the `groups` are not independent. X has the columns of any
    `past`, which the model may or may not see.
    """
    model, past = bare(model), past if past and past.names else None
    if past and (n_seen := count_seen(model, past)) < len(past.names):
        without = WithoutPast.of(X, past, n_seen)
        shared = None if isinstance(model, FrozenEstimator) else past.shared
        fit_learner(model, without(X), y, weights, groups, shared)
        return Narrowed(model, without=without)
    given = {"sample_weight": weights, "groups": groups}
    options = {name: np.copy(v) for name, v in given.items() if v is not None}
    with config_context(enable_metadata_routing=False), _splitting_by(groups, model, y):
        X, y = shielded(model, X), y.copy()
        if isinstance(model, UntidyInputMixin):  # which fit their own members
            model._learn_past(past)
        elif members(model) and (past or weights is not None or _needs_groups(model)):
            _fit_wrapper(model, X, y, options, past)
            return model
        model.fit(X, y, **{k: v for k, v in options.items() if takes(model, k)})
    return model


def _fit_wrapper(
    model: Learner, X: Table, y: Array, options: dict[str, Array], past: Past | None
) -> None:
    keywords = {k: v for k, v in options.items() if takes(model, k)}
    if is_search(model) and "sample_weight" in options and _needs_weights(model):
        keywords["sample_weight"] = options["sample_weight"]  # for its scores too
    # Under names of our own, which no transformer, scorer or splitter claims. A wrapper
    # that takes weights itself decides which its learners get.
    if hands_on_keywords(model):
        relayed = options.keys() - (keywords.keys() & {"sample_weight"})
        keywords |= {f"relayed_{name}": options[name] for name in relayed}
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        model.steps[-1] = name, _Relay(last, past=_bypass(model, X, past), width=None)
        model.fit(X, y, **{f"{name}__{k}": v for k, v in keywords.items()})
        model.steps[-1] = name, model.steps[-1][1].part
        return

    def relay(member: Any) -> Any:
        is_idle = isinstance(member, FrozenEstimator) and past is None
        if is_idle or not hasattr(member, "fit"):
            return member
        return _Relay(member, past=past, width=X.shape[1])

    parameters = member_parameters(model)
    originals = {name: getattr(model, name) for name in parameters}
    model.__dict__.update(_swap(parameters, relay))
    if routes := is_router(model):  # it would refuse what none of its parts asks for
        asked = model.get_metadata_routing().consumes("fit", keywords)
        keywords = {name: keywords[name] for name in asked}
    with config_context(enable_metadata_routing=routes):
        model.fit(X, y, **keywords)
    model.__dict__.update(_swap(vars(model), _without_relay) | originals)


def _bypass(pipeline: Pipeline, X: Table, past: Past | None) -> Past | None:
    """Lead what only the last step sees around the transformers, and say where it is.

    They would scale, drop or refuse columns of which their user knows nothing.
    """
    steps = [
        k for k, (_, s) in enumerate(pipeline.steps[:-1]) if hasattr(s, "transform")
    ]
    if past is None or not steps:
        return past
    n_shared = len(past.shared.names) if past.shared else 0
    if n_shared == len(past.names):
        return None
    without = WithoutPast.of(X, past, n_shared)
    for k in steps:
        name, step = pipeline.steps[k]
        pipeline.steps[k] = name, Bypassed(bare(step), without=without)
        without = WithoutPast(0, without.stop - without.first)
    pipeline.memory = None  # it would fit clones of the bare steps
    own = Past(0, has_gap=False, found=past.found)
    return own if past.is_shared else replace(past, n_columns=0)


class _Relay(Proxy):
    """Fits its part as if it were alone. The wrapper's X has a `past` and `width`."""

    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: Array | None = None,
        relayed_sample_weight: Array | None = None,
        relayed_groups: Array | None = None,
    ) -> Self:
        weights = relayed_sample_weight if sample_weight is None else sample_weight
        # Some wrappers choose among the columns, or pass on their predictions instead.
        is_whole = self.past and self.width in (None, X.shape[1]) and self.past.is_in(X)
        past = self.past if is_whole else None
        fitted = fit_learner(self.part, X, np.asarray(y), weights, relayed_groups, past)
        vars(self)["part"] = fitted
        return self

    def score(self, X: Table, y: Any, sample_weight: Array | None = None) -> float:
        last = bare(self.part)
        while isinstance(last, Pipeline):
            last = bare(last[-1])
        if sample_weight is None or not takes(last, "sample_weight", "score"):
            return self.part.score(X, y)
        return self.part.score(X, y, sample_weight=sample_weight)

    def set_params(self, **params: Any) -> Self:
        self.part.set_params(**params)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="relay")
        request.fit.add_request(param="sample_weight", alias=_needs_weights(self.part))
        for name in ("relayed_sample_weight", "relayed_groups"):
            request.fit.add_request(param=name, alias=True)
        return request

    def __sklearn_clone__(self) -> Self:
        return type(self)(clone(self.part), past=self.past, width=self.width)


def _without_relay(value: Any) -> Any:
    if isinstance(value, _Relay):
        return value.part
    # A scorer, or a calibration, holds on to its learner.
    for name, held in list(getattr(value, "__dict__", {}).items()):
        if isinstance(held, _Relay):
            setattr(value, name, held.part)
    return value


def _swap(value: Any, change: Callable[[Any], Any]) -> Any:
    """Change whatever some nested lists, pairs and dictionaries hold."""
    if isinstance(value, dict):
        swapped = value.copy() if type(value) is dict else type(value)()
        swapped.update({key: _swap(item, change) for key, item in value.items()})
        return swapped
    if type(value) in (list, tuple):
        return type(value)(_swap(item, change) for item in value)
    return change(value)


def _needs_weights(model: Learner) -> bool:
    parts = model, *leaves(model)
    return any(takes(part, "sample_weight") for part in parts)


def _needs_groups(model: Learner) -> bool:
    return any(takes(p, "groups") or _splits_groups(p) for p in iter_parts(model))


@contextmanager
def _splitting_by(groups: Array | None, model: Learner, y: Array) -> Iterator[None]:
    """Give steps that have a group splitter its splits, since few can take groups."""
    steps = [(step, step.cv) for step in _steps(model) if _splits_groups(step)]
    for step, splitter in steps:
        labels = y[y.dtype.names[0]] if y.dtype.names else y
        step.cv = list(splitter.split(labels, labels, groups))
    try:
        yield
    finally:
        for step, splitter in steps:
            step.cv = splitter


def _steps(model: Learner) -> list[Learner]:
    """List a model, or a pipeline's transformers: its last step has a relay."""
    if not isinstance(model, Pipeline):
        return [model]
    return [part for _, step in model.steps[:-1] for part in iter_parts(step)]


def _splits_groups(step: Learner) -> bool:
    cv = getattr(step, "__dict__", {}).get("cv")
    routing = getattr(cv, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))
