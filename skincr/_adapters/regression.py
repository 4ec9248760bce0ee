"""Fit any regressor or classifier, and read from it a mean outcome or a chance."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.base import is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.base import SurvivalAnalysisMixin

from .._columns.tables import (
    TIME_COLUMN,
    TREATMENT_COLUMNS,
    append_columns,
    cross_with_times,
    is_frame,
    iter_columns,
    sample_rows,
    treatment_columns,
    with_text_names,
)
from .._learners import KnownOutcome, SplineOutcome, unwrap_fitted
from .._learners.base import HazardRows, LearnerRows
from .._learners.calls import fit_learner, shielded
from .._model.cohort import Cohort
from .._model.grid import TimeGrid
from .._model.past import Past
from .._pickles import recorded
from .._utils.composites import (
    describe,
    final_estimators,
    iter_parts,
    leaves,
    may_offer,
    seeded_clone,
)
from .._utils.messages import count_rows, show_values
from .._utils.typing import Array, Learner, Table
from .errors import blaming, check_is_estimator

_CALIBRATE = "Choose another classifier, or wrap it in CalibratedClassifierCV."
_PROBE_ROWS = 200  # few, since each is predicted at every node
_ROWS_WORTH_THINNING = 8_000  # with fewer, reading every node is quick enough
_INTERPOLATION_ERROR = 0.01  # as a share of the variance that a contrast draws on


def classifies(model: Learner) -> bool:
    """Tell whether a model, or any that it may swap in, is a classifier."""
    tagged = (m for m in final_estimators(model) if hasattr(m, "__sklearn_tags__"))
    return any(map(is_classifier, tagged))


def check_probabilities(model: Learner, name: str) -> None:
    """Reject a classifier that can never give probabilities."""
    finals = filter(classifies, final_estimators(model))
    if not all(may_offer(final, "predict_proba") for final in finals):
        raise TypeError(f"{name} has no predict_proba. {_CALIBRATE}")


def seeks_treatment(model: Learner) -> bool:
    """Tell whether any part of a model looks for the treatment in its last columns."""
    parts = [*iter_parts(model), *final_estimators(model)]  # the second, if frozen
    return any(isinstance(part, SplineOutcome | KnownOutcome) for part in parts)


def fit_mean(
    model: Learner,
    X: Table,
    y: Array,
    weights: Array | None,
    groups: Array,
    seed: int,
    past: Past | None = None,
) -> Learner:
    """Fit a seeded clone."""
    counted = y if weights is None else y[weights > 0]
    is_known = all(isinstance(m, KnownOutcome) for m in final_estimators(model))
    if np.ptp(counted) == 0 and not is_known:
        # Classifiers refuse a single class, and regressors return it only roughly.
        model = DummyRegressor(strategy="constant", constant=counted[0])
        past = None
    if weights is not None:
        weights = weights / weights.mean() if np.ptp(weights) else None
    fitted = seeded_clone(model, seed)
    y = y.astype(int if classifies(fitted) else float)
    return fit_learner(fitted, X, y, weights, groups, past)


def predict_mean(model: Learner, X: Table) -> Array:
    """Give a fitted regressor's prediction, or a classifier's chance of 1."""
    X = shielded(model, X)
    if not classifies(unwrap_fitted(model)[1]):
        mean = model.predict(X)
    elif hasattr(model, "predict_proba"):
        mean = model.predict_proba(X)[:, 1]
    else:
        raise TypeError(f"it has no predict_proba. {_CALIBRATE}")
    mean = np.array(mean, dtype=float).reshape(X.shape[0])
    if not np.isfinite(mean).all():
        raise ValueError("it returned NaN or infinite predictions")
    return mean


@dataclass(frozen=True, eq=False)
class OutcomeRows(LearnerRows):
    """What an outcome model sees, and for fitting what it learns.

    `now` is the time of the prediction; None in the paper's case, which has only one.
    """

    time: Array
    treated: Array
    now: Array | None = None
    outcome: Array = field(default_factory=lambda: np.empty(0))
    weights: Array | None = None
    groups: Array = field(default_factory=lambda: np.empty(0, int))

    @classmethod
    def at_horizon(cls, cohort: Cohort) -> Self:
        """Take a row per subject, in the paper's case."""
        return cls(
            cohort.X,
            cohort.time,
            cohort.treated,
            outcome=cohort.outcome,
            weights=cohort.weights,
            groups=cohort.kept_together,
        )

    @classmethod
    def during(
        cls, X: Table, course: dict[str, Array], now: Array, past: Past | None = None
    ) -> Self:
        """Take rows from follow-up. Any choice, stop and restart in `course` join X."""
        time, treated = (course[name] for name in TREATMENT_COLUMNS)
        later = {k: v for k, v in course.items() if k not in TREATMENT_COLUMNS}
        X = append_columns(X, later) if later else X
        return cls(X, time, treated > 0, now, past=past)

    def table(self, ends_with_treatment: bool) -> Table:
        """Give X, the treatment time and flag, and any time of the prediction."""
        treatment = treatment_columns(self.time, self.treated)
        now = {} if self.now is None else {TIME_COLUMN: self.now}
        columns = now | treatment if ends_with_treatment else treatment | now
        return append_columns(self.X, columns)


def choose_outcome_model(model: Learner, cohort: Cohort) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    check_is_estimator(model, "outcome_model")
    finals = final_estimators(model)
    is_hazard = any(
        isinstance(m, SurvivalAnalysisMixin) or hasattr(m, "predict_cumulative_hazard")
        for m in finals
    )
    if is_hazard or not all(may_offer(final, "predict") for final in finals):
        raise TypeError(
            f"outcome_model must be a regressor or classifier, and {describe(model)} "
            "is neither. The outcome model comes first, the hazard model second."
        )
    name = f"outcome_model {describe(model)}"
    other = ~np.isin(cohort.outcome, (0, 1)) & ~cohort.dropped
    if classifies(model) and other.any():
        raise ValueError(
            f"{name} is a classifier, but the outcome is not 0/1 in "
            f"{count_rows(other)}: {show_values(cohort.outcome[other])}. Use a "
            "regressor, or recode the outcome."
        )
    check_probabilities(model, name)
    return model


@recorded("FittedOutcome")
@dataclass(frozen=True, eq=False)
class FittedOutcome:
    """The user's fitted `model`, read at the grid's nodes or at every `stride`-th.

    Its table has the columns of a `past`.
    """

    model: Learner
    name: str
    nodes: Array
    horizon: float
    stride: int = 1
    drops_time: bool = False
    is_badly_scaled: bool = False
    ends_with_treatment: bool = False
    past: Past | None = None

    @property
    def may_memorise(self) -> bool:
        """Whether it may predict its training rows far better than others."""
        return not self._is_all(SplineOutcome, KnownOutcome, DummyRegressor)

    @property
    def is_spline(self) -> bool:
        """Whether it is the default, in any wrapper."""
        return self._is_all(SplineOutcome)

    def _with_past(self, X: Table) -> Table:
        """Take X alone for subjects at baseline."""
        if self.past is None or X.shape[1] != self.past.n_columns:
            return X
        return self.past.complete(X)

    def _is_all(self, *kinds: type) -> bool:
        return all(type(leaf) in kinds for leaf in leaves(unwrap_fitted(self.model)[1]))

    def predict(self, rows: OutcomeRows) -> Array:
        """Give each row's mean outcome."""
        rows = replace(rows, X=self._with_past(rows.X))
        with blaming(self.name):
            return predict_mean(self.model, rows.table(self.ends_with_treatment))

    def means(self, X: Table) -> Array:
        """Give mu with shape (bins + 1, subjects)."""
        read = _every(self.stride, len(self.nodes))
        time = np.append(self.nodes[read], self.horizon)
        treated = np.arange(len(time)) < len(read)
        X = self._with_past(X)
        transformers, final = unwrap_fitted(self.model)
        if type(final) is SplineOutcome and not transformers:
            with blaming(self.name):
                return final._predict_at_times(with_text_names(X), time, treated)
        long_time, repeated = cross_with_times(X, time)
        rows = OutcomeRows(repeated, long_time, np.repeat(treated, X.shape[0]))
        mu = self.predict(rows).reshape(len(time), -1)
        if self.stride == 1:
            return mu
        return np.vstack([_interpolate(self.nodes, read, mu[:-1]), mu[-1]])


def fit_outcome(
    model: Learner, rows: OutcomeRows, grid: TimeGrid, seed: int, place: str
) -> FittedOutcome:
    """Fit a clone; `place` says which fold that is, for errors."""
    name = f"outcome_model {describe(model)} on {place}"
    last = seeks_treatment(model)
    with blaming(name):
        table, y, past = rows.table(last), rows.outcome, rows.past
        fitted = fit_mean(model, table, y, rows.weights, rows.groups, seed, past)
    adapter = FittedOutcome(
        fitted, name, grid.nodes, grid.horizon, ends_with_treatment=last, past=past
    )
    if not (adapter.may_memorise or unwrap_fitted(fitted)[0]):
        return adapter

    probe = rows.take(sample_rows(rows.X, _PROBE_ROWS))
    stride = 1
    if rows.now is None and len(rows.time) >= _ROWS_WORTH_THINNING:
        stride = _widest_stride(adapter.means(probe.X), probe, grid)
    return replace(
        adapter,
        stride=stride,
        drops_time=_drops_treatment(adapter, probe),
        is_badly_scaled=_gains_by_scaling(model, probe.table(last), probe, seed),
    )


def _drops_treatment(adapter: FittedOutcome, probe: OutcomeRows) -> bool:
    """Tell whether the model's preprocessing keeps the treatment from it."""
    parts = iter_parts(adapter.model)
    if not any(hasattr(p, "transform") and not hasattr(p, "predict") for p in parts):
        return False
    mean = adapter.predict(probe)
    other = replace(probe, time=adapter.horizon - probe.time, treated=~probe.treated)
    if np.abs(adapter.predict(other) - mean).max() > 1e-12 * np.abs(mean).max():
        return False
    # A model that saw the columns, and found no use for them, refuses infinity.
    try:
        with np.errstate(all="ignore"):
            adapter.predict(replace(probe, time=np.full(len(mean), np.inf)))
    except ValueError:
        return False
    return True


def _gains_by_scaling(
    model: Learner, table: Table, probe: OutcomeRows, seed: int
) -> bool:
    """Tell whether a model loses the columns with small values beside huge ones."""
    numeric = (c for _, c in iter_columns(table) if isinstance(c, np.ndarray))
    spreads = [np.std(column) for column in numeric if np.ptp(column) > 0]
    if not spreads or max(spreads) <= 1e5 * min(spreads):
        return False
    scaled = make_pipeline(StandardScaler(with_mean=not sparse.issparse(table)), model)
    errors = []
    for candidate in (model, scaled):
        try:
            fitted = fit_mean(candidate, table, probe.outcome, None, probe.groups, seed)
            errors.append(np.mean((predict_mean(fitted, table) - probe.outcome) ** 2))
        except Exception:  # it needs more rows, or its columns as they are
            return False
    return bool(errors[1] < 0.99 * errors[0])


def _widest_stride(mu: Array, probe: OutcomeRows, grid: TimeGrid) -> int:
    """Find how many nodes can be skipped. Errors in mu cost precision, never bias."""
    own = mu[grid.bin_of(probe.time, probe.treated), np.arange(len(probe.time))]
    variance = mu.var(axis=0).mean() + (probe.outcome - own).var()
    for stride in (16, 8, 4, 2):
        read = _every(stride, grid.n_bins)
        error = _interpolate(grid.nodes, read, mu[read]) - mu[:-1]
        if (error**2).mean() <= _INTERPOLATION_ERROR * variance:
            return stride
    return 1


def _every(stride: int, n_bins: int) -> Array:
    return np.union1d(np.arange(0, n_bins, stride), [n_bins - 1])


def _interpolate(nodes: Array, read: Array, values: Array) -> Array:
    position = np.interp(nodes, nodes[read], np.arange(len(read)))
    below = position.astype(int)
    rise = np.diff(values, axis=0, append=values[-1:])
    return values[below] + (position - below)[:, None] * rise[below]


def choose_classifier(model: Learner | None, parameter: str) -> Learner:
    """Check the user's model of a chance before any fitting; give the one to fit."""
    if model is None:
        return SplineOutcome()
    check_is_estimator(model, parameter)
    name = f"{parameter} {describe(model)}"
    finals = final_estimators(model)
    if not all(classifies(m) or isinstance(m, SplineOutcome) for m in finals):
        raise TypeError(
            f"{name} gives no probabilities. Use a classifier, such as "
            "LogisticRegression(), or None for the default."
        )
    check_probabilities(model, name)
    return model


@recorded("FittedChance")
@dataclass(frozen=True, eq=False)
class FittedChance:
    """The user's fitted `model`; a constant, if it had only one class to learn."""

    model: Learner
    name: str
    shift: float = 0.0  # of the log odds

    def predict(self, X: Table) -> Array:
        """Give each row's chance, which may be exactly 0 or 1."""
        if X.shape[0] == 0:
            return np.empty(0)
        with blaming(self.name):
            chance = predict_mean(self.model, table_for(self.model, X))
        return expit(logit(chance) + self.shift) if self.shift else chance


def fit_chance(model: Learner, rows: HazardRows, seed: int, place: str) -> FittedChance:
    """Fit a clone to the rows' events; `place` says which fold that is, for errors."""
    name = f"visit_model {describe(model)} on {place}"
    with blaming(name):
        table = table_for(model, rows.X)
        y = rows.event.astype(float)
        fitted = fit_mean(model, table, y, rows.weights, rows.groups, seed, rows.past)
        shift = _shift(predict_mean(fitted, table), y, rows.weights_or_ones)
    return FittedChance(fitted, name, shift)


def _shift(chance: Array, happened: Array, weights: Array) -> float:
    """Undo class weights or resampling, which multiply every visit's odds.

    It is 0 unless the model expects clearly more or fewer events than it saw.
    """
    log_odds = logit(chance)

    def excess(shift: float) -> float:
        return weights @ (expit(log_odds + shift) - happened)

    noise = np.sqrt(weights**2 @ (chance - happened) ** 2)
    if abs(excess(0)) <= 2 * noise or excess(-30) * excess(30) >= 0:
        return 0.0
    return float(brentq(excess, -30, 30))


def table_for(model: Learner, X: Table) -> Table:
    """Give a table that has no treatment columns, as a model of a chance needs it."""
    if seeks_treatment(model) and not is_frame(X):
        # Without names, it could take the last two covariates for the treatment.
        nobody = np.zeros(X.shape[0])
        return append_columns(X, treatment_columns(nobody, nobody))
    return with_text_names(X)
