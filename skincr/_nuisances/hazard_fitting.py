"""Fit the models of one transition to its at-risk table."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._adapters import (
    HazardRows,
    fit_chance,
    fit_hazard,
    supports_entry,
)
from .._intervals.at_risk import AtRiskRows, AtRiskTable
from .._intervals.support import Support
from .._model.cohort import Cohort
from .._model.constants import FINE_BINS
from .._model.past import Past
from .._model.transitions import KINDS
from .._utils.typing import Array
from .hazards import Hazard, Loans, Seen
from .learners import Learners


class Task(NamedTuple):
    """One fit of a learner: its training `rows`, seed, and `place` for errors."""

    rows: Array
    seed: int
    place: str


def fit_transition(
    name: str,
    learners: Learners,
    cohort: Cohort,
    support: Support,
    table: AtRiskTable,
    task: Task,
) -> Hazard:
    """Fit a transition's hazard model, and any visit model."""
    subjects = table.thinned(task.rows, cohort)
    cohort = cohort.take(subjects)
    rows, visits = (part.take(subjects) for part in table)
    unfitted = learners.hazards[name].with_cuts(support.cuts, support.clocks)
    seen = _training_rows(cohort, rows, name, support, unfitted.past, None)
    if not supports_entry(unfitted.model):
        seen = replace(seen, time=_snapped(rows, support), entry=None)
    model = unfitted.prepared(cohort)
    parameter, edges = f"{KINDS[name].role}_model", support.right_edges
    between = fit_hazard(model, seen, edges, task.seed, parameter, task.place)
    hazard = Hazard(
        name, between, unfitted.past, borrowed=Loans.of(between, seen, support)
    )
    if learners.visit is None or len(visits.subject) == 0:
        return hazard
    unfitted = learners.visit.with_cuts(support.gaps, ())
    seen = _training_rows(cohort, visits, name, support, unfitted.past, visits.time)
    chance = fit_chance(unfitted.prepared(cohort), seen, task.seed, task.place)
    return replace(hazard, at_visits=chance, past_at_visits=unfitted.past)


def _training_rows(
    cohort: Cohort,
    rows: AtRiskRows,
    name: str,
    support: Support,
    past: Past,
    time: Array | None,
) -> HazardRows:
    visit = cohort.visits.bounds[rows.subject] + rows.number
    X = Seen(visit, rows.gap, rows.state, time).table(cohort, name, support, past)
    weights = None if cohort.weights is None else cohort.weights[rows.subject]
    groups = cohort.kept_together[rows.subject]
    return HazardRows(X, rows.event, rows.time, rows.entry, weights, groups)


def _snapped(rows: AtRiskRows, support: Support) -> Array:
    """Move times to a fine grid, since a forest's memory grows with the distinct ones.

    Events go to the middle of their bin, and those who passed that count as at risk.
    """
    if not support.has_rate:
        return rows.time
    edges = np.append(0, support.right_edges)
    steps = np.arange(FINE_BINS * (len(edges) - 1) + 1) / FINE_BINS
    fine = np.interp(steps, np.arange(len(edges)), edges)
    above = np.searchsorted(fine, rows.time).clip(1, len(fine) - 1)
    middle = (fine[above - 1] + fine[above]) / 2
    time = np.where(rows.event, middle, fine[above - (rows.time < middle)])
    return np.where(support.is_atom(rows.time), rows.time, time)
