"""Every path of a small panel is one subject, weighted by its chance.

With the true hazards and chances, the estimate is then the exact mean of the influence
values, whatever the outcome model. A marker drives the choice, and each treatment has
its own effect on that marker, on the event, on stopping and on dropping out.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin

from skincr import (
    IncrementalIPWEstimator,
    StartWithin,
    StopWithin,
    Strategy,
    from_intervals,
)
from skincr.learners import KnownHazard, KnownOutcome

from ..helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")

N_PERIODS = 3
POTENCY = {None: 0, "A": 0.2, "B": 0.9, "C": 0.5}


def hazard(state, clock, marker, potency):
    if state == 0:
        return (0.3 + 0.05 * clock) * np.exp(0.9 * marker)
    return 0.4 * np.exp(potency - 0.8 * marker) * (clock >= 1)


def dropping(marker, potency):
    return 0.1 * np.exp(0.7 * marker - 1.5 * potency)


def usual_chances(labels, month, marker):
    scores = {"A": 0 * marker, "B": 2 * marker - 1 - 0.3 * month, "C": month - marker}
    odds = np.exp([scores[label] for label in labels])
    return odds / odds.sum(axis=0)


def chances(labels, choose, month, marker):
    if callable(choose):
        choose = choose(np.array([month]), pd.DataFrame({"marker": [marker]}))[0]
    delta = np.ones(len(labels))
    if isinstance(choose, Mapping):
        delta = np.array([choose.get(label, 1) for label in labels])
    elif choose is not None:
        delta = np.array(labels) == choose
    odds = delta * usual_chances(labels, month, marker)
    return zip(labels, odds / odds.sum(), strict=True)


def chance_of_change(part, usual, clock):
    if not isinstance(part, StartWithin | StopWithin):
        return 1 - np.exp(-part * usual)
    if clock < part.after:
        return 1 - np.exp(-part.before * usual)
    n_left = part.after + part.length - clock + 1
    return 1 - np.exp(-part.during * usual) * (1 - 1 / n_left) if n_left > 0 else 1


def paths(labels, strategy=None):
    """Yield each path's chance, and its rows (marker, state, drug, event)."""
    rule = strategy or Strategy()

    def treatments(month, marker, state, drug, start):
        if state == 2:
            return [(1, 2, drug)]
        clock, part = (month - start, rule.stop) if state else (month, rule.start)
        usual = hazard(state, clock, marker, POTENCY[drug])
        change = chance_of_change(part, usual, clock)
        ways = [(drug, 1)] if state else chances(labels, rule.choose, month, marker)
        return [
            (1 - change, state, drug),
            *((change * p, state + 1, a) for a, p in ways),
        ]

    def go_on(chance, rows, start):
        month = len(rows)
        before, state, drug, _ = rows[-1] if rows else (0.5, 0, None, 0)
        high = 0.3 + 0.4 * before - 0.3 * POTENCY[drug] * (state == 1)
        for marker, event in product((0, 1), repeat=2):
            for p, now, label in treatments(month, marker, state, drug, start):
                acting = POTENCY[label] * (now == 1)
                risk = (0.05 + 0.3 * marker) * (1 - acting)
                own = chance * p * (high if marker else 1 - high)
                own *= risk if event else 1 - risk
                longer = [*rows, (marker, now, label, event)]
                if own > 0 and (event or month == N_PERIODS - 1):
                    yield own, longer
                elif own > 0:
                    stays = 1 if strategy else np.exp(-dropping(marker, acting))
                    if stays < 1:
                        yield own * (1 - stays), longer
                    yield from go_on(own * stays, longer, start if state else month)

    return go_on(1.0, [], 0)


def potency_in(X):
    others = (POTENCY[k] - POTENCY["A"] for k in "BC")
    flags = (X.get(f"choice_{k}", 0) for k in "BC")
    return POTENCY["A"] + sum(a * b for a, b in zip(others, flags, strict=True))


def over_clock(t, at):
    return sum(at(clock) * (t > clock - 1e-6) for clock in range(N_PERIODS))


def true_start(t, X):
    return over_clock(t, lambda u: hazard(0, u, X["marker"], 0))


def true_stop(t, X):
    return over_clock(t, lambda u: hazard(1, u, X["marker"], potency_in(X)))


def true_dropout(t, X):
    acting = potency_in(X) * (X["treated"] - X["stopped"])
    return np.round(t) * dropping(X["marker"], acting)


class TrueChoice(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X):
        return usual_chances(self.classes_, X["treatment_time"], X["marker"]).T


def wrong_outcome(t, X, treated):
    return np.sin(3 * t + 5 * X["marker"] + 2 * X["choice_B"])


MODELS = {
    "hazard_model": KnownHazard(true_start),
    "stop_model": KnownHazard(true_stop),
    "dropout_model": KnownHazard(true_dropout),
    "choice_model": TrueChoice(),
}


@pytest.fixture(scope="module", params=["AB", "ABC"])
def labels(request):
    return list(request.param)


@pytest.fixture(scope="module")
def data(labels):
    weights, listed = zip(*paths(labels), strict=True)
    rows = [(i, k, *row) for i, own in enumerate(listed) for k, row in enumerate(own)]
    columns = ["id", "month", "marker", "state", "drug", "event"]
    panel = pd.DataFrame(rows, columns=columns)
    X, y, history = from_intervals(
        panel,
        id="id",
        start="month",
        treated=panel["state"] == 1,
        choice="drug",
        event="event",
        covariates=["marker"],
        horizon=N_PERIODS,
        discontinuation=True,
        past=False,
    )
    return {"X": X, "y": y, "history": history, "sample_weight": np.array(weights)}


@pytest.fixture(scope="module")
def model(data):
    wrong = KnownOutcome(wrong_outcome)
    return fit(**data, **MODELS, outcome_model=wrong, theta=1, cv=1, weight_cap=None)


def mean_under(labels, strategy, outcome):
    return sum(chance * outcome(rows) for chance, rows in paths(labels, strategy))


def had_event(rows):
    return rows[-1][3]


def b_if_high(t, X):
    return np.where(X["marker"] == 1, "B", None)


def by_month(t, X):
    return np.where(t < 0.5, "B", "A")


CHOICES = "A", "B", {"B": 3}, {"A": 0, "B": 0.5}, b_if_high, by_month
OTHER_PARTS = [
    {},
    {"start": 3},
    {"start": StartWithin(1, during=0.5)},
    {"stop": 0},
    {"start": 0.5, "stop": 2},
    {"start": StartWithin(1), "stop": StopWithin(0, after=1)},
]


@pytest.mark.parametrize("others", OTHER_PARTS, ids=str)
def test_the_mean_is_the_true_risk_for_every_form_of_choice(model, labels, others):
    strategies = [Strategy(choose=choose, **others) for choose in (None, *CHOICES)]
    truth = [mean_under(labels, own, had_event) for own in strategies]
    assert np.ptp(truth) > 0.01
    assert_allclose(model.evaluate(strategies).estimate, truth, atol=1e-10)
    assert_allclose(model.diagnostics(strategies)["mean_weight"], 1, atol=1e-10)


@pytest.mark.parametrize(
    "strategy",
    [
        Strategy(2),
        Strategy(2, choose={"B": 3}, stop=0.4),
        Strategy(StartWithin(1), choose=b_if_high),
    ],
    ids=repr,
)
def test_every_other_question_has_its_true_mean(model, labels, strategy):
    def assert_true(found, outcome):
        assert_allclose(found, mean_under(labels, strategy, outcome), atol=1e-10)

    (risks,) = model.risk_curves(strategy, [1, 2]).values()
    assert_true(risks.estimate[0], lambda rows: had_event(rows) and len(rows) <= 1)
    assert_true(risks.estimate[1], lambda rows: had_event(rows) and len(rows) <= 2)
    assert_true(model.restricted_mean(strategy).estimate, len)
    assert_true(model.uptake_curve(strategy).estimate, lambda rows: rows[-1][1] > 0)
    for label in labels:
        share = model.uptake_curve(strategy, choice=label).estimate
        assert_true(share, lambda rows, label=label: rows[-1][2] == label)
    (shares,) = model.share_on_treatment(strategy, [1]).values()
    assert_true(shares.estimate, lambda rows: len(rows) > 1 and rows[1][1] == 1)


def test_weighting_alone_has_the_true_mean(data, labels):
    strategies = [Strategy(2, choose=choose, stop=0.5) for choose in CHOICES]
    model = IncrementalIPWEstimator(**MODELS, theta=strategies, n_bootstrap=2)
    truth = [mean_under(labels, own, had_event) for own in strategies]
    found = model.set_params(random_state=0).fit(**data).effect_curve_.estimate
    assert_allclose(found, truth, atol=1e-10)


@pytest.mark.parametrize("choose", ["B", b_if_high])
def test_stand_ins_for_a_choice_weigh_what_the_pushed_do(model, labels, choose):
    evaluation = model._fit.evaluate(model._fit.read(Strategy(3, choose=choose)))
    weights = model._fit.cohort.weights
    pushed, standing_in = weights @ evaluation.stand_ins[:, 0] / weights.sum()

    def is_pushed(rows):
        first = next((row for row in rows if row[1]), None)
        return bool(first and first[2] != "B" and (choose == "B" or first[0] == 1))

    assert_allclose([pushed, standing_in], mean_under(labels, Strategy(3), is_pushed))


def test_true_chances_leave_the_treatments_in_balance(model):
    table = model.balance(at="choice")
    assert abs(table.loc["marker", "unadjusted"]) > 0.8
    assert_allclose(table["adjusted"], 0, atol=1e-10)
