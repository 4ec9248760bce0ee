"""Curves for groups that baseline covariates define, from the influence values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks.groups import extreme_weights_in_group, few_remain_in_group, small_group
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
from .._findings import Finding
from .._inference import EffectCurves, Estimates, from_influence
from .._model.cohort import Cohort
from .._model.outcomes import Outcome
from .._strategies.forms import Axis, label_array
from .._utils.messages import show_values
from .._utils.settings import MAX_GROUPS, is_integer
from .._utils.typing import Array, Table, Theta
from .curves import Answer, ask

_ONLY_X = "Groups must follow from the covariates, since only those were adjusted for."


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

    def estimate(self, k: int, phi: Array) -> Estimates:
        """Give those means with their covariance; the last is the reference."""
        cohort, rows = self.cohort, self.rows[k]
        clusters = None if cohort.clusters is None else cohort.clusters[rows]
        estimates = from_influence(
            phi[:, :-1], phi[:, -1], cohort.weights_or_ones[rows], clusters
        )
        return replace(estimates, units=np.unique(cohort.units[rows]))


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
        order, labels = (
            [*order, -1],
            [*labels, "(missing)" if "missing" in labels else "missing"],
        )
    rows = [
        np.flatnonzero((codes == k) & (fit.cohort.weights_or_ones > 0)) for k in order
    ]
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
        fit.curve(groups.estimate(k, evaluation.phi[0, rows]), axis, quantity)
        for k, rows in enumerate(groups.rows)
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
    labels, again = (
        as_series(function(rows), "The result of by")
        for rows in (copy_table(X), take_rows(X, order))
    )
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
