"""A cohort with a useless treatment, as tables that the tests then spoil."""

import warnings

import numpy as np
import pandas as pd

from skincr import ReliabilityWarning, make_event_target
from skincr._checks.cohort import check_cohort
from skincr._findings import warn_of

from ..helpers import read_cohort

HORIZON = 360


def people(n=1500, *, staggered=False, seed=0):
    """z drives starting and dying. Follow-up ends on day 400, or on a random day."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    start, death = (np.ceil(rng.exponential(m * np.exp(-z))) for m in (400, 1200))
    lost = np.ceil(rng.uniform(1, 2500, n)) if staggered else 400
    end = np.minimum(death, lost)
    table = pd.DataFrame({"id": np.arange(n), "z": z, "age": rng.integers(40, 85, n)})
    return table.assign(
        start=np.where(start < end, start, np.nan), end=end, died=death <= lost
    )


def target(table, **options):
    columns = table["start"], table["end"], table["died"]
    return make_event_target(*columns, **{"horizon": HORIZON} | options)


def checked(X, y, history=None):
    """Read a cohort, and run the checks of the data, as `fit` does."""
    cohort = read_cohort(X, y, None, history)
    warn_of(check_cohort(cohort))
    return cohort


def warned(call, *arguments, **options):
    """Give the texts of the reliability warnings of a call, by their codes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    ours = [w.message for w in caught if w.category is ReliabilityWarning]
    return {warning.code: str(warning) for warning in ours}


def as_dates(days, form=None):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D")
    return dates.dt.strftime(form) if form else dates


def assert_same_target(first, second):
    pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second))
