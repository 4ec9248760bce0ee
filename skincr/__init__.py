"""The mean outcome, had people started treatment sooner or later than they did."""

from . import _pickles, datasets, learners
from ._cohort._history import History
from ._cohort._intervals import from_intervals
from ._cohort._target import make_event_target, make_target
from ._estimators._aipw import IncrementalEffectEstimator
from ._estimators._ipw import IncrementalIPWEstimator
from ._inference import EffectCurve, EffectCurves, Sensitivity, UniformBand
from ._report import Report
from ._theta._deadlines import StartWithin
from ._theta._interventions import Family
from ._utils._messages import ReliabilityWarning

__version__ = "0.3.0"

_pickles.install()

__all__ = [
    "EffectCurve",
    "EffectCurves",
    "Family",
    "History",
    "IncrementalEffectEstimator",
    "IncrementalIPWEstimator",
    "ReliabilityWarning",
    "Report",
    "Sensitivity",
    "StartWithin",
    "UniformBand",
    "datasets",
    "from_intervals",
    "learners",
    "make_event_target",
    "make_target",
]
