"""A user's function cannot edit the table that it is shown."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skincr._utils.functions import call_row_by_row

COLUMNS = {"a": [1.0, 2.0], "b": [3.0, 4.0]}


def doubled_in_place(t, X):
    X.data *= 2
    return X.toarray()[:, 0] / 2


@pytest.mark.parametrize(
    ("X", "function"),
    [
        (pl.DataFrame(COLUMNS), lambda t, X: X.drop_in_place("a")),
        (pa.table(COLUMNS), lambda t, X: X["a"]),
        (sparse.csr_array([[1.0, 3.0], [2.0, 4.0]]), doubled_in_place),
    ],
    ids=["polars", "arrow", "sparse"],
)
def test_a_second_call_sees_the_same_table(X, function):
    for _ in range(2):
        assert_array_equal(call_row_by_row(function, "theta", np.zeros(2), X), [1, 2])
