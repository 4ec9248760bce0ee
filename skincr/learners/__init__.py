"""Models of the hazard of starting treatment, and of the outcome."""

from .._learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    KnownHazard,
    KnownOutcome,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
)
from ._stack import StackedHazard

__all__ = [
    "ClassifierHazard",
    "KaplanMeierHazard",
    "KnownHazard",
    "KnownOutcome",
    "ProportionalHazard",
    "SplineHazard",
    "SplineOutcome",
    "StackedHazard",
]
