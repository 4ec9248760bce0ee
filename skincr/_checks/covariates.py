"""Signs of covariates that are misread, or that give the future away."""

import re
from collections.abc import Iterator
from contextlib import suppress
from unicodedata import normalize

import numpy as np
import pandas as pd

from .._columns.covariates import FEW_LEVELS, numbers_if_any
from .._columns.series import as_series, read_labels
from .._columns.tables import column_names, iter_columns, take_cells
from .._findings import Finding, Found, check
from .._model.cohort import Cohort
from .._model.transitions import START, Transition
from .._model.visits import Visits
from .._reading.far_values import check_measurements
from .._reading.measurements import NEARLY_ALL
from .._utils.messages import show_values
from .._utils.settings import is_number
from .._utils.typing import Array

_ID_NAME = re.compile(
    r"(^|[\W_])(id|index|no|nr|number|row|unnamed)($|[\W_])", re.IGNORECASE
)
_FEW = 15
_SOON = 0.02  # of the horizon


def check_columns(cohort: Cohort) -> list[Finding]:
    """Run every check on each column, and on the last row."""
    names = column_names(cohort.X) or [""] * cohort.X.shape[1]
    changing = cohort.visits.names
    findings, blank_at_foot = [], []
    for name, (label, column) in zip(names, iter_columns(cohort.X), strict=True):
        blank = np.asarray(pd.isna(column))
        if blank.mean() < 0.05:
            blank_at_foot.append(blank[-1])
        if name not in changing:
            findings += _empty_column(label, blank)
            findings += _check_quantity(f"The {label}", column)
        if (numbers := numbers_if_any(column)) is None:
            findings += _quantity_as_categories(label, column)
            findings += _twin_levels(label, column)
        elif not blank.any():
            findings += _row_number(label, name, numbers)
            findings += _leaked_flag(label, numbers, cohort)
    return findings + _totals_row(cohort.outcome, blank_at_foot)


def _check_quantity(label: str, column: Array | pd.Series) -> list[Finding]:
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    numbers = None if is_coded else numbers_if_any(column)
    return [] if numbers is None else check_measurements(label, numbers)


@check("data")
def _empty_column(label: str, blank: Array) -> Found:
    """A column is blank for everyone."""
    if blank.all():
        yield Finding(
            f"The {label} is empty, so it adjusts for nothing. Check how it was read.",
            shareable=True,
        )


@check("data")
def _totals_row(outcome: Array, blanks: list[bool]) -> Found:
    """The last row has the sum of the other outcomes, or is blank in most columns that
    are otherwise filled.
    """
    rest = np.nansum(outcome[:-1])
    is_total = (
        len(outcome) > 20
        and abs(rest) > 2 * np.nanmax(np.abs(outcome[:-1]), initial=0)
        and np.isclose(outcome[-1], rest, rtol=1e-6)
    )
    if is_total or sum(blanks) > max(1, len(blanks) / 2):
        sign = "is blank in most columns"
        if is_total:
            sign = "has the sum of the others' outcomes"
        yield Finding(
            f"The last row {sign}. If it is a totals row or an empty one, drop it.",
            shareable="The last row of the data may be a totals row, or empty.",
        )


@check("data")
def _quantity_as_categories(label: str, column: Array | pd.Series) -> Found:
    """Over {FEW_LEVELS} whole numbers and a few labels are unordered categories."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        numbers = [value for value in column.dtype.categories if is_number(value)]
        words = [value for value in column.dtype.categories if not is_number(value)]
        are_whole = not any(value % 1 for value in numbers)
        if words and are_whole and len(numbers) > max(FEW_LEVELS, len(words)):
            yield Finding(
                f"The {label} has {len(numbers):,} whole numbers and the label "
                f"{show_values(words, 3)} as unordered categories, so each is read as "
                "a level of its own. If it is a quantity, that leaves it confounding: "
                "make the categories ordered, with column.cat.as_ordered().",
                shareable=f"The {label} may be a quantity, but is read as categories.",
            )


@check("data")
def _twin_levels(label: str, column: Array | pd.Series) -> Found:
    """Levels of a column differ only in letter case or typing."""
    with suppress(TypeError):  # lists and the like, for the user's own learners
        labels = pd.Series(read_labels(pd.Series(column), label)[1], dtype=object)
        words = labels[[isinstance(value, str) for value in labels]]
        bare = words.map(lambda word: normalize("NFKC", word).casefold().rstrip("."))
        if (repeated := bare.duplicated()).any():
            twins = words[bare == bare[repeated].iloc[0]]
            yield Finding(
                f"The {label} has levels that differ only in letter case or in how "
                f"they are typed, such as {show_values(twins, 2)}, and each is read on "
                "its own. If they mean the same, merge them.",
                shareable=f"The {label} has levels that may mean the same.",
            )


@check("data")
def _row_number(label: str, name: str, numbers: Array) -> Found:
    """A column has a different whole number in each row, and looks counted or is named
    as an id.
    """
    if len(numbers) < 20 or not np.isfinite(numbers).all():
        return
    head = numbers[:1000]
    if (head % 1).any() or len(np.unique(head)) < len(head):
        return
    looks_counted = np.ptp(numbers) < 2 * len(numbers) or (np.diff(numbers) > 0).all()
    is_suspect = looks_counted or _ID_NAME.search(name)
    if is_suspect and len(np.unique(numbers)) == len(numbers):
        yield Finding(
            f"The {label} looks like a row number or an id: it has a different whole "
            "number in each row. Drop it, unless it is a measurement. If the rows were "
            "sorted by treatment or outcome, it biases the result.",
            shareable=True,
        )


@check("data")
def _leaked_flag(label: str, numbers: Array, cohort: Cohort) -> Found:
    """A column looks like the flag that was passed as `treated` or `event`."""
    counted = {"treated": cohort.treated, "event": cohort.outcome == 1}
    for name, share in cohort.notes.get("shares", {}).items():
        marked = numbers[counted[name]]
        if len(marked) and np.ptp(marked) == 0 and len(np.unique(numbers)) == 2:
            # Rows may have been left out since, as by a search.
            left_out = abs(1 / len(cohort) - 1 / cohort.notes["n_rows"])
            slack = 3 * np.sqrt(share * (1 - share) * left_out)
            if abs((numbers == marked[0]).mean() - share) <= slack + 1e-12:
                yield Finding(
                    f"The {label} looks like the flag that was passed as {name}=, "
                    "which is not known at baseline. Adjusting for it hides part of "
                    "the effect: drop that column.",
                    shareable=True,
                )


def check_visits(cohort: Cohort) -> list[Finding]:
    """Run every check on the visits after baseline."""
    if (visits := cohort.later_visits) is None:
        return []
    findings = _history_foretells_start(cohort, visits)
    findings += _history_foretells_stop(cohort, visits)
    for label, column in visits.columns.items():
        values = as_series(column.values, "The history")
        findings += _check_quantity(f"The history's {label!r}", values)
    return findings + _history_foretells_end(cohort, visits)


@check("data")
def _history_foretells_start(cohort: Cohort, visits: Visits) -> Found:
    """Over {NEARLY_ALL:.0%} start at the visits that have some column, some value of
    it, or no change.
    """
    return _foretold(cohort, visits, cohort.transitions[START])


@check("data")
def _history_foretells_stop(cohort: Cohort, visits: Visits) -> Found:
    """As `history_foretells_start`, for those who stop or restart."""
    for transition in cohort.course[1:]:
        yield from _foretold(cohort, visits, transition)


def _foretold(cohort: Cohort, visits: Visits, transition: Transition) -> Found:
    verb, happened = transition.name, transition.happened
    wait = transition.time[visits.subject] - visits.since
    is_waiting = (wait >= 0) & (visits.since > transition.origin(visits.subject))
    # Tests that prepare for it may come a little before it. That tells nothing where
    # most move on soon after the clock starts too.
    soon = _SOON * cohort.horizon
    n_prompt = np.sum(happened & (transition.duration <= soon))
    if n_prompt >= 0.25 * transition.is_reached.sum():
        soon = 0
    starts = is_waiting & (wait <= soon) & happened[visits.subject]
    least = max(_FEW, 0.02 * happened.sum())
    no_room = (
        f"The {verb} is then all but certain, so theta has little left to change, and "
        "effects shrink towards 0."
    )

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
            kinds += [(label, what) for what, at in found if is_certain(measured[at])]
    if only_then:
        message = (
            f"After baseline, {show_values(only_then)} is measured or recorded almost "
            f"only when people {verb} treatment. {no_room} If it is measured because "
            "of the decision to treat, or is the treatment itself, drop its rows from "
            "the history."
        )
        yield Finding(message, shareable=True)
    elif is_certain(np.flatnonzero(is_waiting & visits.repeats)):
        message = (
            f"Nearly everybody {verb}s treatment at the visits that change no value. "
            f"{no_room} If those rows only record the {verb}, drop them."
        )
        yield Finding(message, shareable=True)
    if kinds:
        label, what = kinds[0]
        yield Finding(
            f"Nearly everybody {verb}s treatment at a visit where {label!r} is {what}. "
            f"{no_room} If that value records the treatment or the decision to treat, "
            "drop the column from X and the history. If it is a rule of care, the data "
            "cannot tell what waiting would do for those people.",
            shareable=f"Nearly everybody {verb}s treatment at some values of "
            f"{label!r}.",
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


@check("data")
def _history_foretells_end(cohort: Cohort, visits: Visits) -> Found:
    """A column's last value tells the outcome or the end of follow-up, or it turns on
    as many drop out.
    """
    had_event = cohort.outcome == 1
    early = cohort.end < cohort.horizon
    last_visits = visits.bounds[1:] - 1
    visits_before = np.maximum(last_visits - 1, 0)
    for label in visits.columns:
        last = as_series(visits.current(label, last_visits), "The history")
        if (numbers := numbers_if_any(last)) is None:
            continue
        either, both = had_event | (numbers == 1), had_event & (numbers == 1)
        is_end = np.isclose(numbers[early], cohort.end[early])
        is_last_seen = cohort.dropped & (visits.since[last_visits] == cohort.end)
        before = as_series(visits.current(label, visits_before), "The history")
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
