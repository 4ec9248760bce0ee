"""Every path of a small panel is one subject, weighted by its chance.

With the true hazards the estimate is then the exact mean of the influence values, from
the user's table to the curve. Treatment lowers the marker that drives all the hazards.
"""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import StartWithin, StopWithin, Strategy, from_intervals
from skincr.learners import KnownHazard, KnownOutcome

from ..helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")

N_PERIODS = 4
NAMES = "start", "stop", "restart"


def hazard(state, clock, marker, start):
    by_clock = [0.3 + 0.05 * clock, 0.9 / np.maximum(clock, 1), 0.2 + 0.2 * clock]
    slope = [0.9 * marker, 0.2 * start - 0.8 * marker, 0.5 * marker]
    return by_clock[state] * np.exp(slope[state]) * (clock >= min(state, 1))


def dropping(marker, is_on):
    return 0.1 * np.exp(0.7 * marker - 0.9 * is_on)


def chance_of_change(part, state, clock, marker, start):
    usual = hazard(state, clock, marker, start)
    if not isinstance(part, StartWithin | StopWithin):
        theta = part(clock, {"marker": marker}) if callable(part) else part
        return 1 - np.exp(-theta * usual)
    if clock < part.after:
        return 1 - np.exp(-part.before * usual)
    n_left = part.after + part.length - clock + 1
    return 1 - np.exp(-part.during * usual) * (1 - 1 / n_left) if n_left > 0 else 1


def paths(strategy=None):
    """Yield each path's chance, and its rows (marker, state, event)."""
    parts = [getattr(strategy or Strategy(), name) for name in NAMES]

    def go_on(chance, rows, state, entries):
        month = len(rows)
        high = 0.3 + 0.4 * rows[-1][0] - 0.25 * (state % 2) if rows else 0.5
        for marker, changes, event in product((0, 1), repeat=3):
            since = month - entries[-1], marker, entries[1] if state else 0
            change = state < 3 and chance_of_change(parts[state], state, *since)
            now = state + changes
            risk = (0.05 + 0.2 * marker) * (0.4 if now % 2 else 1)
            each = zip((high, change, risk), (marker, changes, event), strict=True)
            own = chance * np.prod([p if does else 1 - p for p, does in each])
            longer = [*rows, (marker, now, event)]
            if own > 0 and (event or month == N_PERIODS - 1):
                yield own, longer
            elif own > 0:
                stays = 1 if strategy else np.exp(-dropping(marker, now % 2))
                if stays < 1:
                    yield own * (1 - stays), longer
                yield from go_on(own * stays, longer, now, entries + [month] * changes)

    return go_on(1.0, [], 0, [0])


def over_clock(t, at):
    return sum(at(clock) * (t > clock - 1e-6) for clock in range(N_PERIODS))


def true_start(t, X):
    return over_clock(t, lambda u: hazard(0, u, X["marker"], 0))


def true_stop_or_restart(t, X):
    state = 2 if "stop_time" in X else 1
    return over_clock(t, lambda u: hazard(state, u, X["marker"], X["treatment_time"]))


def true_dropout(t, X):
    is_on = X["treated"] - X["stopped"] + X["restarted"]
    return np.round(t) * dropping(X["marker"], is_on)


def wrong_outcome(t, X, treated):
    return np.sin(3 * t + 5 * X["marker"]) + X["stop_time"] * treated


@pytest.fixture(scope="module")
def model():
    chances, listed = zip(*paths(), strict=True)
    rows = [(i, k, *row) for i, own in enumerate(listed) for k, row in enumerate(own)]
    panel = pd.DataFrame(rows, columns=["id", "month", "marker", "state", "event"])
    X, y, history = from_intervals(
        panel,
        id="id",
        start="month",
        treated=panel["state"] % 2,
        event="event",
        covariates=["marker"],
        horizon=N_PERIODS,
        discontinuation=True,
        past=False,
    )
    return fit(
        X,
        y,
        KnownOutcome(wrong_outcome),
        KnownHazard(true_start),
        stop_model=KnownHazard(true_stop_or_restart),
        dropout_model=KnownHazard(true_dropout),
        sample_weight=np.array(chances),
        history=history,
        theta=1,
        cv=1,
        weight_cap=None,
    )


def mean_under(strategy, outcome):
    return sum(chance * outcome(rows) for chance, rows in paths(strategy))


def by_marker_and_clock(t, X):
    return np.where(X["marker"] == 1, 2.5, 0.3) * (t < 2.5)


PARTS = {
    "start": [3, by_marker_and_clock, StartWithin(2, during=0.5)],
    "stop": [0, 0.4, by_marker_and_clock, StopWithin(1, after=2, before=0.5)],
    "restart": [0, 2, by_marker_and_clock],
}
ALL_THREE = Strategy(StartWithin(1), stop=StopWithin(1, after=1), restart=0.5)


@pytest.mark.parametrize(
    "changed", [*combinations(NAMES, 1), *combinations(NAMES, 2)], ids=" and ".join
)
def test_the_mean_is_the_true_risk_for_every_pair_of_transitions(model, changed):
    parts = product(*(PARTS[name] for name in changed))
    strategies = [Strategy(**dict(zip(changed, own, strict=True))) for own in parts]
    truth = [mean_under(own, lambda rows: rows[-1][2]) for own in strategies]
    assert_allclose(model.evaluate(strategies).estimate, truth, atol=1e-10)
    assert_allclose(model.diagnostics(strategies)["mean_weight"], 1, atol=1e-10)


@pytest.mark.parametrize("strategy", [ALL_THREE, Strategy(2, stop=0.4, restart=3)])
def test_every_other_question_has_its_true_mean(model, strategy):
    def assert_true(found, outcome):
        assert_allclose(found, mean_under(strategy, outcome), atol=1e-10)

    def is_on(rows, month):  # an event ends its month, and a change opens one
        return len(rows) > month and rows[month][1] == 1

    (risks,) = model.risk_curves(strategy, [2, 4]).values()
    assert_true(risks.estimate[0], lambda rows: rows[-1][2] and len(rows) <= 2)
    assert_true(risks.estimate[1], lambda rows: rows[-1][2])
    assert_true(model.restricted_mean(strategy).estimate, len)
    assert_true(model.uptake_curve(strategy).estimate, lambda rows: rows[-1][1] > 0)
    (shares,) = model.share_on_treatment(strategy, [0, 2, 4]).values()
    assert_true(shares.estimate[0], lambda rows: is_on(rows, 0))
    assert_true(shares.estimate[1], lambda rows: is_on(rows, 2))
    assert_true(shares.estimate[2], lambda rows: is_on(rows, 3) and not rows[3][2])


def test_stand_ins_for_a_stop_weigh_what_the_pushed_do(model):
    strategy = Strategy(3, stop=StopWithin(0, after=2))
    evaluation = model._fit.evaluate(model._fit.read(strategy))
    weights = model._fit.cohort.weights
    pushed, standing_in = weights @ evaluation.stand_ins[:, 0] / weights.sum()

    def is_pushed(rows):  # less those who would have stopped then anyway
        states = [state for _, state, _ in rows]
        if 2 not in states:
            return 0
        return np.exp(-hazard(1, 2, rows[states.index(2)][0], states.index(1)))

    assert_allclose([pushed, standing_in], mean_under(strategy, is_pushed))
