"""The mean outcome, had people started treatment sooner or later than they did."""

from . import _pickles, datasets, learners
from ._answers.targeting import Targeting
from ._estimators.aipw import IncrementalEffectEstimator
from ._estimators.ipw import IncrementalIPWEstimator
from ._findings import ReliabilityWarning
from ._inference import EffectCurve, EffectCurves, Sensitivity, UniformBand, pool
from ._present.report import Report
from ._reading.dispensings import from_dispensings
from ._reading.history import History
from ._reading.long_table import from_intervals
from ._reading.target import make_event_target, make_target
from ._strategies.deadlines import StartWithin, StopWithin
from ._strategies.forms import Family
from ._strategies.strategy import Strategy

__version__ = "0.4.0"

_pickles.serve_old_paths()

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
    "StopWithin",
    "Strategy",
    "Targeting",
    "UniformBand",
    "datasets",
    "from_dispensings",
    "from_intervals",
    "learners",
    "make_event_target",
    "make_target",
    "pool",
]


# A pickle names these by their module, which must not change when the code moves.
for _public in (
    ReliabilityWarning,
    from_dispensings,
    from_intervals,
    make_event_target,
    make_target,
    pool,
):
    _public.__module__ = __name__
