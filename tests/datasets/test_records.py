import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skincr import make_event_target
from skincr.datasets import make_follow_up, make_records


def test_the_raw_tables_hold_a_sample_of_the_clinic():
    people, labs, diagnoses = make_records(500, random_state=3)
    _, y, _ = make_follow_up(500, design="clinic", random_state=3)
    read = make_event_target(
        *(people[name] for name in ["started", "last_seen", "died"]),
        baseline=people["enrolled"],
        horizon=pd.Timedelta(days=730),
    )
    assert_array_equal(read["treated"], y["treated"])
    assert_array_equal(read["time"][y["treated"]], y["time"][y["treated"]])
    assert_array_equal(read["outcome"] == 1, y["outcome"] == 1)

    for table in (labs, diagnoses):
        joined = table.merge(people, on="id", validate="many_to_one")
        assert len(joined) == len(table)
        assert (joined["date"] <= joined["last_seen"]).all()
        assert (joined["date"] < joined["enrolled"]).any()
        assert (joined["date"] > joined["enrolled"]).any()
    assert not labs.duplicated(["id", "date", "test"]).any()


def test_egfr_reveals_the_severity_that_drives_starts():
    people, labs, _ = make_records(500, random_state=3)
    X, _, _ = make_follow_up(500, design="clinic", random_state=3)
    egfr = labs[labs["test"] == "egfr"].merge(people, on="id")
    at_baseline = egfr.loc[egfr["date"] == egfr["enrolled"], "result"]
    assert_array_equal(2 - np.digitize(at_baseline, [45, 60]), X["lab"])


@pytest.mark.parametrize("n", [1, 50])
def test_a_seed_gives_the_same_records(n):
    for one, other in zip(
        *(make_records(n, random_state=0) for _ in "ab"), strict=True
    ):
        pd.testing.assert_frame_equal(one, other)
