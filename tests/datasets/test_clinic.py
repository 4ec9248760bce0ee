import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import StartWithin
from skincr._strategies.forms import read_theta
from skincr.datasets import make_follow_up, oracle_models, true_effect
from skincr.datasets._clinic_designs import CLINIC_DESIGNS, simulate_clinic
from skincr.datasets._forward import carry_forward


@pytest.mark.parametrize(
    ("theta", "risk", "uptake"),
    [
        (0, 0.2866, 0),
        (0.5, 0.2352, 0.4548),
        (1, 0.2133, 0.6390),
        (2, 0.1938, 0.8002),
        (lambda t, X: np.where(X["lab"] == 2, 3, 1), 0.1991, 0.7127),
        (StartWithin(pd.Timedelta(days=180)), 0.1732, 0.9730),
        (StartWithin(90, when=lambda t, X: X["lab"] == 2), 0.2128, 0.5294),
        (StartWithin(0, when=lambda t, X: X["lab"] >= 1), 0.1764, 0.8680),
    ],
)
def test_the_clinics_truth_matches_an_independent_program(theta, risk, uptake):
    (member,) = read_theta(theta).members
    truth = carry_forward(CLINIC_DESIGNS["clinic"], member)
    assert_allclose(truth, [risk, uptake], atol=6e-5)


@pytest.mark.parametrize(
    ("design", "changes"),
    [
        ("clinic_no_benefit", {0.5: 0, 2: 0}),
        ("next_day", {0.5: 0.0205, 2: -0.0171}),
        ("fast_track", {0: 0.1546, 0.25: 0.0732, 0.5: 0.0355, 2: -0.0264}),
    ],
)
def test_true_changes_match_an_independent_program(design, changes):
    usual, *others = true_effect([1, *changes], design=design)
    assert_allclose(np.array(others) - usual, list(changes.values()), atol=6e-5)


@pytest.mark.parametrize("design", ["clinic", "last_contact", "next_day"])
def test_samples_weighted_for_dropout_have_the_true_risk_and_uptake(design):
    law, n = CLINIC_DESIGNS[design], 40_000
    _, y, visits = simulate_clinic(law, n, np.random.default_rng(0))
    who, day, lab = (visits[name].to_numpy() for name in ["id", "time", "lab"])
    start = np.where(y["treated"], y["time"], np.inf)[who]
    if design == "last_contact":
        log_uncensored = (day > 0) * np.log1p(-law.dropout(lab, start <= day))
    else:
        is_last = np.append(np.diff(who) > 0, True)
        until = np.where(is_last, np.floor(y["end_time"])[who], np.roll(day, -1))
        switch = start.clip(day, until)
        log_uncensored = (switch - day) * np.log1p(-law.dropout(lab, 0))
        log_uncensored += (until - switch) * np.log1p(-law.dropout(lab, 1))
    weight = np.isfinite(y["outcome"]) * np.exp(-np.bincount(who, log_uncensored))
    values = weight * [np.nan_to_num(y["outcome"]), y["treated"], np.ones(n)]
    error = values.mean(axis=1) - [*carry_forward(law, 1), 1]
    assert (np.abs(error) < 3.5 * values.std(axis=1) / np.sqrt(n)).all()


def test_in_next_day_nobody_starts_on_the_day_of_a_visit():
    _, y, visits = simulate_clinic(
        CLINIC_DESIGNS["next_day"], 2000, np.random.default_rng(0)
    )
    before = visits[(visits["time"] <= y["time"][visits["id"]])]
    gap = (y["time"] - before.groupby("id")["time"].max())[y["treated"]]
    assert gap.min() == 1
    assert (gap == 1).mean() > 0.8


def test_a_health_record_has_a_history_and_no_oracle():
    X, y, history = make_follow_up(50, design="clinic", random_state=0)
    assert list(X) == ["x0", "x1", "lab"]
    assert (y["horizon"] == 730).all()
    assert "50 subjects: 'lab'" in repr(history)
    with pytest.raises(ValueError, match="hidden"):
        oracle_models("clinic")
