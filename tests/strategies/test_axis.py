import numpy as np
import pytest

from skincr._strategies.forms import read_theta


@pytest.mark.parametrize(
    ("theta", "selected", "words"),
    [
        (None, [0, 1, 2, 3, 4], "theta from 0.5 to 0.63"),
        (
            None,
            [0, 1, 2, 12, 23, 24],
            "theta from 0.5 to 0.561 and at 1 and from 1.89 to 2",
        ),
        ([400, 100, 300, 200], [0, 1, 2, 3], "theta from 100 to 400"),
        ([1.001, 1.002, 1.003, 1.004], [0, 1, 2, 3], "theta from 1.001 to 1.004"),
        ([0.5, 1, 2], [0, 2], "theta = 0.5, 2"),
    ],
)
def test_many_interventions_are_named_by_their_range(theta, selected, words):
    assert read_theta(theta).axis.describe(np.array(selected)) == words
