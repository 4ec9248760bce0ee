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
from .._model.choices import Choices
from .._model.cohort import COLUMNS_OF, Cohort
from .._model.transitions import CHOICE, RESTART, START, STOP, state_of
from .._reading.stops import how_to_record
from .._strategies.choosing import choices_for
from .._utils.settings import check_choice, check_count
from .._utils.typing import Array, Table, Theta

_MOST_SUBJECTS = 100_000  # beyond whom a difference is known to three digits
_FEWEST_COMPARED = 30  # the mean of fewer would differ the most by chance alone


def balance(fit: Fit, theta: Theta, at: str) -> pd.DataFrame:
    """Give standardised differences, a row per covariate or level."""
    check_choice(at, "at", ("baseline", START, CHOICE, STOP, RESTART))
    if at == "baseline":
        return _at_baseline(fit, theta)
    if theta is not None:
        raise ValueError(
            f"balance(at={at!r}) checks the model itself, and so is the same "
            "for every intervention. Leave theta out."
        )
    if at == CHOICE:
        return _at_choice(fit, choices_for(fit.cohort, "balance(at='choice') needs"))
    if at not in fit.timeline.supports:
        cause = f"nobody {at}s"
        if at == START:
            other = STOP if fit.cohort.choices is None else CHOICE
            cause = f"everybody starts at time 0. Try at={other!r}"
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


def compared_labels(cohort: Cohort) -> Array:
    """Give the codes of the two commonest treatments, and of any others not rare."""
    assert cohort.choices is not None
    counts = cohort.choices.counts(1.0 * (cohort.weights_or_ones > 0))
    second_largest = np.sort(counts)[-2:][0]
    return np.flatnonzero(counts >= np.clip(second_largest, 1, _FEWEST_COMPARED))


def _at_choice(fit: Fit, choices: Choices) -> pd.DataFrame:
    """Compare the treatments' starters, as they are and over their chance of it."""
    cohort, starts = fit.cohort, fit.cohort.starts()
    chosen, inverse = choices.codes[starts.subject], np.zeros(len(starts.subject))
    for fold in fit.folds:
        assert fold.choice is not None
        rows = np.flatnonzero(np.isin(starts.subject, fold.rows, kind="table"))
        chances = fold.choice.read(cohort, starts.take(rows))
        own = chances[chosen[rows], np.arange(len(rows))]
        inverse[rows] += np.minimum(1 / own, fit.cap)
    sampling, labels = cohort.weights_or_ones[starts.subject], compared_labels(cohort)
    groups = choices.flags(chosen)[labels] * sampling
    weights = np.array([groups, groups * inverse])
    weights /= weights.sum(axis=2, keepdims=True)
    table = {}
    for name, part, feature in _features(cohort.covariates(starts.visit)):
        means, centre = weights @ feature, np.average(feature, weights=sampling)
        variance = np.average((feature - centre) ** 2, weights=sampling)
        spread = np.sqrt(variance) if np.ptp(feature[sampling > 0]) else np.inf
        sign = np.sign(means.argmax(axis=1) - means.argmin(axis=1))
        table[name + part] = sign * np.ptp(means, axis=1) / spread
    return _frame(table, pd.Index(["unadjusted", "adjusted"]))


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
        **({CHOICE: cohort.choices.field()[rows]} if cohort.choices else {}),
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
