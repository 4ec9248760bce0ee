"""Every answer takes deadlines among its interventions, or says why it cannot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skincr import Family, StartWithin
from skincr.datasets import make_cohort, make_follow_up

from ..helpers import fit

ARMS = {"usual care": 1, "within a year": StartWithin(1), "faster": lambda t, X: 1 + t}


def by_sign(X):
    return X["x0"] > 0


@pytest.fixture(scope="module")
def model():
    return fit(*make_follow_up(1500, random_state=0)[:2], theta=ARMS, cv=2)


def test_curves_over_time_end_on_the_main_curve_and_compare_arms(model):
    risks = model.risk_curves(times=[1, 2])
    assert list(risks) == list(ARMS)
    assert_allclose(risks.to_frame().xs(2, level=1), model.effect_curve_.to_frame())
    assert_allclose(
        risks.difference("within a year", "usual care").to_frame().iloc[-1],
        model.effect_curve_.contrast("usual care").to_frame().loc["within a year"],
    )
    assert risks.uniform_band(n_draws=500).critical_value > 2
    assert model.restricted_mean().contrast().estimate[1] > 0


def test_appointments_alone_make_uptake_rise_in_a_line():
    model = fit(*make_cohort(2000, random_state=0), theta=1, cv=2)
    times = np.array([0.25, 0.5, 0.75, 1, 2])
    (curve,) = model.uptake_over_time(StartWithin(1, during=0), times).values()
    assert_allclose(curve.estimate, np.minimum(times, 1), atol=0.01)


def test_groups_add_up_under_a_deadline(model):
    high = by_sign(model._fit.cohort.X).mean()
    groups = model.subgroup_curves(by_sign)
    mixed = high * groups[True].estimate + (1 - high) * groups[False].estimate
    assert_allclose(mixed, model.effect_curve_.estimate)


def test_a_family_of_deadlines_labels_every_answer():
    family = Family.of(StartWithin, np.arange(7, 14) / 10, name="years")
    model = fit(*make_follow_up(1000, random_state=0)[:2], theta=family, cv=2)
    assert list(model.uptake_over_time(times=[1])) == [0.7, "no intervention", 1.3]
    frame = model.summary().to_frame()
    assert frame.index.name == "years"
    assert_allclose(
        frame["uptake"], model.uptake_curve().to_frame()["estimate"][frame.index]
    )


def test_the_summary_shows_each_arm(model):
    summary = model.summary()
    assert list(summary.to_frame().index) == list(ARMS)
    assert_allclose(summary.to_frame()["uptake"], model.uptake_curve().estimate)


def test_sensitivity_says_why_it_cannot_bound_a_deadline(model):
    with pytest.raises(ValueError, match=r"'within a year'.*deadline is no multiplier"):
        model.sensitivity()
    assert model.sensitivity({"faster": ARMS["faster"]}).moved.estimate > 0
