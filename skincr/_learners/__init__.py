"""The built-in learners; `skincr.learners` publishes them."""

from .base import sees_past, with_past
from .classifier_hazard import ClassifierHazard
from .known import KnownHazard, KnownOutcome
from .proportional_hazard import KaplanMeierHazard, ProportionalHazard
from .spline_hazard import SplineHazard
from .spline_outcome import SplineOutcome
