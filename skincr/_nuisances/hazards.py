"""Fit a process's hazard on its exposure, and read it on the pieces."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._adapters import (
    FittedChance,
    FittedHazard,
    HazardRows,
    fit_chance,
    fit_hazard,
    supports_entry,
)
from .._columns.tables import (
    TIME_COLUMN,
    append_columns,
    column_names,
    row_blocks,
    treatment_columns,
)
from .._formulas.closed_form import accumulate
from .._formulas.runs import changes
from .._intervals.at_risk import AtRisk
from .._intervals.intervals import MAY_DROP, MAY_START, STRETCH, Pieces
from .._intervals.support import Schedule
from .._intervals.timeline import Timeline, block_size
from .._learners import with_past
from .._learners.risk_sets import MAX_CHANCE
from .._model.cohort import Cohort
from .._model.past import GAP_COLUMN, Past
from .._pickles import recorded
from .._utils.typing import Array, Learner, Table

_LARGEST_INCREMENT = 300.0  # the chance of passing it is 0 to a float, as it is beyond
_FINE_BINS = 4


class Choice(NamedTuple):
    """An unfitted model, and whether it is shown the past."""

    model: Learner
    sees_past: bool = False

    def prepared(self, cohort: Cohort, cuts: Array) -> Learner:
        """Give the model to fit."""
        if not self.sees_past:
            return self.model
        return with_past(
            self.model, Past.of(cohort, cuts), everyone=cohort.past is True
        )


class Rates(NamedTuple):
    """A hazard on each piece, and what is still `ahead` should the state last.

    `rate` is per unit of time in a stretch, and the increase of -log S at an instant.
    """

    rate: Array
    ahead: Array


@recorded("Hazard")
@dataclass(frozen=True, eq=False)
class Hazard:
    """The fitted models of starting, or of dropout: `between` visits, and at them."""

    between: FittedHazard
    at_visits: FittedChance | None = None
    is_dropout: bool = False
    sees_past: tuple[bool, bool] = (False, False)

    @property
    def model(self) -> Learner:
        """The user's hazard model, fitted."""
        return self.between.model

    def at_baseline(self, X: Table, like: Cohort) -> Array:
        """Give the increases of -log S, (bins, rows), of rows that never change."""
        seen = Past.of(like).complete(X) if self.sees_past[0] else X
        return self.between.increments(seen)

    def read(self, cohort: Cohort, schedule: Schedule, pieces: Pieces) -> Rates:
        """Predict the hazard of each piece; 0 for the other process's instants."""
        time = pieces.inside(schedule.slack)
        classes = schedule.class_of(time - pieces.since)
        is_new = changes(pieces.state, classes, pieces.treated)
        first, row = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        bins, (increase, later) = schedule.bin_of(time), np.zeros((2, len(pieces)))
        size = 4 * block_size(cohort.X.shape[1], len(schedule.right_edges))
        for rows in row_blocks(len(first), size):
            delay = schedule.shortest_in(classes[first[rows]])
            seen = _Seen(pieces.state[first[rows]], delay, pieces.treated[first[rows]])
            X = _table(cohort, seen, self.is_dropout, self.sees_past[0])
            delta = np.minimum(self.between.increments(X), _LARGEST_INCREMENT)
            part = slice(*np.searchsorted(row, [rows.start, rows.stop]))
            cells = bins[part], row[part] - rows.start
            increase[part], later[part] = (
                delta[cells],
                accumulate(delta[::-1])[::-1][cells],
            )

        kind, (widths, counts) = (
            MAY_DROP if self.is_dropout else MAY_START,
            schedule.sizes,
        )
        rate = increase / widths[bins] * (pieces.kind == STRETCH)
        ahead = later - increase + rate * (schedule.right_edges[bins] - pieces.begin)
        shared = np.flatnonzero((pieces.kind == kind) & ~pieces.is_own)
        shared = shared[schedule.is_instant(time[shared])]
        rate[shared] = increase[shared] / counts[bins[shared]]
        own = np.flatnonzero((pieces.kind == kind) & pieces.is_own)
        if self.at_visits is not None and len(own):
            delay = schedule.own_delay(pieces.delay[own])
            seen = _Seen(pieces.state[own], delay, pieces.treated[own])
            more = _visit_columns(cohort, schedule, time[own], delay, self.sees_past[1])
            X = _table(cohort, seen, self.is_dropout, self.sees_past[1], more)
            rate[own] = -np.log1p(-self.at_visits.predict(X).clip(0, MAX_CHANCE))
        return Rates(rate, np.maximum(ahead, 0))


def fit_process(
    between: Choice,
    at_visits: Choice | None,
    cohort: Cohort,
    timeline: Timeline,
    exposure: tuple[AtRisk, AtRisk],
    seed: int,
    place: str,
    *,
    is_dropout: bool,
) -> Hazard:
    """Fit a hazard model, and any visit model; `place` names the fold."""
    schedule = timeline.dropping if is_dropout else timeline.starting
    rows, visits = exposure
    time, entry = rows.time, None
    if timeline.is_plain:
        X = cohort.X
    else:
        X = _table(cohort, _Seen.of(cohort, rows), is_dropout, between.sees_past)
        if supports_entry(between.model):
            entry = rows.entry
        else:
            time = _snapped(rows, schedule)
    hazard = fit_hazard(
        between.prepared(cohort, schedule.cuts),
        HazardRows(X, rows.event, time, entry, *_weights_and_groups(cohort, rows)),
        schedule.right_edges,
        seed,
        "dropout_model" if is_dropout else "hazard_model",
        place,
    )
    chance, sees = None, False
    if at_visits is not None and len(visits.subject):
        sees = at_visits.sees_past
        more = _visit_columns(cohort, schedule, visits.time, visits.delay, sees)
        chance = fit_chance(
            at_visits.prepared(cohort, schedule.delays),
            _table(cohort, _Seen.of(cohort, visits), is_dropout, sees, more),
            visits.event,
            *_weights_and_groups(cohort, visits),
            seed,
            "visit_model",
            place,
        )
    return Hazard(hazard, chance, is_dropout, (between.sees_past, sees))


class _Seen(NamedTuple):
    """What a row of a model's table depends on."""

    state: Array
    delay: Array
    treated: Array

    @staticmethod
    def of(cohort: Cohort, rows: AtRisk) -> "_Seen":
        state = cohort.visits.bounds[rows.subject] + rows.visit
        return _Seen(state, rows.delay, rows.treated)


def _table(
    cohort: Cohort,
    seen: _Seen,
    is_dropout: bool,
    sees_past: bool,
    more: dict[str, Array] | None = None,
) -> Table:
    """Give X, then any past and `more`, and for dropout the treatment so far."""
    X = cohort.covariates(seen.state, seen.delay if sees_past else None)
    more = more or {}
    if is_dropout:
        start = cohort.time[cohort.visits.subject[seen.state]]
        more |= treatment_columns(
            np.where(seen.treated, start, cohort.horizon), seen.treated
        )
    return append_columns(X, more) if more else X


def _visit_columns(
    cohort: Cohort, schedule: Schedule, time: Array, delay: Array, sees_past: bool
) -> dict[str, Array]:
    """Give what tells one visit from another, where it varies."""
    columns = {}
    if len(schedule.delays) and not sees_past:
        columns[GAP_COLUMN] = delay
    if schedule.at_visits or len(schedule.delays):
        columns[TIME_COLUMN] = time
        if schedule.at_baseline:
            columns["at_baseline"] = (time == 0).astype(float)
    taken = column_names(cohort.X) or ()
    return {name: values for name, values in columns.items() if name not in taken}


def _weights_and_groups(cohort: Cohort, rows: AtRisk) -> tuple[Array | None, Array]:
    weights = None if cohort.weights is None else cohort.weights[rows.subject]
    return weights, cohort.units[rows.subject]


def _snapped(rows: AtRisk, schedule: Schedule) -> Array:
    """Move times to a fine grid, since a forest's memory grows with the distinct ones.

    Events go to the middle of their bin, and those who passed that count as at risk.
    """
    if not schedule.has_rate:
        return rows.time
    edges = np.append(0, schedule.right_edges)
    steps = np.arange(_FINE_BINS * (len(edges) - 1) + 1) / _FINE_BINS
    fine = np.interp(steps, np.arange(len(edges)), edges)
    above = np.searchsorted(fine, rows.time).clip(1, len(fine) - 1)
    middle = (fine[above - 1] + fine[above]) / 2
    time = np.where(rows.event, middle, fine[above - (rows.time < middle)])
    return np.where(schedule.is_instant(rows.time), rows.time, time)
