"""Who is at risk of what, for how long, and with which covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skincr import History, make_event_target
from skincr._engine.closed_form import choose_kernel
from skincr._intervals.at_risk import tabulate_at_risk
from skincr._intervals.intervals import cut_into_intervals
from skincr._model.transitions import DROPOUT, KINDS, START, TREATED, WAITING
from skincr.datasets import make_follow_up

from ..helpers import read_cohort

MAY_START, MAY_DROP = KINDS[START].code, KINDS[DROPOUT].code


def build(cohort, edges="auto"):
    kernel = choose_kernel(cohort, edges, 0)[0]
    return kernel.cohort, kernel.timeline


def read(start, end, event, edges="auto", visits=None, ties="rounded"):
    n = len(start)
    ids = None if visits is None else np.arange(n)
    y = make_event_target(start, end, event, horizon=10, ties=ties, ids=ids)
    history = visits and History(
        pd.DataFrame(visits, columns=["id", "t", "L"]), id="id", time="t"
    )
    cohort = read_cohort(pd.DataFrame({"L": np.zeros(n)}), y, None, history)
    return build(cohort, edges)


def table(cohort, timeline):
    intervals = cut_into_intervals(cohort, timeline)
    seen = cohort.covariates(intervals.visit)["L"].to_numpy()
    return pd.DataFrame(vars(intervals)).assign(
        L=seen,
        treated=intervals.state == TREATED,
        starts=intervals.end_with(START),
        drops=intervals.end_with(DROPOUT),
    )


def design(name, n=4000):
    X, y, history = make_follow_up(n, design=name, random_state=0)
    return build(read_cohort(X, y, None, history))


def test_intervals_end_at_bins_visits_and_the_subjects_own_events():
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
    intervals = table(*read([2.5, 6.5], [9.1, 8.3], [1, 1], [0, 10], [(0, 2.5, 7)]))
    assert intervals.query("starts")["L"].tolist() == [7, 0]


@pytest.mark.parametrize(
    ("ties", "share"), [("treatment_first", 1), ("exit_first", 0), ("rounded", 0.5)]
)
@pytest.mark.parametrize("event", [0, 1])
def test_ties_decide_who_had_the_chance_to_start(ties, share, event):
    line = read([5] + [None] * 20, [10] + [5] * 20, [0] + [event] * 20, ties=ties)
    assert (table(*line)["atom"] == MAY_START).sum() == 1 + 20 * share


def test_a_dropout_that_ties_with_an_exit_comes_after_it():
    intervals = table(*read([1, None, None], [10, 5, 5], [0, 0, 1]))
    at_risk = intervals[intervals["atom"] == MAY_DROP]
    assert at_risk[["subject", "drops"]].to_numpy().tolist() == [[0, False], [1, True]]


@pytest.mark.parametrize("ties", ["exit_first", "treatment_first"])
def test_dropout_with_no_row_reads_everyone_as_they_were_before(ties):
    intervals = table(*read([5, None], [10, 5], [0, 0], visits=[(0, 5, 7)], ties=ties))
    own = intervals.query("subject == 0 and begin == 5").set_index("atom")
    assert (own.loc[MAY_DROP, "L"], own.loc[MAY_START, "L"]) == (0, 7)
    assert own.loc[MAY_DROP, "treated"] == (ties == "treatment_first")


def test_coarse_times_are_periods_also_where_nobody_starts():
    start = np.repeat([1, 2, 4], 3)
    starting = read([*start, None], [10] * 9 + [7], [0] * 9 + [1])[1].supports[START]
    assert_array_equal(starting.atoms, [1, 2, 4])
    assert_allclose(starting.periods, range(10), atol=1e-12)
    assert not starting.has_rate


def test_a_crowded_time_is_an_atom_and_a_few_ties_are_not():
    start = np.random.default_rng(0).uniform(0, 10, 1000)
    start[:50], start[50:55] = 3, 4
    starting = read(start, np.full(1000, 10), np.zeros(1000))[1].supports[START]
    assert starting.atoms.tolist() == [3]
    assert starting.has_rate


@pytest.mark.parametrize(
    ("name", "at_visits", "gaps", "cuts", "last_seen_at_visits"),
    [
        ("clinic", True, [], [14], False),
        ("last_contact", True, [], [14], True),
        ("next_day", False, [1], [], False),
        ("waiting_list", False, [], [], False),
    ],
)
def test_the_support_is_that_of_the_design(
    name, at_visits, gaps, cuts, last_seen_at_visits
):
    timeline = design(name)[1]
    starting = timeline.supports[START]
    assert (starting.at_visits, starting.at_baseline) == (at_visits, at_visits)
    assert (starting.gaps.tolist(), starting.cuts.tolist()) == (gaps, cuts)
    assert timeline.supports[DROPOUT].at_visits == last_seen_at_visits
    assert len(starting.atoms) == 0


@pytest.mark.parametrize("name", ["clinic", "last_contact", "next_day", "marker"])
def test_intervals_and_rows_at_risk_hold_every_moment_and_every_event_once(name):
    cohort, timeline = design(name, 1000)
    timeline = replace(timeline, ties="treatment_first")
    intervals = cut_into_intervals(cohort, timeline)
    length = (intervals.end - intervals.begin) * intervals.is_continuous
    assert_allclose(np.bincount(intervals.subject, length), cohort.end)
    assert_allclose(
        np.bincount(intervals.subject, length * (intervals.state == WAITING)),
        cohort.time,
    )
    assert_array_equal(
        intervals.end[intervals.end_with(START)], cohort.time[cohort.treated]
    )
    assert_array_equal(
        intervals.end[intervals.end_with(DROPOUT)], cohort.end[cohort.dropped]
    )

    for name, (between, visits, _) in tabulate_at_risk(cohort, timeline).items():
        transition = cohort.transitions[name]
        at_risk = np.bincount(
            between.subject, between.time - between.entry, len(cohort)
        )
        assert_allclose(at_risk, transition.time, atol=1e-5 * cohort.horizon)
        assert between.event.sum() + visits.event.sum() == transition.happened.sum()
