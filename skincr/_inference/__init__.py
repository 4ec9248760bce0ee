"""Curves, bands, contrasts and tests, from one matrix R and without any learner."""

from ._curve import EffectCurve
from ._curves import EffectCurves
from ._estimates import (
    ANY,
    SHARE,
    Estimates,
    from_influence,
    from_replicates,
    sum_by_group,
)
from ._fit_summary import FitSummary
from ._results import UniformBand
from ._sensitivity import Sensitivity

__all__ = [
    "ANY",
    "SHARE",
    "EffectCurve",
    "EffectCurves",
    "Estimates",
    "FitSummary",
    "Sensitivity",
    "UniformBand",
    "from_influence",
    "from_replicates",
    "sum_by_group",
]
