"""What the weights do: the balance that they leave, and on whom they lean most."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns.covariates import read_covariates
from .._columns.tables import column_at, column_labels, take_rows
from .._engine.fit import Fit
from .._formulas.runs import ratio
from .._model.cohort import COLUMNS_OF
from .._model.transitions import RESTART, START, STOP, state_of
from .._reading.stops import how_to_record
from .._utils.settings import check_choice, check_count
from .._utils.typing import Array, Table, Theta

_MOST_SUBJECTS = 100_000  # beyond whom a difference is known to three digits


def balance(fit: Fit, theta: Theta, at: str) -> pd.DataFrame:
    """Give standardised differences, a row per covariate or level."""
    check_choice(at, "at", ("baseline", START, STOP, RESTART))
    if at == "baseline":
        return _at_baseline(fit, theta)
    if theta is not None:
        raise ValueError(
            f"balance(at={at!r}) checks the hazard model itself, and so is the same "
            "for every intervention. Leave theta out."
        )
    if at not in fit.timeline.supports:
        cause = f"nobody {at}s"
        if at == START:
            cause = "everybody starts at time 0. Try at='stop'"
        elif at not in fit.cohort.transitions:
            cause = f"y records no {at}s. {how_to_record(at)}"
        raise ValueError(f"balance(at={at!r}) has no hazard to check: {cause}.")
    return _at_transition(fit, at)


def _at_baseline(fit: Fit, theta: Theta) -> pd.DataFrame:
    strategies, sampling = fit.read(theta), fit.cohort.weights_or_ones
    weights = fit.evaluate(strategies).weights[:, :-1] * sampling[:, None]
    totals, rows = weights.sum(axis=0), {}
    changing = fit.cohort.visits.names
    for name, part, feature in _features(fit.cohort.X):
        centred = feature - np.average(feature, weights=sampling)
        # What is the same for all at baseline, but changes later, cannot be judged
        # here.
        spread = np.nan if name in changing else np.inf
        if np.ptp(feature):
            spread = np.sqrt(np.average(centred**2, weights=sampling))
        rows[name + part] = ratio(centred @ weights, totals) / spread
    return _frame(rows, strategies.axis.to_index())


def _at_transition(fit: Fit, transition: str) -> pd.DataFrame:
    """Compare those who move with those at risk then, and with those expected."""
    waited, moved, expected = _by_bin_and_visit(fit, transition)
    in_bin, rows = waited.sum(axis=1), {}
    # Each bin counts by its events, as the comparison does.
    population = ratio(moved.sum(axis=1), in_bin) @ waited + moved.sum(axis=0)
    for name, part, feature in _features(fit.cohort.covariates()):
        means = ratio(waited @ feature, in_bin)
        crude = (moved @ feature - moved.sum(axis=1) * means).sum()
        explained = (expected @ feature - expected.sum(axis=1) * means).sum()
        centred = feature - np.average(feature, weights=population)
        variance = np.average(centred**2, weights=population)
        spread = np.sqrt(variance) if np.ptp(feature[population > 0]) else np.inf
        excess = np.array([crude, crude - explained])
        rows[name + part] = ratio(excess, moved.sum()) / spread
    return _frame(rows, pd.Index(["unadjusted", "adjusted"]))


def _by_bin_and_visit(fit: Fit, name: str) -> list[sparse.csr_array]:
    """Give the time at risk of a transition, its events, and those expected."""
    cohort, support = fit.cohort, fit.timeline.supports[name]
    shape = len(support.right_edges), len(cohort.visits.since)
    totals = [sparse.csr_array(shape) for _ in range(3)]
    stride = -(-len(cohort) // _MOST_SUBJECTS)
    for fold in fit.folds:
        only_this = replace(fold, hazards={name: fold.hazards[name]})
        rows = fold.rows[::stride]
        for part in fit.kernel.hold_out(only_this, rows):
            spent = part.block.states[state_of(name)]
            transition = part.cohort.transitions[name]
            intervals, rate = spent.intervals.on_clock(transition, support), spent.rate
            time = intervals.inside(support.slack)
            lasts = intervals.end - intervals.begin
            bins = support.bin_of(time)
            visits = cohort.visits.of_subjects(part.fold.rows)
            is_period = intervals.are_atoms_of(name) & support.is_atom(time)
            waited = np.where(support.sizes[1, bins] < np.inf, is_period, lasts)
            expected = np.where(intervals.is_continuous, rate * lasts, -np.expm1(-rate))
            weights = part.cohort.weights_or_ones[intervals.subject]
            cells = bins, visits[intervals.visit]
            for k, values in enumerate([waited, intervals.end_with(name), expected]):
                totals[k] += sparse.csr_array((values * weights, cells), shape)
    return totals


def _features(X: Table) -> Iterator[tuple[str, str, Array]]:
    """Yield a column's name, a suffix for its level or part, and that as numbers."""
    for name, covariate, column in read_covariates(X):
        if covariate is not None:
            parts = zip(covariate.parts(), covariate.expand(*column), strict=True)
            yield from ((name, part, 1.0 * feature) for part, feature in parts)


def _frame(rows: dict[str, Array], columns: pd.Index) -> pd.DataFrame:
    values = np.reshape(list(rows.values()), (len(rows), len(columns)))
    return pd.DataFrame(values, pd.Index(list(rows), name="covariate"), columns)


def heaviest(fit: Fit, theta: Theta, n: int) -> pd.DataFrame:
    """List subjects by how far they move the estimate that they move most."""
    n, cohort, strategies = check_count(n, "n", 1), fit.cohort, fit.read(theta)
    evaluation = fit.evaluate(strategies, *fit.main_outcomes)
    phi = fit.terms(evaluation)
    shares = cohort.weights_or_ones / cohort.weights_or_ones.sum()
    moves = (shares @ phi - phi)[:, :-1] * ratio(shares, 1 - shares)[:, None]
    which = np.abs(moves).argmax(axis=1)
    largest = moves[np.arange(len(cohort)), which]
    rows = np.argsort(-np.abs(largest), kind="stable")[:n]
    columns = {
        "intervention": strategies.axis.labels[which[rows]],
        "weight": evaluation.weights[rows, which[rows]],
        "capped": evaluation.capped[rows, which[rows]],
        "treated": cohort.treated[rows],
        "wait": cohort.time[rows],
        **{COLUMNS_OF[own.name][1]: own.happened[rows] for own in cohort.course[1:]},
        "outcome": cohort.outcome[rows],
        "change_without": largest[rows],
    }
    X = take_rows(cohort.X, rows)
    for position, label in enumerate(column_labels(X)):
        name = f"{label} (covariate)" if label in columns else label
        columns[name] = np.asarray(column_at(X, position))
    labels = rows if cohort.labels is None else cohort.labels[rows]
    return pd.DataFrame(columns, pd.Index(labels, name=cohort.label_name))
