"""A deadline on the intervals: when each subject's window opens, and who is called."""

from dataclasses import dataclass

import numpy as np

from .._formulas.runs import changes
from .._model.transitions import DROPOUT
from .._pickles import recorded
from .._strategies.start_within import StartWithin
from .._utils.messages import show_values
from .._utils.typing import Array, Table
from .intervals import Intervals
from .interventions import AtRisk, IntervenedHazards, Intervention, Window
from .support import Support

_BISECTIONS = 32


@recorded("Deadline")
@dataclass(frozen=True, eq=False)
class Deadline(Intervention):
    """A `rule` whose lengths are numbers, in the unit of the target."""

    rule: StartWithin
    has_appointments = True

    def on(self, at_risk: AtRisk) -> IntervenedHazards:
        """Cut where each window opens and closes, and give out appointments."""
        deadline, intervals, support = self.rule, at_risk.intervals, at_risk.support
        slack, length = support.slack, deadline.length
        opens = _opening(deadline, at_risk)
        offsets = np.unique([0, length - deadline.catch_up, length])
        rows = np.tile(np.arange(len(intervals)), len(offsets))
        parent, parts = intervals.cut(
            rows, (opens[intervals.subject] + offsets[:, None]).ravel(), slack
        )

        opens, time = opens[parts.subject], parts.inside(slack)
        is_open = time >= opens - slack
        closes = np.where(is_open, opens + length, np.inf)
        is_due = (time >= closes - deadline.catch_up - slack) & (time <= closes + slack)
        push, is_atom = (
            np.zeros(len(parts)),
            parts.are_atoms_of(at_risk.transition.name),
        )
        if len(support.periods):
            k = np.flatnonzero(is_atom & is_open & (time <= closes + slack))
            n_later = _count_periods(support, closes[k]) - _count_periods(
                support, time[k]
            )
            k, n_later = k[n_later >= 0], n_later[n_later >= 0]
            push[k] = (is_due[k] | (n_later == 0)) / (n_later + 1)
        elif deadline.catch_up <= slack:
            push[is_atom & is_due] = 1
        else:
            k = np.flatnonzero(
                parts.is_continuous & is_due & (parts.begin < closes - slack)
            )
            push[k] = 1 / (closes[k] - parts.begin[k])
        if len(support.periods) or deadline.catch_up <= slack:
            _check_kept(deadline, parts, time > closes + slack, push == 1, support)

        left = np.where(is_open, (closes - parts.begin - slack) / max(length, slack), 1)
        theta = np.where(is_open, deadline.during, deadline.before)[None].astype(float)
        window = Window(is_open, ~is_open & (deadline.when is None), left)
        return IntervenedHazards(parts, parent, theta, push, window)

    def at(self, t: Array, X: Table) -> Array:
        """Tell where any condition holds."""
        return super().at(t, X) if self.rule.when is None else self.rule._holds(t, X)


def _opening(deadline: StartWithin, at_risk: AtRisk) -> Array:
    """Find when each subject's window opens; never, if not while they are at risk."""
    cohort, intervals, slack = at_risk.cohort, at_risk.intervals, at_risk.support.slack
    if deadline.when is None:
        return np.full(len(cohort), deadline.after)

    def holds(rows: Array, time: Array) -> Array:
        if len(rows) == 0:
            return np.zeros(0, bool)
        X = cohort.seen_by_theta(intervals.visit[rows], time - intervals.since[rows])
        return deadline._holds(time, X)

    # At its very end, an interval's covariates may have given way to the next ones.
    end = np.maximum(intervals.end - 2 * slack, intervals.begin)
    rows = np.flatnonzero(
        ~intervals.are_atoms_of(DROPOUT) & (end >= deadline.after - slack)
    )
    low = np.maximum(intervals.begin[rows], deadline.after)
    high = np.where(holds(rows, low), low, np.inf)
    later = np.flatnonzero((high > low) & (end[rows] > low))
    later = later[holds(rows[later], end[rows[later]])]
    high[later] = end[rows[later]]

    first = np.flatnonzero(high < np.inf)
    first = first[changes(intervals.subject[rows[first]])]
    rows, low, high = rows[first], low[first], high[first]
    k = np.flatnonzero(high > low)
    for _ in range(_BISECTIONS if len(k) else 0):
        middle = (low[k] + high[k]) / 2
        is_past = holds(rows[k], middle)
        low[k], high[k] = np.where(is_past, [low[k], middle], [middle, high[k]])
    opens = np.full(len(cohort), np.inf)
    opens[intervals.subject[rows]] = high
    return opens


def _count_periods(support: Support, time: Array) -> Array:
    """Count the periods up to some times; they go on beyond the horizon."""
    periods, time = support.periods, time + support.slack
    step = np.median(np.diff(periods)) if len(periods) > 1 else np.inf
    beyond = np.floor(np.maximum(time - periods[-1], 0) / step)
    # Uneven periods end before the horizon, and no more can be made up until then.
    beyond *= time >= support.grid.horizon
    return np.searchsorted(periods, time) + beyond


def _check_kept(
    deadline: StartWithin,
    parts: Intervals,
    is_late: Array,
    is_last_call: Array,
    support: Support,
) -> None:
    """Refuse a deadline that passes someone by, for want of an atom."""
    missed = is_late & ~np.isin(parts.subject, parts.subject[is_last_call])
    if not missed.any():
        return
    if len(support.periods):
        raise ValueError(
            f"{deadline!r} has a window that holds no period in which people start. "
            f"They start at {show_values(support.periods, 4)}. Make it longer, or "
            "open it at one of those times."
        )
    which = "length" if deadline.length == 0 else "catch_up"
    raise ValueError(
        f"{deadline!r} makes people start at one exact time, but the data have no "
        "moment then at which people do start, such as a visit. That has no reliable "
        f"estimate. Give a positive {which}, long enough to hold some real starts."
    )
