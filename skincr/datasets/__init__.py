"""Simulated cohorts with known answers, and four published data sets."""

from ._cohorts import make_cohort, oracle_models, true_effect
from ._continuous import make_follow_up
from ._fetch import (
    fetch_diabetes_register,
    fetch_heart_transplant,
    fetch_hpv,
    fetch_minimum_wage,
)
from ._health_records import make_dispensings, make_records, make_register

__all__ = [
    "fetch_diabetes_register",
    "fetch_heart_transplant",
    "fetch_hpv",
    "fetch_minimum_wage",
    "make_cohort",
    "make_dispensings",
    "make_follow_up",
    "make_records",
    "make_register",
    "oracle_models",
    "true_effect",
]


# A pickle names these by their module, which must not change when the code moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
