"""The built-in learners; `skincr.learners` publishes them."""

from .classifier_hazard import ClassifierHazard
from .encoding import sees_past, with_past
from .known import KnownHazard, KnownOutcome
from .proportional_hazard import KaplanMeierHazard, ProportionalHazard
from .spline_hazard import SplineHazard
from .spline_outcome import SplineOutcome
