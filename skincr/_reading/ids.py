"""Match the ids of a history to those of a target, and say why some do not match."""

import re
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from .._findings import Finding, Found, check
from .._utils.messages import show_values
from .._utils.typing import Array
from .history_tables import HistoryTable

_FEW = 10
_HARDLY_ANY = 0.05
_SAME_IDS = (
    "Read the ids of every table as text, as with read_csv(..., dtype={'id': str}), "
    "and write them alike; if all are digits, make them numbers with pd.to_numeric."
)


def match_ids(
    tables: tuple[HistoryTable, ...], ours: Array
) -> tuple[Array, list[Finding]]:
    """Give the subject of each row of all tables, or -1."""
    index = pd.Index(ours)
    if not index.is_unique:
        raise ValueError(
            f"y has repeated ids, such as {show_values(ours[index.duplicated()], 3)}. "
            "A target needs one row per subject."
        )
    subjects, findings = [], []
    any_match = False
    for table in tables:
        if table.ids.dtype.kind != ours.dtype.kind:
            raise TypeError(
                "The history's ids are of another type than y's: "
                f"{_examples(table.ids, ours)}. {_SAME_IDS}"
            )
        subject = index.get_indexer(table.ids)
        subjects.append(subject[table.who])
        findings += _rounded_ids(table.ids, ours) or _table_matches_nobody(
            table, subject, ours
        )
        if (subject >= 0).any():
            any_match = True
            findings += _misspelt_ids(table.ids[subject < 0], ours)
    if not any_match:
        causes = (f.text for f in findings if f.code == "rounded_ids")
        raise ValueError(next(causes, _none_of_the_ids(tables[0], ours)))
    return np.concatenate(subjects), findings


@check("data")
def _table_matches_nobody(table: HistoryTable, subject: Array, ours: Array) -> Found:
    """One table of the history has {_FEW} ids or more, and none of those of `y`. Or it
    has over 100, and the two share under {_HARDLY_ANY:.0%} of the ids of each.
    """
    # A search's split may well lack a rare diagnosis.
    n_shared = int(np.sum(subject >= 0))
    is_stray = len(subject) > 100 and n_shared < _HARDLY_ANY * min(
        len(subject), len(ours)
    )
    if is_stray or (len(subject) >= _FEW and n_shared == 0):
        message = _none_of_the_ids(table, ours, n_shared)
        yield Finding(message, "A table of the history matches next to no subject.")


@check("data", lasting=True)
def _rounded_ids(theirs: Array, ours: Array) -> Found:
    """The ids of the history, or of `y`, are those of the other after rounding, as to
    a float or to a spreadsheet's digits.
    """
    if ours.dtype.kind != "i" or max(np.abs(ours).max(), np.abs(theirs).max()) < 10**6:
        return
    sides = ("The history's", theirs, ours), ("y's", ours, theirs)
    for rounding, (whose, rounded, exact) in product(_ROUNDINGS, sides):
        if len(rounded) < _FEW or (rounding(rounded) != rounded).any():
            continue
        after = rounding(exact)
        n_lost = np.count_nonzero((after != exact) & np.isin(after, rounded))
        if n_lost >= max(_FEW / 2, 0.1 * np.isin(exact, rounded).sum()):
            yield Finding(
                f"{whose} ids seem rounded, as by a column of floats or a spreadsheet: "
                f"{n_lost:,} ids of the other match only once they are rounded too. "
                "Those rows go to nobody, or to the wrong subject. The digits are "
                "lost, so go back to the source, and read the ids of every table as "
                "text, as with read_csv(..., dtype={'id': str}).",
                shareable="Some measurements match no subject, as ids are rounded.",
            )
            return


def _through(dtype: type, ids: Array) -> Array:
    return np.clip(ids.astype(dtype), -9.2e18, 9.2e18).astype(np.int64)


def _to_digits(n_digits: int, share: float, ids: Array) -> Array:
    """Keep the first digits; a `share` of a half rounds them, and 0 cuts them off."""
    length = np.searchsorted(10 ** np.arange(19), np.abs(ids), side="right")
    unit = 10 ** np.maximum(length - n_digits, 0)
    return (ids + (unit * share).astype(np.int64)) // unit * unit


# A spreadsheet keeps 15 digits, and saves the 6 that it shows.
_ROUNDINGS = (
    partial(_through, np.float64),
    partial(_through, np.float32),
    partial(_to_digits, 15, 0),
    partial(_to_digits, 15, 0.5),
    partial(_to_digits, 6, 0.5),
)


def _none_of_the_ids(table: HistoryTable, ours: Array, n_shared: int = 0) -> str:
    held = f"only {n_shared:,}" if n_shared else "none"
    return (
        f"The history of {show_values(table.columns, 3)} holds {held} of y's ids: "
        f"{_examples(table.ids, ours)}. Pass the history of these subjects. "
        f"{_SAME_IDS}"
    )


def _examples(theirs: Array, ours: Array) -> str:
    return f"{show_values(theirs, 3)} against {show_values(ours, 3)}"


@check("data")
def _misspelt_ids(unmatched: Array, ours: Array) -> Found:
    """Ids of the history match nobody, but nearly equal one of `y` as they are
    written.
    """
    if unmatched.dtype.kind != "U" or len(unmatched) == 0:
        return
    spelled = {_bare(label): label for label in ours.tolist()}
    twins = {
        v: spelled[key] for v in unmatched.tolist() if (key := _bare(v)) in spelled
    }
    if twins:
        theirs, own = next(iter(twins.items()))
        yield Finding(
            f"{len(twins):,} of the history's ids match nobody in y, but differ from "
            f"one only in how they are written, such as {theirs!r} and {own!r}. Their "
            f"rows play no part. {_SAME_IDS}",
            shareable="Some measurements match no subject, as their ids are misspelt.",
        )


def _bare(label: str) -> tuple[str, ...]:
    """Reduce an id to its words and numbers, without case or leading zeros."""
    parts = re.findall(r"\d+|[^\W\d_]+", label.casefold().removesuffix(".0"))
    return tuple(part.lstrip("0") for part in parts)
