"""Curves for groups that baseline covariates define, from the influence values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._columns._series import as_series, read_labels
from .._columns._tables import (
    column_names,
    copy_table,
    iter_columns,
    read_frame,
    take_rows,
)
from .._fitting._fit import Fit
from .._inference import EffectCurves, from_influence
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import Axis, label_array
from .._utils._messages import show_values, warn
from .._utils._settings import MAX_GROUPS, is_integer
from .._utils._typing import Array, Table

_ONLY_X = "Groups must follow from the covariates, since only those were adjusted for."


def read_groups(fit: Fit, by: Any) -> tuple[Axis, list[Array]]:
    """Give the groups' labels, and the rows of each."""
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
    groups = [
        np.flatnonzero((codes == k) & (fit.cohort.weights_or_ones > 0)) for k in order
    ]
    axis = Axis(label_array(labels), name, "named")
    _check_sizes(fit, axis, groups)
    return axis, groups


def subgroup_curves(
    fit: Fit, labels: Axis, groups: list[Array], theta: BinnedTheta, phi: Array
) -> EffectCurves:
    """Average phi, (n, G + 1), within each group."""
    cohort, members = fit.cohort, []
    for rows in groups:
        clusters = None if cohort.clusters is None else cohort.clusters[rows]
        estimates = from_influence(
            phi[rows, :-1], phi[rows, -1], cohort.weights_or_ones[rows], clusters
        )
        estimates = replace(estimates, units=np.unique(cohort.units[rows]))
        members.append(fit.curve(estimates, theta.interventions.axis))
    return EffectCurves(tuple(members), labels)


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


def _check_sizes(fit: Fit, axis: Axis, groups: list[Array]) -> None:
    cohort = fit.cohort
    n_units = np.array([len(np.unique(cohort.units[rows])) for rows in groups])
    if (alone := n_units < 2).any():
        unit = "subject" if cohort.clusters is None else "cluster"
        raise ValueError(
            f"The group {axis.describe(alone)} lies within one {unit}, and a standard "
            "error needs at least two. Merge it with another, by passing a function."
        )
    known = np.array([(~cohort.dropped[rows]).sum() for rows in groups])
    is_binary = np.isin(cohort.outcome[~cohort.dropped], (0, 1)).all()
    cases = np.array([(cohort.outcome[rows] == 1).sum() for rows in groups])
    treated = np.array([cohort.treated[rows].sum() for rows in groups])
    # A group in which nobody can be treated has no effect, and that much is exact.
    small = (
        (known < 50)
        | (n_units < 5)
        | (is_binary & (cases < 5))
        | ((treated > 0) & (treated < 10))
    )
    if small.any():
        warn(
            f"The group {axis.describe(small)} is small, so its intervals may not "
            "hold: it has under 50 outcomes, 10 treated subjects, 5 events or 5 "
            "clusters. Merge it with another."
        )
