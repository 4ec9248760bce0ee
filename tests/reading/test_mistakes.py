"""Slips on the way from read_csv to a band, and the advice that each one gets."""

import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import IncrementalEffectEstimator, ReliabilityWarning, make_target
from skincr.datasets import make_register


@pytest.fixture
def df():
    df = make_register(400, random_state=0)
    return df.assign(days=(df["operated"] - df["listed"]).dt.days)


def target(df, **changes):
    options = {"treated": df["days"].notna(), "horizon": 365} | changes
    return make_target(df["days"], df["bmi"].fillna(27), **options)


@pytest.mark.parametrize(
    "horizon", ["365D", pd.Timestamp("2024-01-01"), pd.DateOffset(years=1)]
)
def test_a_horizon_that_is_no_length_of_time_shows_one_that_is(df, horizon):
    with pytest.raises(ValueError, match=r"pd.Timedelta\(days=365\)"):
        target(df, horizon=horizon)


def test_dates_as_the_treated_flag_suggest_notna(df):
    for dates in (df["operated"], df["operated"].dt.strftime("%Y-%m-%d")):
        with pytest.raises(ValueError, match=r"treated holds dates.*notna"):
            target(df, treated=dates)


def test_a_horizon_in_years_for_times_in_days_warns(df, make_estimator):
    with pytest.warns(ReliabilityWarning, match="share a unit"):
        make_estimator().fit(df[["age"]], target(df, horizon=5))


@pytest.mark.parametrize(
    "learners", [(LinearRegression(), None), (None, CoxPHSurvivalAnalysis())]
)
def test_text_for_a_learner_that_needs_numbers_suggests_encoding(df, learners):
    with pytest.raises(ValueError, match="ColumnTransformer that encodes text"):
        IncrementalEffectEstimator(*learners).fit(df[["age", "smoker"]], target(df))


def test_a_scale_in_the_place_of_the_reference_shows_the_keyword(fitted):
    with pytest.raises(ValueError, match=r"contrast\(scale='ratio'\)"):
        fitted.effect_curve_.contrast("ratio")
