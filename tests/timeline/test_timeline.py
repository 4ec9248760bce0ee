"""Who is at risk in each slot, and with which covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skincr import History, make_event_target
from skincr._cohort._cohort import read_cohort
from skincr._timeline._slots import build_slots
from skincr._timeline._timeline import Timeline


def timeline(start, end, event, edges="auto", visits=None, ties="rounded"):
    n = len(start)
    ids = None if visits is None else np.arange(n)
    y = make_event_target(start, end, event, horizon=10, ties=ties, ids=ids)
    history = visits and History(
        pd.DataFrame(visits, columns=["id", "t", "L"]), id="id", time="t"
    )
    cohort = read_cohort(pd.DataFrame({"L": np.zeros(n)}), y, None, history).ranked()
    return Timeline(cohort, build_slots(edges, cohort, 0))


def seen(timeline, process):
    return process.by_cell(timeline.cohort.covariates(process.state)["L"].to_numpy())


def test_a_subject_is_at_risk_if_they_start_in_the_bin_or_are_there_at_its_node():
    # The one bin's node is 4.
    line = timeline(
        [2, 6, None, None, None], [3, 10, 3.9, 4.1, 10], [1, 0, 1, 1, 0], [0, 10]
    )
    assert_array_equal(line.starting.at_risk, [[1, 1, 0, 1, 1]])


def test_covariates_are_read_at_the_node_or_at_the_subjects_own_start():
    visits = [(0, 2, 1), (0, 3, 9), (1, 5, 2), (1, 6.5, 9), (2, 4, 3), (2, 4.5, 9)]
    line = timeline([2, 6, None], [10] * 3, [0] * 3, [0, 10], visits)
    assert_array_equal(seen(line, line.starting), [[1, 2, 3]])


@pytest.mark.parametrize(
    ("ties", "share"), [("treatment_first", 1), ("exit_first", 0), ("rounded", 0.5)]
)
@pytest.mark.parametrize("event", [0, 1])
def test_ties_decide_who_had_the_chance_to_start(ties, share, event):
    line = timeline([5] + [None] * 20, [10] + [5] * 20, [0] + [event] * 20, ties=ties)
    assert line.starting.at_risk[0, 1:].mean() == share


def test_a_dropout_that_ties_with_an_exit_comes_after_it():
    line = timeline([1, None, None], [10, 5, 5], [0, 0, 1])
    assert_array_equal(line.dropping.at_risk, [[1, 1, 0]])


def test_a_dropout_stays_after_the_subjects_own_start():
    # The start at 2 moves to the node 4, past the dropout at 3.
    line = timeline([2, 6, None], [3, 10, 10], [0, 0, 0], [0, 10])
    assert_array_equal(
        line.dropout_table()[["treatment_time", "treated"]], [[4, 1], [10, 0], [10, 0]]
    )


@pytest.mark.parametrize(
    ("ties", "expected"), [("exit_first", 0), ("treatment_first", 7)]
)
def test_a_measurement_follows_the_dropouts_of_its_instant_if_exits_come_first(
    ties, expected
):
    line = timeline([5, None], [10, 5], [0, 0], visits=[(0, 5, 7)], ties=ties)
    assert (seen(line, line.dropping)[0, 0], seen(line, line.starting)[0, 0]) == (
        expected,
        7,
    )


def test_coarse_times_each_get_a_bin():
    start = np.arange(1, 101) / 10
    assert (
        timeline(
            [*start, None], [10] * 100 + [0.1], [0] * 100 + [1]
        ).slots.treatment.n_bins
        == 100
    )
