"""Simulated cohorts with known answers, and two published data sets."""

from ._published import fetch_hpv, fetch_minimum_wage
from ._simulation import make_cohort, oracle_models, true_effect

__all__ = [
    "fetch_hpv",
    "fetch_minimum_wage",
    "make_cohort",
    "oracle_models",
    "true_effect",
]
