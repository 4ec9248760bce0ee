"""From format 2, of skincr 0.2, to format 3: estimators and their fits.

Format 2 read everyone with follow-up on shared slots. A stored model's learners now
answer new questions on pieces, and it keeps what it needs to predict as it did.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._adapters import OutcomeRows
from .._columns.tables import table_blocks
from .._engine.fit import Fit
from .._estimators.base import BaseIncrementalEstimator
from .._formulas.influence import NO_CAP
from .._intervals.inferring import on_grid
from .._intervals.strategies import BinnedTheta, Cuts, _Parts
from .._intervals.timeline import Timeline, block_size
from .._model.grid import TimeGrid
from .._nuisances.folds import Fold
from .._nuisances.hazards import Hazard
from .._nuisances.predictions import Predictor, ValueSample
from .._utils.typing import Array, Table
from ._steps import Migrations, State, Stored

MOVED = {
    "_data": "_reading",
    "_data._cohort": "_model.cohort",
    "_data._covariates": "_columns.covariates",
    "_data._grid": "_model.grid",
    "_data._history": "_reading.history",
    "_data._intervals": "_reading.long_table",
    "_data._measurements": "_reading.measurements",
    "_data._states": "_model.visits",
    "_data._target": "_reading.target",
    "_fitting._state_basis": "_columns.covariates",
}
RENAMED: dict[str, dict[str, Any]] = {
    "_fitting._slots": {"Slots": Stored},
    "_fitting._value_sample": {"ValueSample": Stored},
    "_fitting._values": {"Features": Stored, "Values": Stored},
    "_theta._binned_theta": {"_Pieces": _Parts},
}


@dataclass(frozen=True, eq=False)
class StoredMeans:
    """Predicts from the values of format 2. Pickles hold this: never move it."""

    values: list[Any]

    def __call__(self, fit: Fit, phi: Array, reference: Array, X: Table) -> Array:
        """Average each fold's value before the first slot, (rows, interventions)."""
        total, grid = np.zeros((X.shape[0], len(fit.theta))), fit.timeline.starting.grid
        for block, rows in table_blocks(X, block_size(X.shape[1], grid.n_bins)):
            n = rows.shape[0]
            waiting = OutcomeRows(
                rows, np.full(n, grid.horizon), np.zeros(n, bool), np.zeros(n)
            )
            for fold, values in zip(fit.folds, self.values, strict=True):
                assert fold.outcome is not None
                scale, chance = (
                    values.features,
                    -np.expm1(-fold.hazard.between.increments(rows).sum(axis=0)),
                )
                read = (
                    np.transpose([fold.outcome.predict(waiting), chance]) - scale.centre
                ) / scale.spread
                table = np.vstack(
                    [
                        np.ones(n),
                        read[:, 0],
                        read[:, 1].clip(-4, 4),
                        scale.basis.transform(rows),
                    ]
                )
                total[block] += (
                    table.T @ (values.level[0, : len(table)] + values.shift[0, :-1]).T
                )
        outcome = fit.cohort.outcome
        return np.clip(total / len(fit.folds), np.nanmin(outcome), np.nanmax(outcome))


def _estimator(state: State) -> State:
    state = {"visit_model": None, "weight_cap": None} | state
    old: Any = state.get("_fit")
    if not hasattr(old, "slots"):
        return state
    cohort, slots = old.cohort, old.slots
    timeline = Timeline(
        on_grid(cohort, slots.treatment, is_dropout=False),
        on_grid(cohort, slots.dropout, is_dropout=True),
        slots.is_plain,
        slots.ties,
        slots.coin,
    )
    theta = _theta(old.theta, timeline)
    fit = Fit(cohort, timeline, _folds(old.folds, len(cohort)), theta, old.seed, NO_CAP)
    values = [asked[0] for asked in state.pop("_values", []) if asked]
    return state | {
        "_fit": fit,
        "_n_capped": np.zeros(len(theta), int),
        "_stored_means": StoredMeans(values) if values else None,
        "visit_models_": [],
    }


def _folds(folds: list[Any], n: int) -> list[Fold]:
    held_out_in = np.zeros(n, int)
    for k, fold in enumerate(folds):
        held_out_in[fold.rows] = k
    models, migrated = [fold.outcome for fold in folds], []
    for fold in folds:
        if (sample := fold.sample) is not None:
            predictor = Predictor([fold.outcome], None, False, sample.basis)
            if fold.outcome.may_memorise:
                predictor = replace(
                    predictor, models=models, model_of=held_out_in[sample.subjects]
                )
            sample = ValueSample(sample.subjects, sample.parts, predictor)
        dropout = fold.dropout and Hazard(fold.dropout, is_dropout=True)
        migrated.append(
            Fold(fold.rows, Hazard(fold.hazard), dropout, fold.outcome, sample)
        )
    return migrated


def _theta(old: Any, timeline: Timeline) -> BinnedTheta:
    """Carry the jumps over, since a user's function may not work during a load."""
    theta, state = object.__new__(BinnedTheta), dict(vars(old))
    state |= {"constants": state.pop("_constants"), "is_constant": ~old.is_function}
    state |= {"deadlines": {}, "stepped": {}}
    if not timeline.is_plain:
        positions = np.flatnonzero(old.is_function).tolist()
        for position, (function, parts) in zip(positions, old._functions, strict=True):
            cuts = Cuts(_jumps(parts, timeline.starting.grid), np.empty(0))
            state["stepped"][position] = function, cuts
    vars(theta).update(state)
    return theta


def _jumps(parts: _Parts | None, grid: TimeGrid) -> Array:
    """Give the grid's inner edges, and the last start before each jump."""
    times = list(grid.edges[1:-1])
    if parts is not None:
        for k in np.unique(parts.bins):
            counts = (
                np.cumsum(parts.shares[parts.bins == k])[:-1] * np.diff(grid.bounds)[k]
            )
            times += list(grid.starts[grid.bounds[k] + counts.round().astype(int) - 1])
    return np.unique(times)


MIGRATIONS: Migrations = {BaseIncrementalEstimator: _estimator}
