"""Signs that a column of a target says something else than it was passed for."""

import re

import numpy as np
import pandas as pd

from .._findings import Finding, Found, check
from .._utils.typing import Array
from .follow_up import FollowUp

_FEW = 20
_NOT_AN_EVENT = re.compile(
    r"(^|[\W_])(cnsr|cens|censor(ed|ing)?|alive|living|surviv(ed|or)|no_?event|"
    r"event_?free)\d*($|[\W_])",
    re.IGNORECASE,
)


@check("data", lasting=True)
def censoring_as_event(
    column: pd.Series, flags: Array, end: Array, horizon: float
) -> Found:
    """The event flag has a name such as CNSR or alive, and the longest follow-ups don't
    refute that. Or many share a last time after the horizon, and all have the event.
    """
    if len(end) < _FEW or not 0 < flags.mean() < 1:
        return
    # The end of a study censors those who last longest, and brings no events.
    longest = end >= np.quantile(end, 0.9, method="higher")
    z = (flags[longest].mean() - flags.mean()) / flags.std() * np.sqrt(longest.sum())
    # A comparison such as CNSR == 0 keeps the name, so a bool needs more evidence.
    is_bool = pd.api.types.is_bool_dtype(column)
    if _NOT_AN_EVENT.search(str(column.name)) and z > (2 if is_bool else -2):
        sign = f"event is the column {column.name!r}, whose name suggests censoring"
    elif (last := end == end.max()).sum() >= max(_FEW, 0.05 * len(end)) and (
        end.max() > horizon and flags[last].all()
    ):
        sign = f"All {last.sum():,} subjects who share the last time have the event"
    else:
        return
    yield Finding(
        f"{sign}. The flag may be reversed: event must be true for those who had the "
        "event. If it is true for those who did not, as CDISC's CNSR is, pass "
        "event=column == 0. If it is right as it is, all is well.",
        shareable="The event flag may mark those who were censored, which would "
        "reverse it.",
    )


@check("data", lasting=True)
def outcome_cut_short(follow_up: FollowUp) -> Found:
    """Nobody drops out, and the outcomes of those who leave early grow from near 0 with
    their follow-up, as a count so far does.
    """
    outcome, early = follow_up.outcome, follow_up.exited
    if min(early.sum(), (~early).sum()) < _FEW or not (outcome >= 0).all():
        return
    time, so_far = follow_up.end[early], outcome[early]
    if np.ptp(time) == 0 or np.ptp(so_far) == 0:
        return
    slope, at_zero = np.polyfit(time / follow_up.horizon, so_far, 1)
    z = np.corrcoef(time, so_far)[0, 1] * np.sqrt(len(time))
    if z > 3 and at_zero < min(slope, outcome[~early].mean() / 2):
        yield Finding(
            f"{len(time):,} subjects leave before the horizon with an outcome, which "
            "grows with their follow-up, and nobody drops out. A count or a total so "
            "far is taken for the final one. Make the outcome blank for those who "
            "dropped out. If all left for a reason that ends the count, such as "
            "death, all is well.",
            shareable="The outcome may have been cut short by loss to follow-up, and "
            "taken for the final one.",
        )
