"""Make a hazard from a model that only ranks the rows, or has no delayed entry."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sksurv.meta import EnsembleSelection

from .._columns.tables import (
    copy_table,
    drop_columns,
    insert_columns,
    read_table,
    sample_rows,
    take_rows,
)
from .._formulas.runs import evenly
from .._learners import SplineHazard
from .._learners.base import HazardRows
from .._learners.calls import fit_learner, shielded
from .._learners.proportional_hazard import Pilot
from .._learners.risk_sets import make_survival_target
from .._model.past import Past
from .._pickles import recorded
from .._utils.typing import Array, Learner, Table
from .survival import TimesNeeded, make_room, most_rows, times_needed_inside

_INNER_FOLDS = 3  # for held-out scores; each costs another fit
FEWEST_TO_CALIBRATE = 2 * _INNER_FOLDS  # events
_REFERENCE_ROWS = 256  # enough for the mean and spread of a score
_MOMENTS_PER_EVENT = 2, 5  # the fewest, if rows are dear, and the most
_N_TIMES = 64  # a forest's memory, and its time to predict, grow with the distinct ones


class Examples(NamedTuple):
    """What a model is fitted on: some `rows` of a table, their `y` and `weights`."""

    rows: Array
    y: Array
    weights: Array | None

    @classmethod
    def without_entry(cls, model: Learner, at_risk: HazardRows) -> Self:
        """Give the events, and moments of waiting, all at risk from time 0.

        Both are drawn by weight, and moments also by the hazard that time and the
        clocks alone would give. So the odds of being an event are in proportion to the
        relative hazard, however long a row is, and any model can learn its ranking.
        """
        X, risk = at_risk.with_risk_sets()
        pilot = Pilot.of(X, at_risk.past, risk)
        waited = risk.weights * pilot.on_clocks * risk.time_at_risk(pilot.baseline)
        happened, (fewest, most) = risk.weights * risk.event, _MOMENTS_PER_EVENT
        size = most_rows(model, len(waited))
        n_events = min(int(np.count_nonzero(happened)), size // (1 + fewest))
        n_moments = min(most * n_events, size - n_events)
        events = _in_proportion(happened, n_events)
        rows = np.append(events, _in_proportion(waited, n_moments))
        is_event = np.arange(len(rows)) < n_events
        need = times_needed_inside(model)
        # A model of log time may learn nothing from those who are censored.
        is_censored = ~is_event & (need is TimesNeeded.ANY)
        # The times say nothing more. They lie where a user's scorer expects them, and
        # overlap for the models that compare only neighbours in time.
        share = evenly(np.arange(len(rows))) ** np.where(is_event, 2, 1 / 4)
        time = at_risk.time.max() * (np.floor(_N_TIMES * share) + 1) / _N_TIMES
        y = make_survival_target(~is_censored, time)
        order = np.argsort(rows, kind="stable")  # keeps a subject's rows together
        return cls(rows[order], make_room(need, y, np.unique(time))[0][order], None)

    def take(self, kept: Array) -> Self:
        """Keep the marked ones."""
        weights = None if self.weights is None else self.weights[kept]
        return type(self)(self.rows[kept], self.y[kept], weights)

    def teach(
        self, model: Learner, X: Table, groups: Array, past: Past | None = None
    ) -> Learner:
        """Fit a model to them."""
        is_whole = np.array_equal(self.rows, np.arange(len(groups)))
        table, units = X if is_whole else take_rows(X, self.rows), groups[self.rows]
        return fit_learner(model, table, self.y, self.weights, units, past)


def _in_proportion(sizes: Array, n: int) -> Array:
    """Draw evenly along the rows laid end to end, which adds less noise than chance."""
    ends = np.cumsum(sizes)
    return np.searchsorted(ends, (np.arange(n if ends[-1] else 0) + 0.5) * ends[-1] / n)


def transformed(transformers: Sequence[Learner], model: Learner, X: Table) -> Table:
    """Give what the model at the end of some transformers sees of X."""
    X = shielded(transformers[0] if transformers else model, X)
    for transformer in transformers:
        X = read_table(transformer.transform(X))
    return X


@recorded("CalibratedScore")
class CalibratedScore:
    """A hazard of the score of a fitted model, and of any past, on the true clock.

    It is fitted on held-out scores: a flexible model's own would separate its
    training data far too well. The score enters through a spline, since it may be a
    log hazard, a hazard, a time or a rank.
    """

    _transformers: Sequence[Learner] = ()
    _past: Past | None = None

    def __init__(
        self,
        transformers: list[Learner],
        model: Learner,
        examples: Examples,
        at_risk: HazardRows,
    ) -> None:
        self._transformers, self._model = transformers, model
        self._past = at_risk.past if at_risk.past and at_risk.past.names else None
        X, groups = transformed(transformers, model, at_risk.X), at_risk.groups
        self._late = np.quantile(examples.y["time"][examples.y["event"]], [0.9])
        self._reference = take_rows(X, sample_rows(X, _REFERENCE_ROWS))
        scores = np.empty(len(groups))
        for train, test in inner_splits(at_risk.event, groups, _INNER_FOLDS):
            own = examples.take(np.isin(examples.rows, train))
            inner = own.teach(clone(model), X, groups)
            scores[test] = self._score(inner, take_rows(X, test))
        self._hazard = fit_learner(
            SplineHazard(interactions=self._past is not None),
            self._beside_past(scores, at_risk.X),
            make_survival_target(at_risk.event, at_risk.time, at_risk.entry),
            at_risk.weights,
            groups,
            self._past and replace(self._past, n_columns=1),
        )

    def predict_cumulative_hazard(self, X: Table, times: Array) -> Array:
        """Give -log S with shape (subjects, times)."""
        features = transformed(self._transformers, self._model, X)
        table = self._beside_past(self._score(self._model, features), X)
        return self._hazard.predict_cumulative_hazard(table, times)

    def _beside_past(self, scores: Array, X: Table) -> Table:
        if self._past is None:
            return scores[:, None]
        first, n_past = self._past.n_columns, len(self._past.names)
        past = drop_columns(drop_columns(X, 0, first), n_past, X.shape[1] - first)
        return insert_columns(past, 0, {"risk score": scores})

    def _score(self, model: Learner, X: Table) -> Array:
        if isinstance(model, EnsembleSelection):  # it would rank the rows of each call
            return np.mean([self._score(m, X) for m in model.fitted_models_], axis=0)
        scores, reference = (self._raw(model, rows) for rows in (X, self._reference))
        if not (np.isfinite(scores).all() and np.isfinite(reference).all()):
            raise ValueError("it returned NaN or infinite risk scores")
        if np.ptp(reference) == 0:
            return np.zeros(len(scores))
        # Scales differ between fits, so fixed rows standardise them.
        return (scores - reference.mean()) / reference.std()

    def _raw(self, model: Learner, X: Table) -> Array:
        if not hasattr(model, "predict_cumulative_hazard"):
            return np.asarray(model.predict(copy_table(X)), float).ravel()
        total = model.predict_cumulative_hazard(copy_table(X), self._late.copy())
        return np.log(np.asarray(total, float).ravel().clip(1e-9, 1e9))


def inner_splits(
    event: Array, groups: Array, n_folds: int
) -> list[tuple[Array, Array]]:
    """Split training rows again, sharing out the events and keeping groups whole."""
    if event.sum() < 2 * n_folds:
        raise ValueError(
            f"only {event.sum()} subjects are treated, too few for the held-out fits "
            "that it needs"
        )
    strata = event if (~event).sum() >= n_folds else np.ones_like(event)
    are_shared = len(np.unique(groups)) < len(groups)
    if are_shared and len(np.unique(groups[event])) >= n_folds:
        return list(StratifiedGroupKFold(n_folds).split(strata, strata, groups))
    # Shuffled, since the rows may be sorted.
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=0)
    return list(splitter.split(strata, strata))
