"""A mix of hazard models, weighted by how well each predicts unseen rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize, nnls

from .._adapters import (
    FittedHazard,
    HazardRows,
    choose_hazard_model,
    fit_hazard,
    inner_splits,
    supports_entry,
)
from .._columns.tables import row_blocks
from .._formulas.runs import ratio
from .._learners import constants
from .._learners.base import HazardLearner
from .._model.grid import TimeGrid, build_grid
from .._pickles import recorded
from .._utils.settings import check_count
from .._utils.typing import Array, Column, Learner, Table

# For each inner fold: the members fitted on the other folds, and its own rows.
HeldOutFits = Iterable[tuple[list[FittedHazard], HazardRows]]


@recorded("StackedHazard")
class StackedHazard(HazardLearner):
    """A mix of hazard models, so that you need not choose.

    Each member's chance of treatment at each time is predicted for held-out rows. The
    mix with the least squared error is kept, and the members are refitted on all rows.
    On rows with an ``entry``, it is the mix of hazards with the highest likelihood.
    It takes weights, groups and delayed entry.

    Parameters
    ----------
    estimators : list of (str, estimator)
        Names and hazard models: skincr's, scikit-survival's or your own.
    cv : int, default=3
        The number of folds for the held-out predictions. They keep groups whole.

    Attributes
    ----------
    weights_ : ndarray of shape (n_estimators,)
        The mix, in the order of `estimators`. It sums to 1.
    estimators_ : list of estimator
        The fitted members.

    Examples
    --------
    >>> from sksurv.tree import SurvivalTree
    >>> from skincr.datasets import make_cohort
    >>> from skincr.learners import SplineHazard, StackedHazard
    >>> X, y = make_cohort(500, design="nonlinear", random_state=0)
    >>> stack = StackedHazard([("tree", SurvivalTree()), ("spline", SplineHazard())])
    >>> stack.fit(X, y).weights_.round().tolist()
    [0.0, 1.0]
    """

    def __init__(self, estimators: list[tuple[str, Learner]], *, cv: int = 3) -> None:
        self.estimators = estimators
        self.cv = cv

    @property
    def supports_entry(self) -> bool:  # type: ignore[override]
        """Whether all members read an entry themselves."""
        return all(map(supports_entry, self._members().values()))

    @property
    def _wants_past(self) -> bool:  # type: ignore[override]
        return not self.supports_entry  # for the hazard of a member's score

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters; with `deep`, also the members and theirs, by name."""
        params = super().get_params(deep=False)
        if deep and _is_named(self.estimators):
            params.update(self._members())
            for name, model in self._members().items():
                if hasattr(model, "get_params") and not isinstance(model, type):
                    params |= {f"{name}__{k}": v for k, v in model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, members by their names, or theirs as in ``cox__alpha``."""
        self.estimators = params.pop("estimators", self.estimators)
        members = dict(self.estimators) if _is_named(self.estimators) else {}
        if any(name in params for name in members):
            self.estimators = [(k, params.pop(k, m)) for k, m in members.items()]
        return super().set_params(**params)

    def fit(
        self,
        X: Table,
        y: Array,
        sample_weight: Column | None = None,
        groups: Column | None = None,
    ) -> Self:
        """Fit the members and their mix.

        See :meth:`SplineHazard.fit` for the parameters.
        """
        self.__dict__.pop("weights_", None)  # unfitted, should this fail
        n_folds = check_count(self.cv, "cv", 2)
        at_risk = self._read_rows(X, y, sample_weight, groups)
        if not np.ptp(at_risk.weights_or_ones):
            at_risk = replace(at_risk, weights=None)
        if not (at_risk.entry is None or at_risk.entry.any() or self.supports_entry):
            at_risk = replace(at_risk, entry=None)
        is_exact = at_risk.entry is not None
        members = {
            f"its member {name!r}": choose_hazard_model(
                model, f"The member {name!r},", at_risk.X.shape[1]
            )
            for name, model in self._members().items()
        }
        splits = inner_splits(at_risk.event, at_risk.groups, n_folds)
        n_bins = constants.MOST_STACK_BINS
        if is_exact:
            affordable = constants.MOST_STACK_CELLS // len(at_risk.time)
            n_bins = int(np.clip(affordable, 64, n_bins))
        grid = build_grid(n_bins, at_risk.time, at_risk.event, at_risk.time.max())

        def fit_all(rows: HazardRows, place: str) -> list[FittedHazard]:
            return [
                fit_hazard(m, rows, grid.edges[1:], 0, name, place)
                for name, m in members.items()
            ]

        held_out = (
            (fit_all(at_risk.take(train), "an inner fold"), at_risk.take(test))
            for train, test in splits
        )
        mix = (likeliest_mix if is_exact else closest_mix)(held_out, grid, len(members))
        self._fitted = fit_all(at_risk, "all its rows")
        self._times = None if is_exact else grid.nodes
        self.estimators_ = [member.model for member in self._fitted]
        self.weights_ = mix
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")

    def _members(self) -> dict[str, Learner]:
        if not _is_named(self.estimators):
            raise ValueError(
                "estimators must be a list of (name, model) pairs with different "
                f"names, none of them with '__'; got {self.estimators!r}."
            )
        return dict(self.estimators)

    def _cumulative(self, X: Table, times: Array) -> Array:
        mix = zip(self.weights_, self._fitted, strict=True)
        if self._times is None:
            edges, position = np.unique(times, return_inverse=True)
            steps = sum(
                weight * replace(member, right_edges=edges).increments(X)
                for weight, member in mix
                if weight
            )
            return np.cumsum(steps, axis=0)[position]
        waits = sum(
            weight * np.exp(-member.increments(X)) for weight, member in mix if weight
        )
        increments = -np.log(np.clip(waits, 1e-300, 1))  # finite, if waits underflow
        totals = np.cumsum(np.vstack([np.zeros(X.shape[0]), increments]), axis=0)
        return totals[np.searchsorted(self._times, times, side="right")]


def _is_named(estimators: Any) -> bool:
    try:
        names = list(dict(estimators))
    except (TypeError, ValueError):
        return False
    if not (isinstance(estimators, list | tuple) and 0 < len(names) == len(estimators)):
        return False
    return all(
        isinstance(n, str) and "__" not in n and n not in ("cv", "estimators")
        for n in names
    )


def closest_mix(held_out: HeldOutFits, grid: TimeGrid, size: int) -> Array:
    """Give the mix of chances with the least squared error, where rows are at risk."""
    products = np.zeros((size, size))
    for rows, happened, increments in _predictions(held_out, grid):
        weights = rows.weights_or_ones
        at_risk = happened | (grid.nodes[:, None] <= rows.time)
        errors = happened + np.expm1(-increments)
        products += np.einsum("aki,bki->ab", errors * (at_risk * weights), errors)

    values, vectors = np.linalg.eigh(ratio(products, products.max()))
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    # The objective is homogeneous, so any pull towards a sum of 1 gives the same
    # ratios.
    mix = nnls(np.vstack([root, np.ones(size)]), np.append(np.zeros(size), 1))[0]
    return mix / mix.sum()


def likeliest_mix(held_out: HeldOutFits, grid: TimeGrid, size: int) -> Array:
    """Give the mix of rates with the highest Poisson likelihood.

    Squared errors would heed only the few rows with the highest rates, and would
    favour members that shrink those, to offset the noise of the baseline.
    """
    share = _share_of_a_time(grid)
    # A step function has no hazard at a start that it has not seen, so pool the bins.
    pools = grid.bounds[:-1] // np.sqrt(len(grid.starts))
    expected = np.zeros(size)
    at_starts, counts = [], []
    for rows, happened, increments in _predictions(held_out, grid):
        weights = rows.weights_or_ones
        rates = -np.expm1(-increments * share) / share
        time_at_risk = _time_at_risk(rows, grid, share)
        expected += np.einsum("aki,ki->a", rates, time_at_risk * weights)
        bins, starters = np.nonzero(happened)
        is_near = pools[:, None] == pools[bins]
        at_starts.append((rates[:, :, starters] * is_near).sum(axis=1))
        counts.append(weights[starters])
    predicted = np.hstack(at_starts) + 1e-12  # for a start that no member expects
    count = np.concatenate(counts)

    def loss(mix: Array) -> tuple[float, Array]:
        mixed = mix @ predicted
        value = mix @ expected - count @ np.log(mixed)
        gradient = expected - predicted @ (count / mixed)
        return value / count.sum(), gradient / count.sum()

    mix = minimize(
        loss,
        np.full(size, 1 / size),
        method="SLSQP",
        jac=True,
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda mix: mix.sum() - 1},
        tol=1e-10,
    ).x
    mix[mix < 1e-8] = 0
    return mix / mix.sum()


def _predictions(
    held_out: HeldOutFits, grid: TimeGrid
) -> Iterator[tuple[HazardRows, Array, Array]]:
    """Yield rows, their starts by bin, and each member's increments."""
    for members, at_risk in held_out:
        for block in row_blocks(len(at_risk.time), 200_000 // grid.n_bins):
            rows = at_risk.take(np.arange(block.start, block.stop))
            bins = grid.bin_of(rows.time, rows.event)
            increments = np.array([member.increments(rows.X) for member in members])
            yield rows, np.arange(grid.n_bins)[:, None] == bins, increments


def _time_at_risk(rows: HazardRows, grid: TimeGrid, share: Array) -> Array:
    """Give a row's part of each bin: of its starts if they tie, else of time."""
    assert rows.entry is not None
    first = np.searchsorted(grid.starts, rows.entry, side="right") * (rows.entry > 0)
    last = np.searchsorted(grid.starts, rows.time, side="right")
    of_time = _overlap(rows.entry, rows.time, grid.edges)
    return of_time + share * (_overlap(first, last, grid.bounds) - of_time)


def _overlap(begin: Array, end: Array, edges: Array) -> Array:
    low, high = edges[:-1, None], edges[1:, None]
    width = (high - low).clip(1e-300)  # a bin may be a single time
    return (end.clip(low, high) - begin.clip(low, high)) / width


def _share_of_a_time(grid: TimeGrid) -> Array:
    """Give the share of each bin's starts that fall at one time, on average."""
    _, time, ties = np.unique(grid.starts, return_inverse=True, return_counts=True)
    pairs = np.add.reduceat(ties[time], grid.bounds[:-1])
    return (pairs / np.diff(grid.bounds) ** 2)[:, None]
