"""Rows to add to R, for the variance that the influence values do not show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._formulas.runs import ratio, shares_of, variance_of_sum
from .._formulas.thin_data import Summands, unseen_variance
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .estimates import Estimates

_MOST_ROWS = 64  # of a column; only its correlation with others depends on them


class AddedRows(NamedTuple):
    """A row for each of some `subjects`, in order, and a column for each estimate."""

    subjects: Array
    R: Array

    def added_to(self, estimates: Estimates) -> Estimates:
        """Widen estimates, but for any that are exact."""
        rows = self.R * (estimates.std_errors() > 0)
        R = np.vstack([estimates.R, rows])
        # A few rows now carry the variance, and random signs have too short a tail.
        return replace(
            estimates, R=R, added=self.subjects, default_multiplier="gaussian"
        )


class Sample(NamedTuple):
    """The `subjects` whom an estimate averages, their `shares`, and any `clusters`."""

    subjects: Array
    shares: Array
    clusters: Array | None


@single_threaded
def rows_of_value_error(
    terms: Summands, n_references: int, sample: Sample, cap: float, *, trusts: bool
) -> AddedRows | None:
    """Give them, if any estimate needs some. The terms are (n, points + references).

    A reference is set against no weighting, and its points share its rows. A point adds
    those of its change, so that a contrast has these alone.
    """
    counted = sample.shares > 0
    sample = Sample._make(None if part is None else part[counted] for part in sample)
    n_columns = terms.phi.shape[1]
    size = n_columns - n_references

    def column(k: int) -> Summands:
        phi, weight = terms.column(k).take(counted)
        return Summands(phi, weight.astype(float))

    def spread(own: Summands, base: Summands) -> tuple[Array, Array]:
        variance = unseen_variance(own, base, sample.shares, cap, trusts=trusts)
        if variance == 0:
            return sample.subjects[:0], np.empty(0)
        variance *= _design_effect(own.phi - base.phi, sample)
        rows, loadings = _heaviest(np.minimum(own.weight, cap), sample.shares)
        return sample.subjects[rows], np.sqrt(variance) * loadings

    found = []
    for k in range(size, n_columns):
        base, points = column(k), np.arange(k - size, size, n_references)
        ones = np.ones(len(base.phi))
        unweighted = Summands(ones * (sample.shares @ base.phi), ones)
        found.append((np.append(points, k), *spread(base, unweighted)))
        found += [(np.array([g]), *spread(column(g), base)) for g in points]
    subjects = np.unique(np.concatenate([some for _, some, _ in found]))
    R = np.zeros((len(subjects), n_columns))
    for columns, some, values in found:
        R[np.ix_(np.searchsorted(subjects, some), columns)] += values[:, None]
    return AddedRows(subjects, R) if len(subjects) else None


def _design_effect(change: Array, sample: Sample) -> float:
    """Tell by what factor any clusters raise the variance of a change."""
    if sample.clusters is None:
        return 1.0
    parts = sample.shares * (change - sample.shares @ change)
    shares = shares_of(sample.clusters, sample.shares)
    clustered = variance_of_sum(parts, sample.clusters, shares)
    return max(float(ratio(clustered, parts @ parts)), 1)


def _heaviest(weight: Array, shares: Array) -> tuple[Array, Array]:
    """Give the rows with most leverage on the values, and that scaled to length 1."""
    leverage = shares * weight**2 if weight.any() else shares
    least = np.sort(leverage)[-_MOST_ROWS:][0]
    rows = np.flatnonzero((leverage >= least) & (leverage > 0))
    return rows, leverage[rows] / np.linalg.norm(leverage[rows])
