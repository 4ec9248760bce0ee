"""How hard each intervention leans on a few subjects, and the warnings that follow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._columns.covariates import read_covariates
from .._columns.tables import row_blocks, sample_rows, take_rows
from .._inference import from_influence, sum_by_group
from .._intervals.strategies import BinnedTheta
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._strategies.start_within import StartWithin
from .._utils.messages import warn
from .._utils.typing import Array
from .kernel import Evaluation

_PROBE_ROWS = 5000
_DECIDES = 0.6  # a rank correlation
_FEWEST_STAND_INS = 20  # with fewer, the mean of their outcomes is far from normal
_LARGEST_GAP = 2.0  # between the stand-ins' weight and the number pushed, as a ratio


def diagnose(
    evaluation: Evaluation,
    cohort: Cohort,
    timeline: Timeline,
    theta: BinnedTheta,
    *,
    see: bool = True,
) -> pd.DataFrame:
    """Summarise the weights before the cap; with `see`, warnings point here."""
    w, axis = evaluation.weights, theta.interventions.axis
    table = _tabulate(w, cohort)
    unchanged = _unchanged(table)
    _warn_of_idle_functions(theta, unchanged)
    effective, _, mean = table[:-1].T
    few, far, coarse = _find_strain(w, table, cohort, timeline, evaluation.deadlines)
    slower = np.flatnonzero(theta.is_constant)[theta.constants < 1]
    # Long waits have no largest weight, so a sample tends to lack the ones that matter.
    few[slower] |= effective[slower] < min(0.4 * table[-1, 0], 400)
    is_deadline = ~(theta.is_constant | theta.is_function)

    def remedy(flagged: Array) -> str:
        advice = "keep theta nearer to 1", "choose a window in which more people start"
        return " and ".join(advice[int(k)] for k in np.unique(is_deadline[flagged]))

    if few.any():
        worst = np.flatnonzero(few)[effective[few].argmin()]
        warn(
            f"Few subjects carry the weight for {axis.describe(few)}: the effective "
            f"sample size is as low as {effective[worst]:.0f} of {len(cohort):,}. "
            f"{_blame(evaluation, cohort, worst)} {remedy(few).capitalize()}"
            f"{', and see diagnostics() and heaviest()' * see}.",
            shareable=f"Few subjects carry the weight for {axis.describe(few)}, so "
            "those estimates and their intervals are unreliable.",
        )
    if far.any():
        worst = np.flatnonzero(far)[np.abs(mean[far] - 1).argmax()]
        warn(
            f"The mean weight is far from 1 ({mean[worst]:.3g}) for "
            f"{axis.describe(far)}. Either a hazard model is wrong, or the data hold "
            "too few subjects like those that the intervention would produce. Try "
            f"another hazard model, or {remedy(far)}.",
            shareable=f"The mean weight is far from 1 for {axis.describe(far)}: a "
            "hazard model is wrong, or the data hold too few such subjects.",
        )
    if (coarse := coarse & ~unchanged).any():
        warn(
            f"For {axis.describe(coarse)}, one bin of the time grid takes most "
            "treatments, which biases the estimate. Pass more bins as time_grid, or "
            "keep theta nearer to 1.",
            shareable=True,
        )
    columns = ["effective_sample_size", "max_weight", "mean_weight"]
    return pd.DataFrame(table[:-1], axis.to_index(), columns)


def is_strained(
    w: Array, cohort: Cohort, timeline: Timeline, deadlines: list[int]
) -> Array:
    """Mark the interventions whose weights or grid would draw a warning."""
    few, far, coarse = _find_strain(
        w, _tabulate(w, cohort), cohort, timeline, deadlines
    )
    return few | far | coarse


def _find_strain(
    w: Array, table: Array, cohort: Cohort, timeline: Timeline, deadlines: list[int]
) -> Array:
    """Mark a small effective sample, a mean weight far from 1, and a coarse grid."""
    effective, _, mean = table[:-1].T.copy()
    # A deadline gives many the weight 0 by design, and has its own check of support.
    effective[deadlines] *= 2
    coarse = _one_bin_takes_most(w, cohort, timeline)
    coarse[deadlines] = False
    far = _far_from_one(w[:, :-1], mean, cohort)
    return np.array([_few_subjects(effective, cohort), far, coarse])


def deciding_covariate(cohort: Cohort, hazard: Array) -> str | None:
    """Name the baseline covariate that mostly decides a hazard, if one does."""
    rows = sample_rows(hazard, _PROBE_ROWS)
    ranks = rankdata(hazard[rows])
    if np.ptp(ranks) == 0:
        return None
    strongest, name = _DECIDES, None
    for label, covariate, column in read_covariates(take_rows(cohort.X, rows)):
        for feature in covariate.expand(*column) if covariate else ():
            if np.ptp(order := rankdata(feature)):
                # A rare level can decide everything for those who have it.
                best = np.corrcoef(np.sort(order), np.sort(ranks))[0, 1]
                if (
                    strength := abs(np.corrcoef(order, ranks)[0, 1]) / best
                ) > strongest:
                    strongest, name = strength, str(label)
    return name


def _blame(evaluation: Evaluation, cohort: Cohort, position: int) -> str:
    """Name the heaviest subject, and any covariate that makes their record unlikely."""
    w = evaluation.weights
    row = int((w[:, position] * cohort.weights_or_ones).argmax())
    by_dropout = int(w[row, -1] ** 2 > w[row, position])
    cause = deciding_covariate(cohort, evaluation.hazards[:, by_dropout])
    what = ("starts when", "drops out")[by_dropout]
    because = f"; {cause!r} largely decides who {what}" if cause else ""
    return f"The heaviest is {cohort.name(row)}, at {w[row, position]:.3g}{because}."


def _tabulate(w: Array, cohort: Cohort) -> Array:
    sampling = cohort.weights_or_ones
    total = np.einsum("i,ig->g", sampling, w)
    squares = np.einsum("i,ig,ig->g", sampling**2, w, w)
    largest = w.max(axis=0, where=sampling[:, None] > 0, initial=0)
    return np.column_stack(
        [total**2 / np.maximum(squares, 1e-300), largest, total / sampling.sum()]
    )


def _unchanged(table: Array) -> Array:
    return np.isclose(table[:-1], table[-1], rtol=1e-12, atol=0).all(axis=1)


def _warn_of_idle_functions(theta: BinnedTheta, unchanged: Array) -> None:
    interventions = theta.interventions
    idle = unchanged & theta.is_function
    # A Family may well pass through no intervention at one of its values.
    if idle.all() if interventions.is_family else idle.any():
        warn(
            f"The function for {interventions.axis.describe(idle)} is 1 for everyone, "
            "so it changes nothing. Check its units: it sees X as the estimator does, "
            "after any scaling in a pipeline.",
            shareable=True,
        )


def _few_subjects(effective: Array, cohort: Cohort) -> Array:
    sampling = cohort.weights_or_ones
    available = sampling.sum() ** 2 / (sampling**2).sum()
    return effective < max(min(0.1 * available, 250), min(0.5 * available, 15))


def _far_from_one(w: Array, mean: Array, cohort: Cohort) -> Array:
    far = np.abs(mean - 1) > 0.05
    ones, suspects = np.ones(len(cohort)), np.flatnonzero(far)
    for block in row_blocks(len(suspects), 8):  # few at a time, as they are copied
        columns = suspects[block]
        estimates = from_influence(
            w[:, columns], ones, cohort.weights_or_ones, cohort.clusters
        )
        by_chance = estimates.pointwise_critical_value(0.9999) * estimates.std_errors()
        far[columns] = np.abs(mean[columns] - 1) > np.minimum(by_chance[:-1], 1)
    return far


def _one_bin_takes_most(w: Array, cohort: Cohort, timeline: Timeline) -> Array:
    if not timeline.is_plain:  # pieces have their exact lengths
        return np.zeros(w.shape[1] - 1, bool)
    grid = timeline.starting.grid
    bins = grid.bin_of(cohort.time, cohort.treated)
    mass = sum_by_group(w, bins, grid.n_bins + 1, cohort.weights_or_ones)[:, :-1]
    at_risk = np.cumsum(mass[::-1], axis=0)[::-1]
    crowded = (2 * mass[:-1] > mass[:-1].sum(axis=0)) & (2 * mass > at_risk)[:-1]
    quartiles = grid.quantiles_within_bins(np.array([0.25, 0.75]))
    return crowded[quartiles[:, 0] < quartiles[:, 1]].any(axis=0)


def tabulate_support(
    support: Array, cohort: Cohort, theta: BinnedTheta
) -> dict[str, Array]:
    """Give the columns for `diagnostics()`, which are blank but for deadlines."""
    pushed, _, n_stand_ins = _count(support, cohort)
    columns = np.full((2, len(theta)), np.nan)
    columns[:, list(theta.deadlines)] = np.minimum(pushed / len(cohort), 1), n_stand_ins
    return {"share_pushed": columns[0], "n_stand_ins": columns[1]}


def lacks_support(support: Array, cohort: Cohort) -> Array:
    """Mark the deadlines with too few stand-ins, or ones too unlike the pushed."""
    pushed, weight, n_stand_ins = _count(support, cohort)
    # A deadline that pushes only a handful needs no more stand-ins than that.
    few = n_stand_ins < np.minimum(_FEWEST_STAND_INS, pushed / 2)
    gap = np.abs(np.log((weight + 2) / (pushed + 2)))
    return (n_stand_ins == 0) | few | (gap > np.log(_LARGEST_GAP))


def warn_of_support(
    support: Array,
    cohort: Cohort,
    theta: BinnedTheta,
    is_supported: Callable[[list[StartWithin]], Array],
) -> None:
    """Warn of each such deadline, and suggest one that the data can support."""
    counts = zip(theta.deadlines.items(), *_count(support, cohort), strict=True)
    for lacks, ((position, deadline), pushed, weight, n_stand_ins) in zip(
        lacks_support(support, cohort), counts, strict=True
    ):
        if not lacks:
            continue
        name = theta.interventions.axis.describe(np.array([position]))
        if pushed == 0:
            warn(
                f"The deadline for {name} makes nobody start: its window never opens "
                "for those who are waiting, or it closes too late. Check the units of "
                "its times, and any condition.",
                shareable=True,
            )
            continue
        pushed = min(pushed, len(cohort))
        if n_stand_ins == 0:
            problem = "nobody really started then, so no one stands in for them"
        elif n_stand_ins < 1.5:
            problem = "one person who really started then stands in for them all"
        elif n_stand_ins < _FEWEST_STAND_INS:
            problem = (
                f"only {n_stand_ins:.0f} who really started then stand in for them"
            )
        else:
            problem = f"those who really started then stand in for {weight:,.0f}"
        warn(
            f"The data cannot support the deadline for {name}. It makes about "
            f"{pushed:,.0f} people start, and {problem}. The estimate rests on the "
            "outcome model, and its interval is too narrow. "
            f"{_suggest(deadline, cohort, is_supported)}",
            shareable=f"Too few people really started when the deadline for {name} "
            "makes others start, so its estimate and interval are unreliable.",
        )


def _count(support: Array, cohort: Cohort) -> Array:
    """Give the number pushed, and the stand-ins' total weight and effective number."""
    weighted = (
        support
        * (cohort.weights_or_ones / cohort.weights_or_ones.mean())[:, None, None]
    )
    pushed, weight = weighted.sum(axis=0).T
    squares = np.maximum((weighted[:, :, 1] ** 2).sum(axis=0), 1e-300)
    return np.array([pushed, weight, weight**2 / squares])


def _suggest(
    deadline: StartWithin,
    cohort: Cohort,
    is_supported: Callable[[list[StartWithin]], Array],
) -> str:
    """Try the whole window, then longer ones, then those in which most people start."""
    shortest = deadline.length or _round(cohort.horizon / 16)
    lengths = [
        shortest * 2**k for k in range(6) if shortest * 2**k < 2 * cohort.horizon
    ]
    windows = [(deadline.after, length) for length in lengths]
    low, middle, high = np.quantile(cohort.time[cohort.treated], [0.25, 0.5, 0.75])
    windows += [
        (0, _round(high)),
        (0, _round(middle)),
        (_round(low), _round(high - low)),
    ]
    others = [
        replace(deadline, after=after, length=length, catch_up=None)
        for after, length in windows
        if length > 0
    ]
    try:
        supported = np.flatnonzero(is_supported(others))
    except ValueError:  # some window holds no period
        supported = np.arange(0)
    if len(supported) == 0:
        return "No other window that was tried has support. Ask about a multiplier."
    return f"The data can support {others[supported[0]]!r}."


def _round(time: float) -> float:
    return float(f"{time:.2g}")
