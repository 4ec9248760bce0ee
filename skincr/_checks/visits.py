"""Signs of a history that foretells the start of treatment, or the outcome."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._columns.covariates import FEW_LEVELS, numbers_if_any
from .._columns.series import as_series, read_labels
from .._columns.tables import take_cells
from .._findings import Finding, check
from .._model.cohort import Cohort
from .._model.visits import Visits
from .._reading.measurements import NEARLY_ALL
from .._utils.messages import show_values
from .._utils.typing import Array

_FEW = 15
_SOON = 0.02  # of the horizon
_NO_ROOM = (
    "The start is then all but certain, so theta has little left to change, and "
    "effects shrink towards 0."
)


def check_visits(cohort: Cohort) -> list[Finding]:
    """Run every check on the visits after baseline."""
    if (visits := cohort.later_visits) is None:
        return []
    findings = _history_foretells_start(cohort, visits)
    return findings + _history_foretells_end(cohort, visits)


@check(
    "data",
    f"Over {NEARLY_ALL:.0%} start at the visits that have some column, some value of "
    "it, or no change.",
    "Dropping the rows that record the decision to treat",
)
def _history_foretells_start(cohort: Cohort, visits: Visits) -> Iterator[Finding]:
    wait = cohort.time[visits.subject] - visits.since
    is_waiting = (wait >= 0) & (visits.since > 0)
    # Tests that prepare for a start may come a little before it. That tells nothing
    # where most start soon after baseline too.
    soon = _SOON * cohort.horizon
    soon *= np.mean(cohort.treated & (cohort.time <= soon)) < 0.25
    starts = is_waiting & (wait <= soon) & cohort.treated[visits.subject]
    least = max(_FEW, 0.02 * cohort.treated.sum())

    def is_certain(rows: Array) -> bool:
        return len(rows) >= least and starts[rows].mean() > NEARLY_ALL

    only_then, kinds = [], []
    for label, column in visits.columns.items():
        rows = np.flatnonzero(is_waiting[column.visits])
        measured = column.visits[rows]
        if is_certain(measured):
            only_then.append(label)
        elif starts[measured].sum() >= NEARLY_ALL * least:
            values = as_series(take_cells(column.values, rows), "The history")
            n_extreme = int(max(2 * least, 0.2 * starts.sum()))
            found = _kinds_of_value(values, n_extreme)
            kinds += [(label, what) for what, at in found if is_certain(measured[at])][
                :1
            ]
    if only_then:
        message = (
            f"After baseline, {show_values(only_then)} is measured or recorded almost "
            f"only when people start treatment. {_NO_ROOM} If it is measured because "
            "of the decision to treat, or is the treatment itself, drop its rows from "
            "the history."
        )
        yield Finding(message, shareable=True)
    elif is_certain(np.flatnonzero(is_waiting & visits.repeats)):
        message = (
            "Nearly everybody starts treatment at the visits that change no value. "
            f"{_NO_ROOM} If those rows only record the start, drop them."
        )
        yield Finding(message, shareable=True)
    if kinds:
        label, what = kinds[0]
        yield Finding(
            f"Nearly everybody starts treatment at a visit where {label!r} is {what}. "
            f"{_NO_ROOM} If that value records the treatment or the decision to treat, "
            "drop the column from X and the history. If it is a rule of care, the data "
            "cannot tell what waiting would do for those people.",
            shareable=f"Nearly everybody starts treatment at some values of {label!r}.",
        )


def _kinds_of_value(values: pd.Series, n_extreme: int) -> Iterator[tuple[str, Array]]:
    """Yield the rows of each level, or those of a quantity's two extremes."""
    codes, labels = read_labels(values, "The history")
    numbers = numbers_if_any(values) if len(labels) > FEW_LEVELS else None
    if numbers is None:
        for code in np.argsort(-np.bincount(codes + 1)[1:])[: 5 * FEW_LEVELS]:
            yield show_values([labels[code]]), codes == code
    elif len(numbers) > n_extreme:
        low, high = np.sort(numbers)[[n_extreme - 1, -n_extreme]]
        yield f"{low:g} or less", numbers <= low
        yield f"{high:g} or more", numbers >= high


@check(
    "data",
    "A column's last value tells the outcome or the end of follow-up, or it turns on "
    "as many drop out.",
    "Only what is known at each row's time",
)
def _history_foretells_end(cohort: Cohort, visits: Visits) -> Iterator[Finding]:
    """Find the event's or the stop's column of a long table that was passed whole."""
    had_event, early = cohort.outcome == 1, cohort.end < cohort.horizon
    last_visits = visits.bounds[1:] - 1
    for label in visits.columns:
        last = as_series(visits.current(label, last_visits), "The history")
        if (numbers := numbers_if_any(last)) is None:
            continue
        either, both = had_event | (numbers == 1), had_event & (numbers == 1)
        is_end = np.isclose(numbers[early], cohort.end[early])
        is_last_seen = cohort.dropped & (visits.since[last_visits] == cohort.end)
        before = as_series(
            visits.current(label, np.maximum(last_visits - 1, 0)), "The history"
        )
        turns_on = is_last_seen & (numbers == 1) & (numbers_if_any(before) == 0)
        if turns_on.sum() >= max(_FEW, 0.25 * cohort.dropped.sum()):
            yield Finding(
                f"The history's {label!r} turns on just as follow-up ends for many who "
                "drop out. If its time is a censoring time for those to whom it never "
                "happened, make it blank for them.",
                shareable=True,
            )
        if both.sum() >= max(_FEW, 0.95 * either.sum()):
            leaked = "whether the outcome occurred"
        elif is_end.sum() >= max(_FEW, NEARLY_ALL * early.sum()):
            leaked = "when follow-up ended"
        else:
            continue
        yield Finding(
            f"The last value of the history's {label!r} tells {leaked}. Adjusting for "
            "it biases the result: keep only what is known at each row's time.",
            shareable=True,
        )
