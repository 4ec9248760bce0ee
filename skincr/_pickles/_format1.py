"""From format 1, of skincr 0.1, to format 2."""

import numpy as np

from .._adapters import FittedOutcome
from .._columns.covariates import Levels, Numbers
from .._estimators.base import BaseIncrementalEstimator
from .._inference import EffectCurve, Estimates
from .._inference.results import NoEffectTest
from .._learners.additive.model import AdditiveModel
from .._learners.additive.terms import Terms
from .._learners.base import StepHazardLearner
from .._model.cohort import Cohort
from .._model.grid import build_grid
from .._nuisances.folds import Fold
from ._steps import Migrations, State, Stored, adding

MOVED = {
    "_base": "_estimators.base",
    "_binned_theta": "_intervals.strategies",
    "_cohort": "_data._cohort",
    "_cross_fitting": "_nuisances.folds",
    "_estimator": "_estimators.aipw",
    "_grid": "_data._grid",
    "_interventions": "_strategies.forms",
    "_ipw": "_estimators.ipw",
    "_messages": "_utils.messages",
    "_target": "_data._target",
    "learners._additive_model": "_learners.additive.model",
    "learners._base": "_learners.base",
    "learners._basis": "_learners.additive.basis",
    "learners._classifier_hazard": "_learners.classifier_hazard",
    "learners._encoding": "_learners.encoding",
    "learners._kaplan_meier": "_learners.proportional_hazard",
    "learners._known": "_learners.known",
    "learners._proportional_hazard": "_learners.proportional_hazard",
    "learners._smooth": "_learners.additive.basis",
    "learners._spline_hazard": "_learners.spline_hazard",
    "learners._spline_outcome": "_learners.spline_outcome",
    "learners._steps": "_learners.additive.steps",
    "learners._terms": "_learners.additive.terms",
}
# Classes that did not move with their module.
RENAMED = {"learners._encoding": {"_Numbers": Numbers, "_Levels": Levels}}


def _estimator(state: State) -> State:
    state = {"dropout_model": None} | state
    if "_cohort" not in state:
        return state
    cohort, grid = state.pop("_cohort"), state.pop("_grid")
    folds = state.pop("_folds", None) or [
        Fold(np.arange(len(cohort)), state.pop("_hazard"), None, None, None)
    ]
    no_dropout = build_grid("auto", cohort.end, cohort.dropped, cohort.horizon)
    slots = Stored(
        treatment=grid, dropout=no_dropout, is_plain=True, ties=cohort.ties, coin=0
    )
    fit = Stored(
        cohort=cohort,
        slots=slots,
        folds=folds,
        theta=state.pop("_theta"),
        seed=state.pop("_seed"),
    )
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


MIGRATIONS: Migrations = {
    AdditiveModel: adding(_background=None),
    BaseIncrementalEstimator: _estimator,
    Cohort: _cohort,
    EffectCurve: adding(_unchanged="observed"),
    Estimates: adding(n_references=1, units=None),
    FittedOutcome: adding(is_badly_scaled=False),
    Fold: adding(dropout=None, sample=None),
    NoEffectTest: adding(_at_floor=False),
    StepHazardLearner: _step_hazard,
    Terms: lambda state: {"design_effect": np.ones(len(state["coef"]))} | state,
}
