"""The mean outcome, had people started treatment sooner or later than they did."""

from . import datasets, learners
from ._estimator import IncrementalEffectEstimator
from ._inference import EffectCurve, UniformBand
from ._interventions import Family
from ._ipw import IncrementalIPWEstimator
from ._messages import ReliabilityWarning
from ._target import make_target

__version__ = "0.1.0"

__all__ = [
    "EffectCurve",
    "Family",
    "IncrementalEffectEstimator",
    "IncrementalIPWEstimator",
    "ReliabilityWarning",
    "UniformBand",
    "datasets",
    "learners",
    "make_target",
]
