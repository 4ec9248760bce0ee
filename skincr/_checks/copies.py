"""Signs that one person has several rows, which then pass for independent."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from .._columns.tables import iter_columns
from .._findings import Finding, Found, check
from .._formulas.runs import changes, evenly
from .._model.cohort import Cohort
from .._utils.typing import Array

_FEW = 20
_RARE = 0.25  # twins that chance would give a row
_LARGEST_GROUP = 25  # rows, on average; a larger one is a kind of person, not a person
_MOST_KEYS, _MOST_COLUMNS = 10, 200
_ALIKE, _DECISIVE = 0.75, 6.0  # a ratio of variances, and a z


@check("data", lasting=True)
def repeated_people(cohort: Cohort) -> Found:
    """Far more rows repeat another than chance explains; or rows that share a row label
    or a rare value fare alike, as one person's would. Rows in one cluster do not count.
    """
    if len(cohort) < 2 * _FEW:
        return
    columns = dict(_coded_columns(cohort))
    if n_copies := _count_copies(cohort, list(columns.values())):
        sign = f"{n_copies:,} rows repeat another in X and y, far more than by chance"
    elif label := next(
        (k for k, key in _keys(cohort, columns) if _agree(cohort, key)), ""
    ):
        sign = f"Rows with the same {label} fare alike, as if they were of one person"
    else:
        return
    yield Finding(
        f"{sign}. They count as independent, so standard errors are too small. If a "
        "merge made duplicates, keep one row for each person. If people enter more "
        "than once by design, as in stacked trials, or belong to groups, pass their "
        "ids or groups as clusters= to the target.",
        shareable="Some people seem to count more than once, so intervals may be too "
        "narrow.",
    )


def _coded_columns(cohort: Cohort) -> Iterator[tuple[str, Array]]:
    positions = list(range(min(cohort.X.shape[1], _MOST_COLUMNS)))
    for label, column in iter_columns(cohort.X, positions):
        with suppress(TypeError):  # lists and the like, for the user's own learners
            yield label, pd.factorize(column, sort=True)[0]


def _combined(n: int, *keys: Array) -> Array:
    """Give rows one code if they are equal in every key."""
    codes = np.zeros(n, np.int64)
    for key in keys:
        own, levels = pd.factorize(key, use_na_sentinel=False)
        codes, distinct = pd.factorize(codes * len(levels) + own)
        if len(distinct) == n:
            break
    return codes


def _one_in_each_unit(cohort: Cohort, codes: Array) -> Array:
    """List rows, with only one of those that share a code and a cluster."""
    if cohort.clusters is None:
        return np.arange(len(cohort))
    return np.unique(_combined(len(cohort), codes, cohort.units), return_index=True)[1]


def _count_copies(cohort: Cohort, columns: list[Array]) -> int:
    """Count twins among the rows that would seldom have one, were X and y unrelated."""
    n, fate = len(cohort), (cohort.treated, cohort.time, cohort.end, cohort.outcome)
    if (by_x := _combined(n, *columns)).max() + 1 > n - _FEW / 2:
        return 0
    by_y = _combined(n, *fate)
    both = _combined(n, by_x, by_y)
    rows = _one_in_each_unit(cohort, both)
    like_x, like_y, twins = (
        np.bincount(codes[rows])[codes[rows]] - 1 for codes in (by_x, by_y, both)
    )
    chance = like_x * like_y / len(rows)
    is_rare = chance < _RARE
    n_twinned = np.count_nonzero(twins[is_rare])
    least = max(_FEW, 0.05 * is_rare.sum(), 4 * chance[is_rare].sum())
    return len(rows) - both.max() - 1 if n_twinned > least else 0


def _keys(cohort: Cohort, columns: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """Yield what may tell people apart: their row labels, and the finest columns."""
    if cohort.labels is not None and cohort.label_name != "position":
        with suppress(TypeError):
            yield "row label", pd.factorize(cohort.labels, sort=True)[0]
    for label in sorted(columns, key=lambda k: -columns[k].max())[:_MOST_KEYS]:
        yield f"value in the {label}", columns[label]


def _agree(cohort: Cohort, key: Array) -> bool:
    """Tell whether rows that share a key differ less than those with the next key.

    A covariate's own effect makes neighbours alike too, and so plays no part.
    """
    if not _FEW <= key.max() + 1 <= np.count_nonzero(key >= 0) - _FEW:
        return False
    rows = _one_in_each_unit(cohort, key)
    rows = rows[key[rows] >= 0]
    sizes = np.bincount(key[rows])
    shared = sizes[sizes > 1]
    if len(shared) < _FEW or np.median(shared) > _LARGEST_GROUP:
        return False
    rows = rows[
        np.isin(key[rows], np.flatnonzero((sizes > 1) & (sizes <= 4 * _LARGEST_GROUP)))
    ]
    # In a scattered order, since the table may be sorted by the outcome.
    rows = rows[np.lexsort((evenly(rows), key[rows]))]
    waits = np.where(cohort.treated, cohort.time, cohort.horizon)
    return any(_differ_less(v[rows], key[rows]) for v in (cohort.outcome, waits))


def _differ_less(values: Array, key: Array) -> bool:
    key, values = key[~np.isnan(values)], values[~np.isnan(values)]
    ranks = pd.Series(values).rank().to_numpy()
    squares, is_between = np.diff(ranks) ** 2, changes(key)[1:]
    within, between = squares[~is_between], squares[is_between]
    if min(len(within), len(between)) < _FEW or between.mean() <= ranks.var() / 2:
        return False
    noise = np.sqrt(squares.var() * (1 / len(within) + 1 / len(between)))
    difference = between.mean() - within.mean()
    return bool(
        within.mean() < _ALIKE * between.mean() and difference > _DECISIVE * noise
    )
