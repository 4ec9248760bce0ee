"""Keep pickles opening: record their format, and migrate those of earlier releases.

Only this file knows how objects used to look. When a stored class moves, list its old
module in `_MOVED`; when its attributes change, add a step to `_MIGRATIONS`. Either
change raises `FORMAT`.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ._adapters import FittedOutcome
from ._data._cohort import Cohort
from ._data._covariates import Levels, Numbers
from ._data._grid import build_grid
from ._data._history import History
from ._estimators._base import BaseIncrementalEstimator
from ._fitting._cross_fitting import Fold
from ._fitting._fit import Fit
from ._fitting._slots import Slots
from ._inference import EffectCurve, Estimates
from ._inference._results import NoEffectTest, Result
from ._learners._additive._model import AdditiveModel
from ._learners._additive._terms import Terms
from ._learners._base import StepHazardLearner, UntidyInputMixin
from ._theta._interventions import Family

FORMAT = 2  # pickles of format 1, from skincr 0.1, record none

State = dict[str, Any]

_MOVED = {
    "_base": "_estimators._base",
    "_binned_theta": "_theta._binned_theta",
    "_cohort": "_data._cohort",
    "_cross_fitting": "_fitting._cross_fitting",
    "_estimator": "_estimators._aipw",
    "_grid": "_data._grid",
    "_interventions": "_theta._interventions",
    "_ipw": "_estimators._ipw",
    "_messages": "_utils._messages",
    "_target": "_data._target",
    "learners._additive_model": "_learners._additive._model",
    "learners._base": "_learners._base",
    "learners._basis": "_learners._additive._basis",
    "learners._classifier_hazard": "_learners._classifier_hazard",
    "learners._encoding": "_learners._encoding",
    "learners._kaplan_meier": "_learners._kaplan_meier",
    "learners._known": "_learners._known",
    "learners._proportional_hazard": "_learners._proportional_hazard",
    "learners._smooth": "_learners._additive._smooth",
    "learners._spline_hazard": "_learners._spline_hazard",
    "learners._spline_outcome": "_learners._spline_outcome",
    "learners._steps": "_learners._additive._steps",
    "learners._terms": "_learners._additive._terms",
}
# Classes that did not move with their module.
_RENAMED = {"learners._encoding": {"_Numbers": Numbers, "_Levels": Levels}}


def _adding(**defaults: Any) -> Callable[[State], State]:
    return lambda state: defaults | state


def _estimator(state: State) -> State:
    state = {"dropout_model": None} | state
    if "_cohort" not in state:
        return state
    cohort, grid = state.pop("_cohort"), state.pop("_grid")
    folds = state.pop("_folds", None) or [
        Fold(np.arange(len(cohort)), state.pop("_hazard"), None, None, None)
    ]
    no_dropout = build_grid("auto", cohort.end, cohort.dropped, cohort.horizon)
    slots = Slots(grid, no_dropout, True, cohort.ties, 0)
    fit = Fit(cohort, slots, folds, state.pop("_theta"), state.pop("_seed"))
    return state | {
        "_fit": fit,
        "_values": [[] for _ in folds],
        "_history": None,
        "_reference": cohort.outcome,
        "_warnings": [],
        "_scores": state.get("nuisance_scores_", {}),
        "dropout_models_": [],
    }


def _cohort(state: State) -> State:
    if "end" in state:
        return state
    n = len(state["time"])
    return state | {
        "end": np.full(n, state["horizon"]),
        "exited": np.zeros(n, bool),
        "has_events": False,
        "ties": "rounded",
        "notes": {},
        **dict.fromkeys(["changes", "tally", "rank"]),
    }


def _step_hazard(state: State) -> State:
    if "_is_exhausted" in state:
        last = len(state["_baseline"].periods) - 1
        state["_exhausted"] = np.array([last] * state.pop("_is_exhausted"), dtype=int)
    return state


# Each step gets the stored attributes, and leaves those of today's format as they are.
_MIGRATIONS: dict[type, Callable[[State], State]] = {
    AdditiveModel: _adding(_background=None),
    BaseIncrementalEstimator: _estimator,
    Cohort: _cohort,
    EffectCurve: _adding(_unchanged="observed"),
    Estimates: _adding(n_references=1, units=None),
    FittedOutcome: _adding(is_badly_scaled=False),
    Fold: _adding(dropout=None, sample=None),
    NoEffectTest: _adding(_at_floor=False),
    StepHazardLearner: _step_hazard,
    Terms: lambda state: {"design_effect": np.ones(len(state["coef"]))} | state,
}

# Everything else is stored inside one of these.
_PUBLIC = BaseIncrementalEstimator, UntidyInputMixin, Result, Family, History


def install() -> None:
    """Make old module paths importable, and hook into the stored classes."""
    for old, new in _MOVED.items():
        alias = sys.modules[f"skincr.{old}"] = ModuleType(f"skincr.{old}")
        names = vars(importlib.import_module(f"skincr.{new}")) | _RENAMED.get(old, {})
        vars(alias).update({k: v for k, v in names.items() if not k.startswith("__")})
    for public in _PUBLIC:
        public.__reduce__ = _reduce  # type: ignore[method-assign]
    for stored, migrate in _MIGRATIONS.items():
        _migrate_on_load(stored, migrate)


def check_format(version: int) -> None:
    """Refuse a pickle from the future. Pickles call this by name: never move it."""
    if version > FORMAT:
        raise ValueError(
            f"This pickle has skincr's format {version}, and the installed skincr "
            f"reads formats up to {FORMAT}. Upgrade skincr to open it."
        )


def create(checked: None, stored: type) -> Any:
    """Make an empty object. Pickles call this by name: never move it."""
    return object.__new__(stored)


class _FormatCheck:
    """Loads as a call of `check_format`, before any class is looked up."""

    def __reduce__(self) -> tuple[Any, ...]:
        return check_format, (FORMAT,)


def _reduce(self: Any) -> tuple[Any, ...]:
    return create, (_FormatCheck(), type(self)), self.__getstate__()


def _migrate_on_load(stored: type, migrate: Callable[[State], State]) -> None:
    restore = getattr(stored, "__setstate__", None)

    def __setstate__(self: Any, state: State) -> None:
        if restore is None:
            vars(self).update(migrate(state))
        else:
            restore(self, migrate(state))

    stored.__setstate__ = __setstate__  # type: ignore[attr-defined]
