"""The built-in learners; `skincr.learners` publishes them."""

from .classifier_hazard import ClassifierHazard
from .known import KnownHazard, KnownOutcome
from .pairwise import Pairwise
from .proportional_hazard import KaplanMeierHazard, ProportionalHazard
from .proxies import bare, frozen_past, sees_past, unwrap_fitted
from .spline_hazard import SplineHazard
from .spline_outcome import SplineOutcome
