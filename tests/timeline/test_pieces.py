"""Who is at risk of what, for how long, and with which covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skincr import History, make_event_target
from skincr._intervals.at_risk import find_exposure
from skincr._intervals.intervals import MAY_DROP, MAY_START, STRETCH, cut_into_pieces
from skincr._intervals.timeline import build_timeline
from skincr.datasets import make_follow_up

from ..helpers import read_cohort


def read(start, end, event, edges="auto", visits=None, ties="rounded"):
    n = len(start)
    ids = None if visits is None else np.arange(n)
    y = make_event_target(start, end, event, horizon=10, ties=ties, ids=ids)
    history = visits and History(
        pd.DataFrame(visits, columns=["id", "t", "L"]), id="id", time="t"
    )
    cohort = read_cohort(pd.DataFrame({"L": np.zeros(n)}), y, None, history)
    return build_timeline(edges, cohort, 0)[:2]


def table(cohort, timeline):
    pieces = cut_into_pieces(cohort, timeline)
    seen = cohort.covariates(pieces.state)["L"].to_numpy()
    return pd.DataFrame(vars(pieces)).assign(L=seen)


def design(name, n=4000):
    X, y, history = make_follow_up(n, design=name, random_state=0)
    return build_timeline("auto", read_cohort(X, y, None, history), 0)[:2]


def test_stretches_end_at_bins_visits_and_the_subjects_own_events():
    line = read([2.5, 6.5, None], [3.1, 10, 4.1], [1, 0, 1], [0, 5, 10], [(1, 6.1, 7)])
    assert table(*line)[
        ["subject", "begin", "end", "L", "treated", "starts"]
    ].to_numpy().tolist() == [
        [0, 0, 2.5, 0, False, True],
        [0, 2.5, 3.1, 0, True, False],
        [1, 0, 5, 0, False, False],
        [1, 5, 6.1, 0, False, False],
        [1, 6.1, 6.5, 7, False, True],
        [1, 6.5, 10, 7, True, False],
        [2, 0, 4.1, 0, False, False],
    ]


def test_a_stray_start_at_a_visit_comes_after_its_measurement():
    pieces = table(*read([2.5, 6.5], [9.1, 8.3], [1, 1], [0, 10], [(0, 2.5, 7)]))
    assert pieces.query("starts")["L"].tolist() == [7, 0]


@pytest.mark.parametrize(
    ("ties", "share"), [("treatment_first", 1), ("exit_first", 0), ("rounded", 0.5)]
)
@pytest.mark.parametrize("event", [0, 1])
def test_ties_decide_who_had_the_chance_to_start(ties, share, event):
    line = read([5] + [None] * 20, [10] + [5] * 20, [0] + [event] * 20, ties=ties)
    assert (table(*line)["kind"] == MAY_START).sum() == 1 + 20 * share


def test_a_dropout_that_ties_with_an_exit_comes_after_it():
    pieces = table(*read([1, None, None], [10, 5, 5], [0, 0, 1]))
    at_risk = pieces[pieces["kind"] == MAY_DROP]
    assert at_risk[["subject", "drops"]].to_numpy().tolist() == [[0, False], [1, True]]


@pytest.mark.parametrize("ties", ["exit_first", "treatment_first"])
def test_dropout_with_no_row_reads_everyone_as_they_were_before(ties):
    pieces = table(*read([5, None], [10, 5], [0, 0], visits=[(0, 5, 7)], ties=ties))
    own = pieces.query("subject == 0 and begin == 5").set_index("kind")
    assert (own.loc[MAY_DROP, "L"], own.loc[MAY_START, "L"]) == (0, 7)
    assert own.loc[MAY_DROP, "treated"] == (ties == "treatment_first")


def test_coarse_times_are_periods_also_where_nobody_starts():
    start = np.repeat([1, 2, 4], 3)
    starting = read([*start, None], [10] * 9 + [7], [0] * 9 + [1])[1].starting
    assert_array_equal(starting.instants, [1, 2, 4])
    assert_allclose(starting.periods, range(10), atol=1e-12)
    assert not starting.has_rate


def test_a_crowded_time_is_an_instant_and_a_few_ties_are_not():
    start = np.random.default_rng(0).uniform(0, 10, 1000)
    start[:50], start[50:55] = 3, 4
    starting = read(start, np.full(1000, 10), np.zeros(1000))[1].starting
    assert starting.instants.tolist() == [3]
    assert starting.has_rate


@pytest.mark.parametrize(
    ("name", "at_visits", "delays", "cuts", "last_seen_at_visits"),
    [
        ("clinic", True, [], [14], False),
        ("last_contact", True, [], [14], True),
        ("next_day", False, [1], [], False),
        ("waiting_list", False, [], [], False),
    ],
)
def test_the_schedule_is_that_of_the_design(
    name, at_visits, delays, cuts, last_seen_at_visits
):
    timeline = design(name)[1]
    starting = timeline.starting
    assert (starting.at_visits, starting.at_baseline) == (at_visits, at_visits)
    assert (starting.delays.tolist(), starting.cuts.tolist()) == (delays, cuts)
    assert timeline.dropping.at_visits == last_seen_at_visits
    assert len(starting.instants) == 0


@pytest.mark.parametrize("name", ["clinic", "last_contact", "next_day", "marker"])
def test_pieces_and_spells_hold_every_moment_and_every_event_once(name):
    cohort, timeline = design(name, 1000)
    timeline = replace(timeline, ties="treatment_first")
    pieces = cut_into_pieces(cohort, timeline)
    length = (pieces.end - pieces.begin) * (pieces.kind == STRETCH)
    assert_allclose(np.bincount(pieces.subject, length), cohort.end)
    assert_allclose(np.bincount(pieces.subject, length * ~pieces.treated), cohort.time)
    assert_array_equal(pieces.end[pieces.starts], cohort.time[cohort.treated])
    assert_array_equal(pieces.end[pieces.drops], cohort.end[cohort.dropped])

    exposure = find_exposure(cohort, timeline)
    for k, (time, event) in enumerate(
        [(cohort.time, cohort.treated), (cohort.end, cohort.dropped)]
    ):
        spells, visits = exposure.spells[k], exposure.visits[k]
        at_risk = np.bincount(spells.subject, spells.time - spells.entry, len(time))
        assert_allclose(at_risk, time, atol=1e-5 * cohort.horizon)
        assert spells.event.sum() + visits.event.sum() == event.sum()
