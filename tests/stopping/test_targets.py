"""Stops and restarts, as targets and tables of intervals record them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skincr import History, from_intervals, make_event_target, make_target

from ..helpers import fit, read_cohort

NAN = np.nan
TABLE = pd.DataFrame(
    [
        (10, 400, 50, 70),
        (10, 400, 50, 380),  # a restart after the horizon
        (10, 200, 230, 240),  # a stop after the end
        (10, 200, 200, NAN),  # on the last day
        (10, 400, 10, 10),  # all at once
        (NAN, 400, NAN, NAN),
        (370, 400, 390, NAN),
    ],
    columns=["start", "end", "stop", "restart"],
)
STOPS, RESTARTS = [50, 50, NAN, 200, 10, NAN, NAN], [70, NAN, NAN, NAN, 10, NAN, NAN]


def target(table=TABLE, horizon=365, **more):
    given = {"stop_time": table["stop"], "restart_time": table["restart"]} | more
    died = np.arange(len(table)) == 3
    return make_event_target(
        table["start"], table["end"], died, horizon=horizon, ties="rounded", **given
    )


def as_dates(table, entry="2021-03-01"):
    return table.apply(lambda days: pd.Timestamp(entry) + pd.to_timedelta(days, "D"))


def test_what_comes_after_follow_up_is_ignored_on_any_clock():
    year = pd.Timedelta(days=365)
    as_text = as_dates(TABLE).apply(lambda dates: dates.dt.strftime("%Y-%m-%d"))
    for y in (
        target(),
        target(pl.from_pandas(TABLE)),
        target(TABLE.fillna(np.inf)),
        target(TABLE + 50, baseline=50),
        target(as_dates(TABLE), year, baseline="2021-03-01"),
        target(as_text, year, baseline="2021-03-01"),
    ):
        assert_array_equal(y["stop_time"], STOPS)
        assert_array_equal(y["restart_time"], RESTARTS)


def test_rounding_does_not_part_a_stop_from_the_start_or_the_end():
    years = 2003.3 + TABLE / 365
    years[["stop", "restart"]] = years[["stop", "restart"]].astype(np.float32)
    y = target(years, horizon=1, baseline=2003.3)
    assert y["stop_time"][3] == y["end_time"][3]
    assert y["time"][4] == y["stop_time"][4] == y["restart_time"][4]


def test_a_stop_that_is_a_sum_is_tied_with_other_peoples_times():
    start, end = np.array([0.1, 0.15, 0.1]), np.array([1, 1, 0.3])
    stop = start + np.array([0.2, 0.15, np.nan])
    y = make_event_target(
        start, end, end < 1, horizon=1, stop_time=stop, ties="rounded"
    )
    assert y["stop_time"][0] == y["stop_time"][1] == y["end_time"][2]


def test_a_measurement_does_not_slip_behind_a_stop_by_rounding():
    y = make_target([0, 0], [1, 2], horizon=1, stop_time=[0.1, None], ids=[1, 2])
    rows = pd.DataFrame({"id": [1], "at": np.float32([0.1]), "lab": 5})
    cohort = read_cohort(None, y, None, History(rows, id="id", time="at"))
    assert cohort.visits.since[1] == y["stop_time"][0]


def test_a_users_own_column_called_stop_time_is_left_alone():
    y = pd.DataFrame(target(stop_time=None, restart_time=None)).assign(stop_time=-1)
    assert not read_cohort(None, y, None).has_stops


def test_a_target_without_stops_keeps_its_fields():
    plain = target(stop_time=None, restart_time=None).dtype.names
    assert target().dtype.names == (*plain, "has_stops", "stop_time", "restart_time")
    assert target(restart_time=None).dtype.names == (*plain, "has_stops", "stop_time")
    y = make_target([0, 1, None], [1, 2, 3], horizon=2, stop_time=[1, 3, None])
    assert_array_equal(y["stop_time"], [1, NAN, NAN])


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda y: pickle.loads(pickle.dumps(y))]
)
def test_each_clock_starts_at_the_transition_before(convert):
    _, stop, restart = read_cohort(None, convert(target()), None).course
    assert_array_equal(stop.duration, [40, 40, 190, 190, 0, -np.inf, -np.inf])
    assert_array_equal(restart.duration[[0, 1, 3, 4]], [20, 315, 0, 0])
    assert_array_equal(restart.is_reached, stop.happened)


@pytest.mark.parametrize(
    ("row", "column", "value", "match"),
    [
        (0, "stop", 5, r"stop_time comes before treatment_time in 1 row.*no length"),
        (0, "restart", 20, "restart_time comes before stop_time in 1 row"),
        (5, "stop", 0, "with no start before it, in 1 row"),
        (6, "stop", 100, "with no start before it"),
        (2, "restart", 100, "with no stop before it"),
    ],
)
def test_an_impossible_order_is_refused(row, column, value, match):
    table = TABLE.copy()
    table.loc[row, column] = value
    with pytest.raises(ValueError, match=match):
        target(table)


def test_other_misuse_is_refused():
    with pytest.raises(ValueError, match="restart_time needs stop_time"):
        target(stop_time=None)
    with pytest.raises(TypeError, match="stop_time and horizon"):
        target(stop_time=pd.to_timedelta(TABLE["stop"], "D"))
    with pytest.raises(TypeError, match="stop_time holds true/false"):
        target(stop_time=TABLE["stop"].notna())
    timed = as_dates(TABLE).assign(start=as_dates(TABLE, "2021-03-01 09:30")["start"])
    with pytest.raises(ValueError, match="stop_time has no time of day"):
        target(timed, pd.Timedelta(days=365), baseline="2021-03-01")


def test_the_end_of_follow_up_may_not_stand_for_never():
    start, end = np.zeros(40), pd.Series(np.linspace(100, 139, 40))
    stop_time = end.where(end % 2 == 0, 50)
    with pytest.raises(ValueError, match="never blank") as error:
        make_event_target(start, end, end > 120, horizon=130, stop_time=stop_time)
    advised = str(error.value).partition("as with ")[2].rstrip(".")
    mended = eval(advised, {"stop_time": stop_time, "end_time": end})
    y = make_event_target(start, end, end > 120, horizon=130, stop_time=mended)
    assert np.isfinite(y["stop_time"]).sum() == 20


def test_a_start_before_baseline_points_to_a_study_of_deprescribing():
    with pytest.raises(ValueError, match=r"Leave out.*deprescribing.*stop_time"):
        target(TABLE.assign(start=TABLE["start"] - 20))


def test_coarse_ties_between_stops_and_exits_need_a_rule():
    given = {"horizon": 4, "stop_time": [2, NAN, NAN]}
    with pytest.raises(ValueError, match="at a time when others stop"):
        make_event_target([0, 0, 0], [4, 2, 4], [0, 1, 0], **given)


@pytest.mark.parametrize(
    ("ties", "n_at_risk"),
    [("treatment_first", 60), ("rounded", 50), ("exit_first", 40)],
)
@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_ties_say_who_had_the_chance_to_stop(ties, n_at_risk):
    # At time 2, twenty stop, twenty die on treatment, and twenty go on.
    stop, end = np.repeat([2, NAN, NAN], 20), np.repeat([4, 2, 4], 20)
    y = make_event_target(0 * end, end, end == 2, horizon=4, stop_time=stop, ties=ties)
    (hazard,) = fit(None, y, theta=1, cv=1).stop_models_
    staying = np.exp(-hazard.predict_cumulative_hazard(np.empty((1, 0)), [2]))
    assert staying.item() == pytest.approx(1 - 20 / n_at_risk, abs=1e-3)


def test_a_covariate_that_is_the_stop_is_refused():
    table = pd.concat([TABLE] * 3, ignore_index=True)
    for name, column in {
        "stop time": STOPS * 3,
        "stopped flag": np.isfinite(STOPS * 3),
    }.items():
        with pytest.raises(ValueError, match=f"equals the {name}"):
            fit(pd.DataFrame({"leak": column}), target(table))
    with pytest.raises(ValueError, match="'restarted', which the estimator adds"):
        fit(pd.DataFrame({"restarted": np.arange(21.0) ** 2}), target(table))


def test_rows_that_only_mark_a_stop_are_no_visits():
    stop = np.linspace(10, 49, 40)
    y = make_target(0 * stop, stop % 3, horizon=60, stop_time=stop, ids=np.arange(40))
    rows = pd.DataFrame({"id": np.tile(np.arange(40), 2), "day": [*stop - 5, *stop]})
    history = History(rows.assign(lab=2.0), id="id", time="day")
    cohort = read_cohort(pd.DataFrame({"lab": np.ones(40)}), y, None, history)
    assert cohort.row_counts.markers == 40


def panel(*courses):
    rows = [(k, *row) for k, own in enumerate(courses) for row in enumerate(own)]
    return pd.DataFrame(rows, columns=["id", "month", "on"]).assign(died=0)


def read_panel(frame, **more):
    roles = {"id": "id", "start": "month", "treated": "on", "event": "died"}
    return from_intervals(frame, **roles, covariates=[], horizon=5, **more)[1]


def test_a_long_table_gives_the_first_stop_and_restart():
    frame = panel(
        [0, 1, 0, 1, 0], [1, 1, 1, 1, 1, 0], [0] * 5, [1, 1, 0, 0], [1, 0, 1, NAN]
    )
    y = read_panel(
        frame.sample(frac=1, random_state=0).sort_values("id"), discontinuation=True
    )
    assert_array_equal(y["stop_time"], [2, NAN, NAN, 2, 1])
    assert_array_equal(y["restart_time"], [3, NAN, NAN, NAN, 2])
    assert "stop_time" not in read_panel(frame).dtype.names


def test_a_blank_on_treatment_is_refused_only_where_stops_are_read():
    frame = panel([1, NAN, NAN, 1, 1], [0] * 5)
    assert read_panel(frame)["treated"].tolist() == [True, False]
    with pytest.raises(ValueError, match="treated is missing for the id 0"):
        read_panel(frame, discontinuation=True)
    with pytest.raises(TypeError, match="True or False"):
        read_panel(frame, discontinuation="on")


def test_padding_after_dropout_on_treatment_is_no_stop():
    frame = panel([1, 1, NAN, NAN, NAN], [0] * 5)
    frame["died"] = frame["died"].where(frame["on"].notna())
    y = read_panel(frame, discontinuation=True)
    assert (y["end_time"][0], np.isnan(y["stop_time"][0])) == (2, True)
