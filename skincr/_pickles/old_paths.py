"""The modules that pickles of formats 1 to 3 name. This table never changes again.

No module of today may have one of these paths. Each is made only when a pickle asks for
it. It has today's public names, and an inert bag of attributes for any other class.
"""

import sys
from collections import namedtuple
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .records import CLASSES, KIND, unpack

_MODULES = {
    "skincr": (
        "_base _binned_theta _cohort _cross_fitting _data _estimator _fitting "
        "_grid _interventions _ipw _messages _report _target _theta _timeline "
        "_values"
    ),
    "skincr._adapters": "_forests _hazard _outcome _risk_score _visits",
    "skincr._cohort": (
        "_cohort _grid _history _intervals _measurements _past _sheets _states _target"
    ),
    "skincr._columns": "_covariates _state_basis",
    "skincr._data": (
        "_cohort _covariates _grid _history _intervals _measurements _states _target"
    ),
    "skincr._estimators": "_aipw _ipw",
    "skincr._fitting": "_cross_fitting _fit _slots _state_basis _value_sample _values",
    "skincr._inference": (
        "_curve _curves _display _estimates _fit_summary _results _sensitivity"
    ),
    "skincr._learners": (
        "_additive _base _classifier_hazard _encoding _kaplan_meier _known _past "
        "_proportional_hazard _spline_hazard _spline_outcome"
    ),
    "skincr._learners._additive": "_background _basis _model _smooth _steps _terms",
    "skincr._pickles": "_format2 _steps",
    "skincr._report": "_report",
    "skincr._theta": "_binned_theta _deadlines _interventions",
    "skincr._timeline": "_hazards _schedule _timeline",
    "skincr._utils": "_messages",
    "skincr._values": "_predictions _value_sample",
    "skincr.datasets": (
        "_designs _follow_up _follow_up_designs _published _records _register "
        "_simulation"
    ),
    "skincr.learners": (
        "_additive_model _base _basis _classifier_hazard _encoding _kaplan_meier "
        "_known _proportional_hazard _smooth _spline_hazard _spline_outcome "
        "_stacked _steps _terms"
    ),
}
OLD_PATHS = frozenset(
    f"{package}.{name}" for package, names in _MODULES.items() for name in names.split()
)
# What the user held, or what sits inside another library's object, opens as itself.
_LIVE = (
    "ClassifierHazard EffectCurve EffectCurves Family FitSummary History "
    "HomogeneityTest IncrementalEffectEstimator IncrementalIPWEstimator "
    "KaplanMeierHazard KnownHazard KnownOutcome NoEffectTest "
    "ProportionalHazard Records ReliabilityWarning Report Sensitivity "
    "SplineHazard SplineOutcome StackedHazard StartWithin UniformBand "
    "_CompressedTrees fetch_diabetes_register fetch_heart_transplant "
    "fetch_hpv fetch_minimum_wage from_intervals make_cohort "
    "make_event_target make_follow_up make_records make_register make_target "
    "oracle_models true_effect"
)
_DESIGNS = {
    "_Attrition": "attrition",
    "_Crossing": "crossing",
    "_FastTrack": "fast_track",
    "_Ineligible": "ineligible",
    "_Linear": "linear",
    "_Marker": "marker",
    "_NoBenefit": "no_benefit",
    "_Nonlinear": "nonlinear",
    "_Periods": "periods",
    "_Rare": "rare",
    "_WaitingList": "waiting_list",
}
TUPLES = {
    "Cuts": namedtuple("Cuts", "times delays"),
    "Recalled": namedtuple("Recalled", "name position which"),
    "Results": namedtuple("Results", "rows values"),
}


class Bag:
    """The attributes of a private object. A subclass has the name of its class."""

    def __getattr__(self, name: str) -> Any:
        """Stand in for the methods that learners were given as functions."""
        if name == "strip":
            end = self.n_columns + self.has_delay + len(self.recalled)
            return unpack({KIND: "WithoutPast", "first": self.n_columns, "stop": end})
        if name in ("cumulative_hazard", "mean_outcome"):
            design = _DESIGNS[type(self).__name__]
            return unpack({KIND: "TrueModel", "design": design, "method": name})
        raise AttributeError(name)


class OldWarning(str):
    """A warning of format 3, with two attributes."""


def serve_old_paths() -> None:
    """Let the old paths be imported, before any folder that an upgrade left behind."""
    sys.meta_path.insert(0, _OldPathFinder())


class _OldPathFinder(Loader):
    def find_spec(self, path: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(path, self, is_package=True) if path in OLD_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _look_up


def _look_up(name: str) -> Any:
    if name in _LIVE.split():
        public = vars(import_module("skincr")) | vars(import_module("skincr.datasets"))
        return (public | CLASSES)[name.lstrip("_")]
    if name == "_never":
        return CLASSES["NoHazard"]()
    if not name.lstrip("_")[:1].isupper():
        raise AttributeError(name)
    return (TUPLES | {"Notice": OldWarning}).get(name) or type(name, (Bag,), {})
