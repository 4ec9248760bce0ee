"""Fit the models of one transition to its at-risk table, and that of the choice."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._adapters import (
    ChoiceRows,
    FittedChance,
    FittedChoice,
    FittedHazard,
    HazardRows,
    fit_chance,
    fit_choice,
    fit_hazard,
    supports_entry,
)
from .._formulas.closed_form import accumulate
from .._intervals.at_risk import AtRiskRows, AtRiskTable
from .._intervals.support import Support
from .._model.cohort import Cohort
from .._model.constants import BINS_TO_SEARCH, FINE_BINS, ROUNDS_OF_SEARCH
from .._model.past import Feature, Past
from .._model.transitions import KINDS, parameter_for
from .._utils.typing import Array, Learner
from .hazards import Hazard, Seen
from .learners import Learners, Unfitted
from .loans import Loans, level_thin_bins
from .propensity import Propensity, table_at_starts
from .search import Expected, FeatureSearch

Fitted = TypeVar("Fitted")
Rows = TypeVar("Rows")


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
    subjects = task.rows[cohort.one_in(table.stride)[task.rows]]
    cohort = cohort.take(subjects)
    rows, visits = table.between.take(subjects), table.at_visits.take(subjects)
    unfitted = learners.hazards[name].with_cuts(support.cuts, support.clocks)
    seen = Seen(cohort.visits.bounds[rows.subject] + rows.number, rows.gap, rows.state)
    target = _target(cohort, rows)
    if not (unfitted.is_ranked or supports_entry(unfitted.model)):
        target = replace(target, time=_snapped(rows, support), entry=None)
    hazard = fit_between_visits(name, unfitted, cohort, support, seen, target, task)
    if learners.visit is None or len(visits.subject) == 0:
        return hazard

    def expect(chance: FittedChance, rows: HazardRows) -> Expected:
        return Expected(predicted := chance.predict(rows.X), predicted)

    visit = cohort.visits.bounds[visits.subject] + visits.number
    seen = Seen(visit, visits.gap, visits.state, visits.time)
    unfitted = learners.visit.with_cuts(support.gaps, ())
    fit = partial(fit_chance, seed=task.seed, place=task.place)
    chance, past, _ = _fit_searching(
        name, unfitted, cohort, support, seen, _target(cohort, visits), fit, expect
    )
    return replace(hazard, at_visits=chance, past_at_visits=past)


def fit_between_visits(
    name: str,
    unfitted: Unfitted,
    cohort: Cohort,
    support: Support,
    seen: Seen,
    target: HazardRows,
    task: Task,
) -> Hazard:
    """Fit a hazard model to a `target`, whose X is made from what is `seen`."""

    def fit(model: Learner, rows: HazardRows) -> FittedHazard:
        parameter, edges = parameter_for(KINDS[name].role), support.right_edges
        return fit_hazard(model, rows, edges, task.seed, parameter, task.place)

    expect = partial(_expected, support)
    between, past, rows = _fit_searching(
        name, unfitted, cohort, support, seen, target, fit, expect
    )
    loans = Loans.of(between, rows, support)
    if cohort.transitions[name].entry is not None:
        loans = level_thin_bins(loans, between, rows, support)
    return Hazard(name, between, past, borrowed=loans)


def fit_propensity(unfitted: Unfitted, cohort: Cohort, task: Task) -> Propensity:
    """Fit the model of the choice to those who start."""
    counts = cohort.treated & (cohort.weights_or_ones > 0)
    cohort = cohort.take(task.rows[counts[task.rows]])
    starts, choices = cohort.starts(), cohort.choices
    assert choices is not None
    target = ChoiceRows(None, choices.codes, cohort.weights, cohort.kept_together)
    got = choices.flags(choices.codes)
    searches = [FeatureSearch(cohort, starts.visit, starts.gap, own, ()) for own in got]

    def fit(unfitted: Unfitted) -> tuple[FittedChoice, ChoiceRows]:
        X = table_at_starts(cohort, starts, unfitted.past)
        rows = replace(target, X=X, past=unfitted.past)
        return fit_choice(unfitted.model, rows, choices, task.seed, task.place), rows

    def find(fitted: FittedChoice, rows: ChoiceRows, past: Past) -> list[Feature]:
        pairs = zip(searches, fitted.predict(rows.X), strict=True)
        return [
            feature
            for search, chance in pairs
            for feature in search.find(past, partial(Expected.of_chances, chance))
        ]

    fitted, past, _ = _fit_and_search(unfitted, fit, find)
    return Propensity(fitted, past)


def _fit_searching(
    name: str,
    unfitted: Unfitted,
    cohort: Cohort,
    support: Support,
    seen: Seen,
    target: HazardRows,
    fit: Callable[[Learner, HazardRows], Fitted],
    expect: Callable[[Fitted, HazardRows], Expected],
) -> tuple[Fitted, Past, HazardRows]:
    """Fit one of a transition's two models, with a search in its own rows."""

    def fit_once(unfitted: Unfitted) -> tuple[Fitted, HazardRows]:
        past = unfitted.past
        rows = replace(target, X=seen.table(cohort, name, support, past), past=past)
        return fit(unfitted.model, rows), rows

    @cache
    def search() -> FeatureSearch:
        clocks = support.clocks if seen.time is None else ()
        elapsed = seen.gap - support.slack
        return FeatureSearch(cohort, seen.visit, elapsed, target.event, clocks)

    def find(fitted: Fitted, rows: HazardRows, past: Past) -> list[Feature]:
        return search().find(past, lambda some: expect(fitted, rows.take(some)))

    return _fit_and_search(unfitted, fit_once, find)


def _fit_and_search(
    unfitted: Unfitted,
    fit: Callable[[Unfitted], tuple[Fitted, Rows]],
    find: Callable[[Fitted, Rows, Past], list[Feature]],
) -> tuple[Fitted, Past, Rows]:
    """Fit a model, and fit it again for as long as the search finds features."""
    fitted, rows = fit(unfitted)
    for _ in range(ROUNDS_OF_SEARCH if unfitted.searches else 0):
        if not (found := find(fitted, rows, unfitted.past)):
            break
        unfitted = unfitted.with_found(found)
        fitted, rows = fit(unfitted)
    return fitted, unfitted.past, rows


def _target(cohort: Cohort, rows: AtRiskRows) -> HazardRows:
    weights = None if cohort.weights is None else cohort.weights[rows.subject]
    groups = cohort.kept_together[rows.subject]
    return HazardRows(None, rows.event, rows.time, rows.entry, weights, groups)


def _expected(support: Support, model: FittedHazard, rows: HazardRows) -> Expected:
    """Add up each row's hazard in the bins, and its chances at the atoms."""
    if rows.entry is None and len(support.atoms) == 0:  # fewer of many bins will do
        edges = support.grid.edges
        stride = -(-len(edges) // BINS_TO_SEARCH)
        support = support.with_edges(np.union1d(edges[::stride], edges[-1]))
        model = replace(model, right_edges=support.right_edges)
    delta, (widths, n_atoms) = model.increments(rows.X), support.sizes
    rate, by_atoms = delta.sum(axis=0), np.isfinite(n_atoms)
    delta[by_atoms] = -np.expm1(-delta[by_atoms])
    totals, every = accumulate(delta), np.arange(len(rate))
    edges, atoms, slack = support.right_edges, support.atoms, support.slack

    def by(time: Array) -> Array:
        bins = support.bin_of(time)
        atoms_left = np.subtract(
            *np.searchsorted(atoms, [edges[bins] + slack, time + slack])
        )
        left = (edges[bins] - time) / widths[bins] + atoms_left / n_atoms[bins]
        return totals[bins, every] - left * delta[bins, every]

    before = 0 if rows.entry is None else by(rows.entry) * (rows.entry > 0)
    return Expected(np.maximum(by(rows.time) - before, 0), rate)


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
