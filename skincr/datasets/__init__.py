"""Simulated cohorts with known answers, and four published data sets."""

from ._follow_up import make_follow_up
from ._published import (
    fetch_diabetes_register,
    fetch_heart_transplant,
    fetch_hpv,
    fetch_minimum_wage,
)
from ._records import make_records
from ._register import make_register
from ._simulation import make_cohort, oracle_models, true_effect

__all__ = [
    "fetch_diabetes_register",
    "fetch_heart_transplant",
    "fetch_hpv",
    "fetch_minimum_wage",
    "make_cohort",
    "make_follow_up",
    "make_records",
    "make_register",
    "oracle_models",
    "true_effect",
]
