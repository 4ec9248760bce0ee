"""Fit anyone's learner: on copies, and with whatever it takes of weights and groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.pipeline import Pipeline

from .._columns._tables import copy_table
from .._utils._composites import fit_keyword, is_search
from .._utils._typing import Array, Learner, Table
from ._base import UntidyInputMixin


def shielded(model: Learner, X: Table) -> Table:
    """Copy X unless the model is ours: with copy=False, a step overwrites its input."""
    return X if isinstance(model, UntidyInputMixin) else copy_table(X)


def fit_learner(
    model: Learner, X: Table, y: Array, weights: Array | None, groups: Array
) -> None:
    """Fit a model in place; rows that share one of the `groups` are not independent."""
    given: dict[str, Any] = {"sample_weight": weights, "groups": groups}
    keywords = {
        name: fit_keyword(model, name) for name, v in given.items() if v is not None
    }
    options = {k: np.copy(given[name]) for name, k in keywords.items() if k}
    # With routing on, weights would reach only the steps that requested them.
    with config_context(enable_metadata_routing=False), _splitting_by(groups, model, y):
        model.fit(shielded(model, X), y.copy(), **options)

    # A search cannot hand on groups, nor weights that only some candidates take.
    missed = {name for name, keyword in keywords.items() if not keyword}
    final = model[-1] if isinstance(model, Pipeline) else model
    winner = getattr(final, "best_estimator_", None) if is_search(final) else None
    if winner is not None and len(np.unique(groups)) == len(groups):
        missed.discard("groups")
    if winner is not None and any(fit_keyword(winner, name) for name in missed):
        if final is not model and len(model) > 1:
            X = model[:-1].transform(copy_table(X))
        fit_learner(winner, X, y, weights, groups)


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
    cv = vars(step).get("cv") if hasattr(step, "__dict__") else None
    routing = getattr(cv, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))
