"""Decide whether the members of a cluster may teach the models about each other."""

import numpy as np
from scipy.stats import rankdata

from .._columns.covariates import read_covariates
from .._model import constants
from .._model.cohort import Cohort
from .._utils.typing import Array


def learns_within_clusters(cohort: Cohort) -> bool:
    """Tell whether folds must split the clusters, as with a column of hospitals.

    With whole clusters held out, no model would have seen the level that it is to
    predict for.
    """
    return members_start_apart(cohort) and _are_named(cohort)


def members_start_apart(cohort: Cohort) -> bool:
    """Tell whether clusters are large, and their members start at their own times.

    If they start together, or are copies, a held-out start is among the training rows.
    """
    if cohort.clusters is None:
        return False
    sizes = np.bincount(cohort.clusters)
    if np.median(sizes[cohort.clusters]) < constants.LARGE_CLUSTER:
        return False
    # In the time of a start, and in whether there is one.
    starters, times = cohort.clusters[cohort.treated], cohort.time[cohort.treated]
    ranks = rankdata(times)
    between = max(
        _share_between(ranks, starters), _share_between(cohort.treated, cohort.clusters)
    )
    codes = np.unique(times, return_inverse=True)[1]
    tied = _count_pairs(starters * len(times) + codes)
    by_chance = (
        _count_pairs(starters) * _count_pairs(codes) / max(_count_pairs(0 * codes), 1)
    )
    are_copies = tied > constants.MOST_TIES * by_chance + constants.FEWEST_EVENTS
    return bool(between < constants.MOST_BETWEEN_CLUSTERS and not are_copies)


def members_get_the_same(cohort: Cohort, label: int) -> bool:
    """Tell whether a treatment goes to whole clusters, as in a trial of them."""
    assert cohort.choices is not None
    got = cohort.choices.codes[cohort.treated] == label
    between = _share_between(got, cohort.units[cohort.treated])
    return between > constants.CHOSEN_BY_CLUSTER


def _share_between(values: Array, clusters: Array) -> float:
    """Give the share of a variance that lies between clusters, beyond chance."""
    counts = np.bincount(clusters)
    n_free = len(values) - np.count_nonzero(counts)
    if n_free == 0 or values.min() == values.max():
        return float(n_free == 0)
    means = np.bincount(clusters, values) / np.maximum(counts, 1)
    return 1 - np.sum((values - means[clusters]) ** 2) / n_free / values.var(ddof=1)


def _count_pairs(codes: Array) -> float:
    counts = np.unique(codes, return_counts=True)[1]
    return float(counts @ (counts - 1.0) / 2)


def _are_named(cohort: Cohort) -> bool:
    """Tell whether many subjects have a level or a flag that only their cluster has."""
    clusters, is_named = np.asarray(cohort.clusters), np.zeros(len(cohort), bool)
    for _, covariate, column in read_covariates(cohort.X):
        for feature in covariate.expand(*column) if covariate else ():
            has = feature == feature.max()
            if ((feature == feature.min()) | has).all() and np.ptp(clusters[has]) == 0:
                is_named |= has
    return bool(is_named.mean() > constants.SHARE_NAMED)
