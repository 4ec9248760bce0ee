"""Call a user's row-by-row function of time and covariates, and check its answer."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .typing import Array, Table


def call_row_by_row(
    function: Callable[..., Any], name: str, t: Array, X: Table, *more: Any
) -> Array:
    """Return one float per row, broadcasting a scalar."""
    answer = _call(function, name, t, X, *more)
    try:
        if np.iscomplexobj(answer):
            raise TypeError("they are complex")
        values = np.asarray(answer, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must return real numbers: {error}.") from error
    return _one_each(values, name, len(t), "number")


def call_for_labels(
    function: Callable[..., Any], name: str, t: Array, X: Table
) -> Array:
    """Return one object per row, broadcasting a scalar."""
    answer = _call(function, name, t, X)
    return _one_each(np.asarray(answer, dtype=object), name, len(t), "label")


def _call(
    function: Callable[..., Any], name: str, t: Array, X: Table, *more: Any
) -> Any:
    try:
        return function(t.copy(), _shielded(X), *more)
    except Exception as error:
        own = traceback.extract_tb(error.__traceback__)[1:2]
        line = "".join(
            f", at line {frame.lineno} of {Path(frame.filename).name}" for frame in own
        )
        raise ValueError(
            f"{name} raised {type(error).__name__}: {error}{line}. It is called with "
            f"an array of times and a read-only {type(X).__name__} of {X.shape[1]} "
            "covariates, a row per time: use array operations, such as np.where(t < "
            "182, 1, 2)."
        ) from error


def _one_each(values: Array, name: str, n_rows: int, noun: str) -> Array:
    if values.shape not in ((), (n_rows,)):
        raise ValueError(
            f"{name} returned shape {values.shape} for {n_rows:,} rows. It must "
            f"return one {noun} per row of the X that it is given, or a single {noun}."
        )
    return np.broadcast_to(values, n_rows)


def _shielded(X: Table) -> Table:
    # One table serves many functions, so none of them may edit it.
    if isinstance(X, pd.DataFrame):
        copies_on_write = int(pd.__version__.partition(".")[0]) >= 3
        return X.copy(deep=not copies_on_write)
    if isinstance(X, np.ndarray):
        X = X.view()
        X.flags.writeable = False
        return X
    if sparse.issparse(X):
        return X.copy()
    return nw.from_native(X).clone().to_native()
