"""Every form of `cv` as checked splits, and what is learned in each fold."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from .._adapters import FittedOutcome
from .._model.cohort import Cohort
from .._model.past import Feature
from .._pickles import recorded
from .._utils.messages import count_rows
from .._utils.settings import MAX_REPEATS, check_count, is_integer
from .._utils.typing import Array
from .hazards import Hazard
from .landmarks import ValueSample
from .propensity import Propensity

Split = tuple[Array, Array]


def make_splits(cv: Any, n_repeats: int, cohort: Cohort, seed: int) -> list[Split]:
    """List the splits of every repeat, one repeat after another."""
    check_count(n_repeats, "n_repeats", 1, MAX_REPEATS)
    if cohort.splits_clusters:
        cohort = replace(cohort, clusters=None)
    if is_integer(cv) and cv == 1:
        everyone = np.arange(len(cohort))
        repeats = [[(everyone, everyone)]] * n_repeats
    else:
        splitter = _read_cv(cv, cohort, seed)
        repeats = [_split_once(splitter, cohort) for _ in range(n_repeats)]
    return [split for splits in repeats for split in splits]


def _read_cv(cv: Any, cohort: Cohort, seed: int) -> Any:
    # One stream for all repeats, so that each is shuffled differently.
    stream = np.random.RandomState(seed)
    if is_integer(cv):
        check_count(cv, "cv", 1)
        clusters = cohort.clusters
        units = len(cohort) if clusters is None else len(np.unique(clusters))
        if cv > units:
            kind = "rows" if clusters is None else "clusters"
            raise ValueError(
                f"cv={cv} asks for more folds than there are {kind} ({units}). Use "
                "fewer folds."
            )
        folds = KFold if clusters is None else GroupKFold
        return folds(cv, shuffle=True, random_state=stream)
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(
            f"cv must be a number of folds, a splitter or a list of splits; got {cv!r}."
        )
    if not hasattr(cv, "split"):
        return list(cv)
    splitter = copy.deepcopy(cv)
    if getattr(splitter, "random_state", "absent") is None:
        splitter.random_state = stream
    return splitter


def _split_once(splitter: Any, cohort: Cohort) -> list[Split]:
    pairs = splitter
    if hasattr(splitter, "split"):  # stratified splitters balance the treated
        pairs = splitter.split(cohort.X, cohort.treated, cohort.clusters)
    n = len(cohort)
    splits = [(_positions(train, n), _positions(test, n)) for train, test in pairs]

    held_out = np.concatenate([np.empty(0, int), *(test for _, test in splits)])
    if (not_once := np.bincount(held_out, minlength=n) != 1).any():
        raise ValueError(
            "cv must hold each row out exactly once, and does not for "
            f"{count_rows(not_once)}. Use KFold or GroupKFold; n_repeats repeats them."
        )
    for number, (train, test) in enumerate(splits, start=1):
        _check_split(train, test, cohort, f"fold {number}")
    return splits


def _positions(rows: Any, n_rows: int) -> Array:
    rows = np.array(rows)
    if rows.dtype == bool and rows.shape == (n_rows,):
        rows = np.flatnonzero(rows)
    if not (rows.ndim == 1 and rows.dtype.kind in "iu" and len(rows)):
        raise ValueError(
            "Each split of cv must be two non-empty lists of row positions."
        )
    if rows.min() < 0 or rows.max() >= n_rows:
        raise ValueError(f"cv has row positions outside 0 to {n_rows - 1}.")
    return rows.astype(np.intp, copy=False)


def _check_split(train: Array, test: Array, cohort: Cohort, name: str) -> None:
    is_training = np.zeros(len(cohort), dtype=bool)
    is_training[train] = True
    if is_training[test].any():
        raise ValueError(
            f"In {name}, cv trains on rows that it holds out. For no cross-fitting, "
            "use cv=1."
        )
    if cohort.clusters is not None:
        cut = np.isin(cohort.clusters[test], cohort.clusters[train])
        if cut.any():
            raise ValueError(
                f"In {name}, cv cuts clusters: {cut.sum():,} held-out rows share one "
                "with training rows. Pass a number of folds, or GroupKFold."
            )
    if not (cohort.treated & is_training & (cohort.weights_or_ones > 0)).any():
        raise ValueError(
            f"Nobody is treated in the training rows of {name} (in all, "
            f"{cohort.treated.sum():,} are). Use StratifiedKFold or cv=1, or get more "
            "treated subjects."
        )


@recorded("Nuisances")
@dataclass(frozen=True, eq=False)
class Nuisances:
    """One fold's hazard for each transition, outcome model and held-out `rows`.

    Weighting alone has no `outcome`. The values are learned from the `sample`, unless
    they have a closed form. `choice` is the model of which treatment is started.
    """

    rows: Array
    hazards: dict[str, Hazard]
    outcome: FittedOutcome | None = None
    sample: ValueSample | None = None
    choice: Propensity | None = None

    @property
    def found(self) -> list[Feature]:
        """The features that the search found for any hazard, or for the choice."""
        pasts = [past for hazard in self.hazards.values() for past in hazard.pasts]
        pasts += [self.choice.past] if self.choice else []
        return [feature for past in pasts for feature in past.found]

    def for_rows(self, rows: Array) -> Self:
        """Keep what is needed to evaluate some held-out rows."""
        sample = self.sample
        if sample is not None and self.outcome is not None:
            # The sample's own models are for its subjects, and would be sent for
            # nothing.
            predictor = replace(sample.predictor, models=[self.outcome], model_of=None)
            sample = ValueSample(rows[:0], rows[:0], predictor)
        return replace(self, rows=rows, sample=sample)
