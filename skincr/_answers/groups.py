"""Groups of subjects: the curve of each, and giving one the uptake of another."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks.cohort import extreme_weights_in_group, few_remain_in_group, small_group
from .._checks.weights import Weighting
from .._columns.series import as_series, read_labels
from .._columns.tables import (
    column_names,
    copy_table,
    iter_columns,
    read_frame,
    take_rows,
)
from .._engine.fit import Fit
from .._findings import Finding, Found, check
from .._formulas.thin_data import Summands
from .._inference import AddedRows, EffectCurves, Estimates
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME, Outcome, Quantity
from .._strategies.forms import Axis, label_array
from .._utils.messages import show_values
from .._utils.settings import MAX_GROUPS, is_integer
from .._utils.typing import Array, Table, Theta
from .curves import Answer, ask, read_times_asked
from .solver import MAX_THETA, Goal, Solution, solve, uptakes_by

_ONLY_X = "Groups must follow from the covariates, since only those were adjusted for."
_MOST_TIMES = 20  # the work grows with their square
_POINTS = Axis(label_array(["observed", "matched"]), "uptake", "named")


@dataclass(frozen=True, eq=False)
class Subgroups:
    """The groups' labels, and the rows of each that have any weight."""

    cohort: Cohort
    axis: Axis
    rows: list[Array]

    def check(self) -> list[Finding]:
        """Run the checks that need no strategy."""
        checks = small_group, few_remain_in_group
        return [f for run in checks for f in run(self.cohort, self.axis, self.rows)]

    def mean(self, k: int, phi: Array) -> Array:
        """Average the influence values of group k, column by column."""
        return np.average(phi, 0, self.cohort.weights_or_ones[self.rows[k]])


def read_subgroups(fit: Fit, by: Any) -> Subgroups:
    """Split the cohort by a column of X, or by a function of it."""
    column, name = _column(fit.cohort.X, by)
    codes, labels = read_labels(column, "by")
    if len(labels) > MAX_GROUPS:
        raise ValueError(
            f"by gives {len(labels):,} groups, above the limit of {MAX_GROUPS}. Cut a "
            "quantity into bands with a function, such as lambda X: X['age'] > 65."
        )
    order = _natural_order(column, labels)
    labels = [labels[k] for k in order]
    if (codes < 0).any():
        order = [*order, -1]
        labels = [*labels, "(missing)" if "missing" in labels else "missing"]
    counts = fit.cohort.weights_or_ones > 0
    rows = [np.flatnonzero((codes == k) & counts) for k in order]
    groups = Subgroups(fit.cohort, Axis(label_array(labels), name, "named"), rows)
    _check_sizes(groups)
    return groups


def subgroup_curves(
    fit: Fit, theta: Theta, outcome: Outcome, by: Any
) -> Answer[EffectCurves]:
    """Average the influence values within each group."""
    groups = read_subgroups(fit, by)
    evaluation, findings = ask(fit, theta, outcome)
    axis, quantity = evaluation.strategies.axis, outcome.quantity(fit.cohort)
    members = tuple(
        fit.curve(fit.infer(evaluation.terms().take(rows), rows), axis, quantity)
        for rows in groups.rows
    )
    doubtful = [Weighting(fit, evaluation, rows).are_doubtful for rows in groups.rows]
    findings += extreme_weights_in_group(groups.axis, axis, np.array(doubtful))
    return Answer(EffectCurves(members, groups.axis), groups.check() + findings)


def _column(X: Table, by: Any) -> tuple[pd.Series, str]:
    if callable(by):
        return _call(by, X), "group"
    names = column_names(X) or []
    if isinstance(by, str) or is_integer(by):
        if str(by) in names:
            by = names.index(str(by))
        if is_integer(by) and -X.shape[1] <= by < X.shape[1]:
            if not names:
                return pd.Series(next(iter_columns(X, [by]))[1]), f"column {by}"
            label = X.columns[by] if isinstance(X, pd.DataFrame) else names[by]
            return read_frame(X, [label], "X")[label], names[by]
        listed = show_values(names, 12) if names else f"{X.shape[1]} without names"
        raise ValueError(
            f"by={by!r} is not a column of X, which has {listed}. {_ONLY_X}"
        )
    raise TypeError(
        f"by must be a column of X, or a function of X; got {type(by).__name__}. "
        f"{_ONLY_X}"
    )


def _call(function: Any, X: Table) -> pd.Series:
    order = np.random.default_rng(0).permutation(X.shape[0])
    labels = as_series(function(copy_table(X)), "The result of by")
    again = as_series(function(take_rows(X, order)), "The result of by")
    if len(labels) != X.shape[0]:
        raise ValueError(f"by returned {len(labels):,} labels for {X.shape[0]:,} rows.")
    codes = read_labels(pd.concat([labels.iloc[order], again]).astype(object), "by")[0]
    # A split at the mean may round either way for a row or two.
    if np.not_equal(*np.split(codes, 2)).mean() > 0.01:
        raise ValueError(
            f"The labels of by do not follow from the rows of X. {_ONLY_X}"
        )
    return labels


def _natural_order(column: pd.Series, labels: list[Any]) -> list[int]:
    keys: list[Any] = labels
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = read_labels(pd.Series(column.dtype.categories), "by")[1]
        keys = [declared.index(label) for label in labels]
    try:
        return sorted(range(len(labels)), key=keys.__getitem__)
    except TypeError:  # of mixed kinds
        return list(range(len(labels)))


def _check_sizes(groups: Subgroups) -> None:
    cohort = groups.cohort
    n_units = np.array([len(np.unique(cohort.units[rows])) for rows in groups.rows])
    if (weightless := n_units == 0).any():
        raise ValueError(
            f"Everyone in the group {groups.axis.describe(weightless)} has a "
            "sample_weight of 0, so it has no estimate. Merge it with another by "
            "passing a function, or fit without those rows."
        )
    if (alone := n_units < 2).any():
        unit = "subject" if cohort.clusters is None else "cluster"
        raise ValueError(
            f"The group {groups.axis.describe(alone)} lies within one {unit}, and a "
            "standard error needs at least two. Merge it with another, by passing a "
            "function."
        )


@dataclass(frozen=True, eq=False)
class Matching:
    """The solution for each group but the reference, and terms with no intervention.

    `outcome` is for everyone, (n,), and `target` is the reference's uptakes, (rows, K).
    """

    fit: Fit
    groups: Subgroups
    reference: int
    times: Array
    outcome: Summands
    target: Array
    solutions: dict[int, Solution]

    def curves(self) -> EffectCurves:
        """Estimate each group's outcome as it is, and with the reference's uptake."""
        members = []
        for k, rows in enumerate(self.groups.rows):
            # Observed, matched, and the first again as the reference of contrasts.
            terms = Summands.side_by_side([self.outcome.take(rows)] * 3)
            if solution := self.solutions.get(k):
                terms.phi[:, 1], terms.weight[:, 1] = solution.outcome, solution.weight
                slopes = np.outer(solution.worth, [0, 1, 0])
                added = self.fit.value_error(terms, rows)
                estimates = self._corrected(k, terms.phi, slopes, added)
            else:
                estimates = self.fit.infer(terms, rows)
            members.append(self.fit.curve(estimates, _POINTS))
        return EffectCurves(tuple(members), self.groups.axis)

    def multipliers(self) -> pd.DataFrame:
        """Tabulate theta, by group and by the time up to which it holds."""
        axis = Axis(self.times, self.fit.cohort.unit or "time", "family")
        logs = map(self.log_theta, range(len(self.groups.rows)))
        curves = (self.fit.curve(log, axis, Quantity("theta")) for log in logs)
        ratios = tuple(replace(curve, _scale="ratio") for curve in curves)
        shares = self.groups.mean(self.reference, self.target).clip(0, 1)
        frame = EffectCurves(ratios, self.groups.axis).to_frame()
        return frame.assign(uptake=np.tile(shares, len(ratios)))

    def _corrected(
        self, k: int, phi: Array, slopes: Array, added: AddedRows | None = None
    ) -> Estimates:
        """Average a group's phi, (rows, C), allowing for the error in its theta.

        That error follows from those in its uptakes and in the reference's. `slopes`,
        (K, C), tell how each column answers to the uptakes.
        """
        fit, rows = self.fit, self.groups.rows
        own = fit.estimate(phi - self.solutions[k].uptakes @ slopes, added, rows[k])
        return own.minus(fit.estimate(-self.target @ slopes, rows=rows[self.reference]))

    def log_theta(self, k: int) -> Estimates:
        """Give the logarithms of a group's multipliers, with 0 as their reference."""
        shape = len(self.groups.rows[k]), len(self.times) + 1
        if k == self.reference:
            return self.fit.estimate(np.zeros(shape), rows=self.groups.rows[k])
        solution = self.solutions[k]
        logs = np.broadcast_to(np.log(np.append(solution.theta, 1)), shape)
        slopes = np.pad(solution.inverse.T / solution.theta, [(0, 0), (0, 1)])
        return self._corrected(k, logs, slopes)


def match(fit: Fit, by: Any, label: Any, wanted: Any) -> Answer[Matching]:
    """Solve for each group's theta, and check that the data support it."""
    groups, times = read_subgroups(fit, by), _read_times(fit, wanted)
    reference = _find(groups.axis, label)
    _check_starts(groups, times)
    as_observed = fit.evaluate(fit.read(1.0), OUTCOME, *uptakes_by(times))
    outcome, uptakes = as_observed.terms().column(-1), as_observed.phi[1:, :, -1].T
    shares = [groups.mean(k, uptakes[rows]) for k, rows in enumerate(groups.rows)]
    goals = {
        k: Goal(rows, shares[reference], _guess(shares[k], shares[reference]))
        for k, rows in enumerate(groups.rows)
        if k != reference
    }
    found, evaluation = solve(fit, times, list(goals.values()))
    solutions = dict(zip(goals, found, strict=True))
    target = uptakes[groups.rows[reference]]
    matching = Matching(fit, groups, reference, times, outcome, target, solutions)
    _check_reached(matching)
    doubtful = np.zeros((len(groups.rows), 2), bool)
    for k, rows in enumerate(groups.rows):
        doubtful[k, 0] = Weighting(fit, as_observed, rows).are_doubtful[0]
    for position, k in enumerate(goals):
        matched = Weighting(fit, evaluation, groups.rows[k])
        doubtful[k, 1] = matched.are_doubtful[position]
    findings = groups.check() + _vague_multiplier(matching)
    findings += extreme_weights_in_group(groups.axis, _POINTS, doubtful)
    return Answer(matching, findings)


def _guess(own: Array, wanted: Array) -> Array:
    """Give the ratios of the hazards, which would do if all subjects were alike."""
    ours, theirs = (
        np.diff(-np.log1p(-shares.clip(0, 0.999)), prepend=0).clip(1e-4)
        for shares in (own, wanted)
    )
    return (theirs / ours).clip(0.02, 20)


def _read_times(fit: Fit, wanted: Any) -> Array:
    cohort = fit.cohort
    times = np.empty(0) if wanted is None else read_times_asked(fit, wanted)
    # A time such as 3 * 0.1 must not fall a hair short of the starts at 0.3.
    starts = np.unique(cohort.time[cohort.treated])
    near = starts[np.searchsorted(starts[:-1], times - 1e-9 * cohort.horizon)]
    is_tied = np.abs(near - times) <= 1e-9 * cohort.horizon
    times = np.where(is_tied & (times < cohort.horizon), near, times)
    times = np.union1d(times, cohort.horizon)
    if len(times) > _MOST_TIMES:
        raise ValueError(
            f"Matching takes at most {_MOST_TIMES} times, the horizon included; got "
            f"{len(times):,}. A few, with many starts between them, do best."
        )
    return times


def _find(axis: Axis, reference: Any) -> int:
    if (position := axis.find(reference)) is None:
        raise ValueError(
            f"reference={reference!r} is not among the groups, which are "
            f"{show_values(axis.labels, 12)}. Pass one of those."
        )
    if len(axis.labels) < 2:
        raise ValueError(
            f"by gives only the group {reference!r}, and matching needs another. Fit "
            "all the groups together, with their label as a column of X."
        )
    return position


def _check_starts(groups: Subgroups, times: Array) -> None:
    cohort = groups.cohort
    for k, rows in enumerate(groups.rows):
        starts = cohort.time[rows][cohort.treated[rows]]
        counts = np.bincount(np.searchsorted(times, starts), minlength=len(times))
        if counts.all():
            continue
        empty = int(np.argmin(counts))
        advice = (
            f"Leave {times[min(empty, len(times) - 2)]:g} out of times, so that this "
            "period joins its neighbour"
            if len(starts)
            else "Merge it with another by passing a function, or fit without it"
        )
        raise ValueError(
            f"Nobody in the group {groups.axis.describe([k])} starts "
            f"{_period(groups, times, empty) if len(starts) else 'at all'}, and a "
            f"multiplier needs a rate of starting on both sides. {advice}."
        )


def _check_reached(matching: Matching) -> None:
    groups = matching.groups
    for k, solution in matching.solutions.items():
        if solution.missed.any():
            first = int(np.argmax(solution.missed))
            wanted = groups.mean(matching.reference, matching.target)[first].clip(0, 1)
            raise ValueError(
                f"The reference's uptake of {wanted:.3f} by "
                f"{groups.cohort.show(matching.times[first])} is out of reach for the "
                f"group {groups.axis.describe([k])}: no theta up to {MAX_THETA:,.0f} "
                f"{_period(groups, matching.times, first)} gives it. Too few of them "
                "may be able to start then. Match at fewer times, or make that group "
                "the reference."
            )


@check("groups")
def _vague_multiplier(matching: Matching) -> Found:
    """The θ that matches a group has a standard error of over half its size."""
    groups = matching.groups
    for k in matching.solutions:
        errors = matching.log_theta(k).std_errors()
        if errors.max() > 0.5:
            period = _period(groups, matching.times, int(np.argmax(errors)))
            yield Finding(
                f"The data hardly tell which theta matches the group "
                f"{groups.axis.describe([k])} {period}: its standard error is over "
                "half its size, so the intervals may not hold. Match at fewer times, "
                "or merge groups.",
                shareable="The data hardly tell which multiplier matches a group, so "
                "its intervals may not hold.",
            )


def _period(groups: Subgroups, times: Array, k: int) -> str:
    end = groups.cohort.show(times[k])
    return f"between {times[k - 1]:g} and {end}" if k else f"from baseline to {end}"
