"""The built-in learners; `skincr.learners` publishes them."""

from ._classifier_hazard import ClassifierHazard
from ._kaplan_meier import KaplanMeierHazard
from ._known import KnownHazard, KnownOutcome
from ._past import sees_past, with_past
from ._proportional_hazard import ProportionalHazard
from ._spline_hazard import SplineHazard
from ._spline_outcome import SplineOutcome

__all__ = [
    "ClassifierHazard",
    "KaplanMeierHazard",
    "KnownHazard",
    "KnownOutcome",
    "ProportionalHazard",
    "SplineHazard",
    "SplineOutcome",
    "sees_past",
    "with_past",
]
