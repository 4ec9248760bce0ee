"""The tables that describe the cohort, and the rules that keep small counts out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._columns.covariates import (
    ColumnValues,
    Covariate,
    LabelledNumbers,
    Numbers,
    finite_or_missing,
    read_covariates,
)
from .._columns.series import read_labels
from .._model.cohort import Cohort
from .._utils.settings import is_number
from .._utils.typing import Array
from .facts import Facts
from .wording import Wording

_MOST_LEVELS = 12
# The mean and spread of so few distinct values would give their counts away.
_FEW_VALUES = 5
Row = tuple[str, float, float, float]  # level, count, mean, standard deviation


@dataclass(frozen=True)
class Disclosure:
    """Counts from 1 to `min_count` − 1 are small."""

    min_count: int

    def is_small(self, counts: Array | float) -> Array:
        """Mark the counts that may not be shown."""
        return np.logical_and(np.greater(counts, 0), np.less(counts, self.min_count))

    def splits_off_few(self, counts: Array | float, total: float) -> Array:
        """Mark the counts that are small, or that leave a small rest of the total."""
        return self.is_small(counts) | self.is_small(np.subtract(total, counts))

    def hide(self, parts: Array) -> Array:
        """Blank the small parts of a known total, and the largest to cover them."""
        hidden = self.is_small(parts)
        if hidden.any():
            hidden[np.argmax(parts)] = True
        return np.where(hidden, np.nan, parts)

    def to_pool(self, counts: Array) -> Array:
        """Mark the rarest levels, so that neither a level nor their pool is small."""
        order = np.argsort(counts, kind="stable")
        n_pooled = int(self.is_small(counts).sum())
        if len(counts) > _MOST_LEVELS:
            n_pooled = max(n_pooled, len(counts) - _MOST_LEVELS + 1)
        n_pooled += int(self.is_small(counts[order[:n_pooled]].sum()))
        return np.isin(np.arange(len(counts)), order[:n_pooled])

    def spaced(self, candidates: Array, times: Array) -> Array:
        """Keep the last candidate, and others with no small count of `times` between.

        A curve's step, times the size of the cohort, is such a count.
        """
        counts = np.searchsorted(np.sort(times), candidates, side="right")
        kept, so_far = [], 0
        for candidate, count in zip(candidates[:-1], counts, strict=False):
            if not self.splits_off_few(count - so_far, counts[-1] - so_far):
                kept.append(candidate)
                so_far = count
        return np.array([*kept, candidates[-1]])


def check_outcomes(cohort: Cohort, rules: Disclosure) -> None:
    """Refuse a report whose main result is itself a small count."""
    known = cohort.outcome[~cohort.dropped]
    # A risk is a share of everyone, and a mean is one of those whose outcome is known.
    outcomes = np.nan_to_num(cohort.outcome) if cohort.has_events else known
    n_alike = np.unique(outcomes, return_counts=True)[1].max()
    if rules.is_small(len(outcomes) - n_alike) or rules.is_small(len(known)):
        raise ValueError(
            f"Fewer than min_count={rules.min_count} people have the outcome, or lack "
            "it, and a reader could work out their number from the estimates. If the "
            "report stays where the data are, pass min_count=1."
        )


def count_people(facts: Facts, wording: Wording, rules: Disclosure) -> pd.DataFrame:
    """Say who was followed, and what became of them."""
    cohort, found = facts.cohort, facts.counts
    n, n_started = found.people, found.started
    ends = {"Left early, with a known outcome": found.exited}
    if cohort.has_events:
        ends = {"Had a competing event": found.competing}
    ends |= {"Lost to follow-up": found.dropped, "Followed to the end": found.completed}
    counts = rules.hide(np.array(list(ends.values())))
    started, waiting = rules.hide(np.array([n_started, n - n_started]))
    parts = {
        "cohort": {"People": n},
        "treatment": {
            f"Started {wording.treatment}": started,
            "Did not start while followed": waiting,
        },
        "follow-up": {name: k for name, k in zip(ends, counts, strict=True) if k != 0},
    }
    had = {f"Had the outcome{wording.outcome_in_brackets}": found.cases}
    if cohort.has_events:
        parts["follow-up"] = had | parts["follow-up"]
    elif wording.is_risk:
        parts["outcome"] = had
    rows = {
        name: (part, count, count / n)
        for part, own in parts.items()
        for name, count in own.items()
    }
    others = _times_and_clusters(facts, wording, rules)
    rows |= {name: ("other", value, np.nan) for name, value in others.items()}
    return pd.DataFrame(list(rows.values()), list(rows), ["part", "value", "share"])


def _times_and_clusters(
    facts: Facts, wording: Wording, rules: Disclosure
) -> dict[str, float]:
    cohort, counts, others = facts.cohort, facts.counts, {}
    unit = f", in {wording.unit}" if wording.unit else ""
    if counts.started >= 2 * rules.min_count:  # enough people on either side of it
        others[f"Median wait of those who started{unit}"] = facts.median_wait
    if (cohort.end < cohort.horizon).sum() >= rules.min_count:
        others[f"Mean follow-up{unit}"] = cohort.end.mean()
    if counts.clusters is not None:
        others["Clusters"] = (
            np.nan if rules.is_small(counts.clusters) else counts.clusters
        )
    return others


def describe_baseline(
    cohort: Cohort, wording: Wording, rules: Disclosure
) -> pd.DataFrame:
    """Give each quantity's mean and spread, and each level's count."""
    rows = [
        (wording.covariate(name), *row)
        for name, covariate, column in read_covariates(cohort.X)
        for row in _describe(covariate, *column, rules)
    ]
    frame = pd.DataFrame(rows, columns=["covariate", "level", "count", "mean", "sd"])
    frame.insert(3, "share", frame["count"] / len(cohort))
    return frame.set_index(["covariate", "level"])


def common_features(
    cohort: Cohort, wording: Wording, rules: Disclosure, *, over_time: bool
) -> dict[str, str]:
    """Word the rows of a table of balance, but for those that single out a few."""
    X = cohort.covariates() if over_time else cohort.X
    subject = cohort.visits.subject if over_time else np.arange(len(cohort))
    words = {}
    for name, covariate, column in read_covariates(X):
        if covariate is None:
            continue
        for part, values in zip(
            covariate.parts(), covariate.expand(*column), strict=True
        ):
            # If nearly everyone shares a value, it is the median.
            unusual = np.bincount(subject, values != np.median(values)) > 0
            if unusual.sum() >= rules.min_count:
                words[name + part] = wording.covariate(name) + part
    return words


def _describe(
    covariate: Covariate | None, label: str, values: ColumnValues, rules: Disclosure
) -> Iterator[Row]:
    if covariate is None:
        yield "not described", np.nan, np.nan, np.nan
        return
    if isinstance(covariate, LabelledNumbers):
        values = pd.Series(values).astype(object)
        values = values.where(values.map(is_number)).to_numpy(float, na_value=np.nan)
    elif isinstance(covariate, Numbers):
        values = finite_or_missing(label, values)
    else:
        yield from _levels(label, pd.Series(values), rules)
        return
    present = values[~np.isnan(values)]
    distinct, counts = np.unique(present, return_counts=True)
    if len(distinct) <= _FEW_VALUES or rules.is_small(len(present) - counts.max()):
        yield from _levels(label, pd.Series(values), rules)
        return
    yield "mean (SD)", np.nan, present.mean(), present.std(ddof=1)
    if n_blank := len(values) - len(present):
        name = "blank" + " or labelled" * isinstance(covariate, LabelledNumbers)
        yield name, np.nan if rules.is_small(n_blank) else n_blank, np.nan, np.nan


def _levels(label: str, values: pd.Series, rules: Disclosure) -> Iterator[Row]:
    codes, levels = read_labels(values, label)
    is_flag = values.dtype == float and set(levels) <= {0, 1}
    names = [
        ("no", "yes")[int(v)] if is_flag else f"{v:.10g}" if is_number(v) else str(v)
        for v in levels
    ]
    order = _order(values, levels, label)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))[order]
    names = [names[k] for k in order]
    if n_blank := (codes < 0).sum():
        names, counts = [*names, "blank"], np.append(counts, n_blank)
    pooled = rules.to_pool(counts)
    for k in np.flatnonzero(~pooled):
        yield names[k], counts[k], np.nan, np.nan
    if pooled.all():
        yield "all levels", np.nan, np.nan, np.nan
    elif pooled.any():
        name = "other levels" + " or blank" * bool(n_blank and pooled[-1])
        yield f"{name}, pooled", counts[pooled].sum(), np.nan, np.nan


def _order(values: pd.Series, levels: list[object], label: str) -> Array:
    """Sort levels as declared, or else by value: never by who comes first."""
    keys: list = levels if all(map(is_number, levels)) else list(map(str, levels))
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = read_labels(pd.Series(values.dtype.categories), label)[1]
        keys = [declared.index(level) for level in levels]
    return np.argsort(keys)
