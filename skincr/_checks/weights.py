"""How hard each strategy leans on a few subjects, by one rule wherever it is asked."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._columns.covariates import read_covariates
from .._columns.tables import row_blocks, sample_rows, take_rows
from .._engine.fit import Fit
from .._engine.kernel import Evaluation
from .._findings import Finding, Found, check
from .._formulas.runs import ratio
from .._inference import from_influence, sum_by_group
from .._model.cohort import Cohort
from .._model.transitions import CHOICE, DROPOUT, START, STOP, Transition
from .._strategies.deadlines import Within
from .._strategies.forms import parts_of
from .._strategies.strategy import Strategy
from .._utils.typing import Array
from .design import remains
from .stand_ins import StandIns, few_stand_ins, no_overlap

_SHARE_EFFECTIVE, _ENOUGH_EFFECTIVE, _FEWEST_EFFECTIVE = 0.1, 250, 15
# Long waits have no largest weight, so a sample tends to lack the ones that matter.
_SHARE_IF_SLOWED, _ENOUGH_IF_SLOWED = 0.4, 400
_MOST_MODELLED = 0.15
_NO_WEIGHT = 1e-9  # rounding leaves some to those who miss a certain appointment
_LARGEST_ERROR_OF_MEAN = 0.05
_FEWEST_STOPS = 10
_DECIDES = 0.6  # a rank correlation
_PROBE_ROWS = 5000
_SEE = ", and see diagnostics() and heaviest()"


class Weighting:
    """The weights of an evaluation before the cap, in the cohort or in some rows.

    `effective`, `largest` and `mean` end with an entry for no intervention.
    """

    def __init__(
        self, fit: Fit, evaluation: Evaluation, rows: Array | None = None
    ) -> None:
        self.fit = fit
        self.evaluation = evaluation
        self.strategies = evaluation.strategies
        self._rows = slice(None) if rows is None else rows
        self.cohort = fit.cohort if rows is None else fit.cohort.take(rows)
        self.weights = w = evaluation.weights[self._rows]
        self._sampling = sampling = self.cohort.weights_or_ones
        total = np.einsum("i,ig->g", sampling, w)
        self.effective = ratio(total**2, np.einsum("i,ig,ig->g", sampling**2, w, w))
        self.largest = w.max(axis=0, where=sampling[:, None] > 0, initial=0)
        self.mean = total / sampling.sum()

    def to_frame(self) -> pd.DataFrame:
        """Give the table of `diagnostics()`."""
        columns = {
            "effective_sample_size": self.effective[:-1],
            "max_weight": self.largest[:-1],
            "mean_weight": self.mean[:-1],
        }
        frame = pd.DataFrame(columns, self.strategies.axis.to_index())
        if self.strategies.deadlines:
            counts, own = self.stand_ins, np.full((2, len(frame)), np.nan)
            for k in np.argsort(-counts.number):  # of a strategy's two, the fewer stay
                share = min(counts.n_pushed[k] / self.cohort.n_counted, 1)
                own[:, self.strategies.deadlines[k][0]] = share, counts.number[k]
            frame["share_pushed"], frame["n_stand_ins"] = own
        return frame

    @cached_property
    def share_modelled(self) -> Array:
        """What the capped weights lack of averaging 1; NaN without an outcome model."""
        if not self.fit.is_augmented:
            return np.full(len(self.strategies), np.nan)
        mean = self.mean[:-1].copy()
        for k in np.flatnonzero(self.largest[:-1] > self.fit.cap):
            capped = np.minimum(self.weights[:, k], self.fit.cap)
            mean[k] = np.average(capped, weights=self._sampling)
        return np.maximum(1 - mean, 0)

    @cached_property
    def stand_ins(self) -> StandIns:
        """The counts for each of the strategies' deadlines."""
        each = self.evaluation.stand_ins[self._rows]
        return StandIns.of(self.cohort, self.strategies, each, self.fit.cap)

    @property
    def are_doubtful(self) -> Array:
        """Marks the strategies that would draw any warning."""
        doubtful = (
            self.are_unfollowed
            | self.are_extreme
            | self.miss_the_mean
            | self.crowd_one_bin
        )
        for k in np.flatnonzero(self.stand_ins.are_lacking):
            doubtful[self.strategies.deadlines[k][0]] = True
        return doubtful

    @property
    def are_unchanged(self) -> Array:
        """Marks the strategies whose weights are those of no intervention."""
        table = np.array([self.effective, self.largest, self.mean])
        return np.isclose(table[:, :-1], table[:, -1:], rtol=1e-12, atol=0).all(axis=0)

    @cached_property
    def are_unfollowed(self) -> Array:
        """Marks those under which nobody with any weight is left at the horizon."""
        left = (remains(self.cohort) & (self._sampling > 0))[:, None]
        largest = self.weights.max(axis=0, where=left, initial=0)
        return (largest[:-1] < _NO_WEIGHT) & left.any()

    @property
    def are_extreme(self) -> Array:
        """Marks those that rest on too few subjects, or on the outcome model."""
        effective = self.effective[:-1]
        pushes = self.strategies.has_appointments
        available = self._sampling.sum() ** 2 / (self._sampling**2).sum()
        # Appointments give many the weight 0 by design, and have their stand-ins.
        by_design = np.where(pushes, 2, 1)
        fewest = min(available / 2, _FEWEST_EFFECTIVE) / by_design
        usual = min(_SHARE_EFFECTIVE * available, _ENOUGH_EFFECTIVE) / by_design
        if_slowed = min(_SHARE_IF_SLOWED * self.effective[-1], _ENOUGH_IF_SLOWED)
        slows = np.zeros(len(effective), bool)
        is_small = ~pushes & (effective < np.maximum(usual, if_slowed))
        for k in np.flatnonzero(is_small).tolist():
            slows[k] = any(self._slows(k, own) for own in self.changed_by(k))
        extreme = slows | (effective < usual)
        if self.fit.widens:  # its intervals allow for the heavy weights that these give
            extreme &= ~(slows | pushes)
            extreme |= self.share_modelled > _MOST_MODELLED
        return extreme | (effective < fewest)

    def changed_by(self, position: int) -> list[Transition]:
        """Give the transitions that a strategy changes, or else the start."""
        parts = parts_of(self.strategies.given.members[position])
        names = [name for name, part in parts.items() if part != 1] or [START]
        return [self.cohort.transitions[name] for name in names]

    def _slows(self, position: int, transition: Transition) -> bool:
        """Tell whether weights favour anyone who never moves on, or longer waits."""
        rows = transition.is_reached
        own, usual = (
            self.weights[rows, k] * self._sampling[rows] for k in (position, -1)
        )
        wait = transition.duration[rows]
        is_longer = own @ wait * usual.sum() > usual @ wait * own.sum()
        return is_longer or (own > usual * (1 + 1e-9))[~transition.happened[rows]].any()

    @property
    def miss_the_mean(self) -> Array:
        """Marks a mean weight that is further from 1 than chance explains."""
        error = np.abs(self.mean[:-1] - 1)
        far = error > _LARGEST_ERROR_OF_MEAN
        ones = np.ones(len(self.cohort))
        suspects = np.flatnonzero(far)
        for block in row_blocks(len(suspects), 8):  # few at a time, as they are copied
            columns = suspects[block]
            means = from_influence(
                self.weights[:, columns], ones, self._sampling, self.cohort.clusters
            )
            by_chance = means.pointwise_critical_value(0.9999) * means.std_errors()
            far[columns] = error[columns] > np.minimum(by_chance[:-1], 1)
        return far

    @property
    def crowd_one_bin(self) -> Array:
        """Marks the multipliers under which the rounding of times to bins matters."""
        if not self.fit.kernel.rounds_to_bins:
            return np.zeros(len(self.strategies), bool)
        grid = self.fit.timeline.grid
        bins = grid.bin_of(self.cohort.time, self.cohort.treated)
        mass = sum_by_group(self.weights, bins, grid.n_bins + 1, self._sampling)[:, :-1]
        at_risk = np.cumsum(mass[::-1], axis=0)[::-1]
        crowded = (2 * mass[:-1] > mass[:-1].sum(axis=0)) & (2 * mass > at_risk)[:-1]
        quartiles = grid.quantiles_within_bins(np.array([0.25, 0.75]))
        is_rounded = quartiles[:, 0] < quartiles[:, 1]
        return crowded[is_rounded].any(axis=0) & ~self.strategies.has_appointments


def check_weights(weighting: Weighting, see: str = _SEE) -> list[Finding]:
    """Run every check of some strategies in the whole cohort; `see` is more advice."""
    findings = _idle_function(weighting) + _nobody_followed(weighting)
    findings += _extreme_weights(weighting, see) + _mean_weight(weighting)
    strategies, counts = weighting.strategies, weighting.stand_ins
    n_counted, suggest = weighting.cohort.n_counted, partial(_suggest, weighting.fit)
    findings += _coarse_grid(weighting)
    findings += few_stand_ins(strategies, counts, n_counted, suggest)
    return findings + no_overlap(strategies, counts) + _few_stops(weighting)


@check("strategies")
def _idle_function(weighting: Weighting) -> Found:
    """A θ function is 1 for everyone, often because a pipeline has rescaled `X`."""
    strategies = weighting.strategies
    is_function = ~strategies.is_constant & ~strategies.has_appointments
    idle = is_function & weighting.are_unchanged
    # A Family may well pass through no intervention at one of its values.
    if idle.all() if strategies.given.is_family else idle.any():
        yield Finding(
            f"The function for {strategies.axis.describe(idle)} is 1 for everyone, "
            "so it changes nothing. Check its units: it sees X as the estimator does, "
            "after any scaling in a pipeline.",
            shareable=True,
        )


@check("strategies")
def _nobody_followed(weighting: Weighting) -> Found:
    """Some are followed to the horizon, but none of them kept to the strategy."""
    if (none := weighting.are_unfollowed).any():
        which = weighting.strategies.axis.describe(none)
        text = (
            f"Nobody followed the strategy to the end, for {which}: all who reach the "
            "horizon departed from it. Nothing in the data shows how its survivors "
            "fare, so do not rely on its estimate, interval or p-value."
        )
        advice = f"Choose an earlier horizon, or {_remedy(weighting, none)}."
        yield Finding(f"{text} {advice}", shareable=text)


@check("strategies")
def _extreme_weights(weighting: Weighting, see: str) -> Found:
    """Over {_MOST_MODELLED:.0%} of an estimate rests on the outcome model alone
    (`share_modelled`). Or the effective sample size is under {_FEWEST_EFFECTIVE} and
    half the cohort. Or θ only hastens starts or stops, and that size is under
    {_ENOUGH_EFFECTIVE} and {_SHARE_EFFECTIVE:.0%} of the cohort. For IPW,
    `weight_cap=None` and models stored before 0.4, this last rule holds for every
    strategy, and one that slows them needs {_ENOUGH_IF_SLOWED} or
    {_SHARE_IF_SLOWED:.0%} of the size with no intervention. A deadline needs half.
    """
    if not (few := weighting.are_extreme & ~weighting.are_unfollowed).any():
        return
    worst = np.flatnonzero(few)[weighting.effective[:-1][few].argmin()]
    size, share = weighting.effective[worst], weighting.share_modelled[few].max()
    which, modelled = weighting.strategies.axis.describe(few), ""
    if share > _MOST_MODELLED:
        modelled = f", and up to {share:.0%} of the estimate rests on the outcome model"
    blame, decided = _blame(weighting, worst)
    remedy = _remedy(weighting, few)
    if decided == DROPOUT:
        remedy = f"choose an earlier horizon, or {remedy}"
    yield Finding(
        f"Few subjects carry the weight for {which}: the effective sample size is as "
        f"low as {size:.0f} of {weighting.cohort.n_counted:,}{modelled}. "
        f"{blame} {remedy.capitalize()}{see}.",
        f"Few subjects carry the weight for {which}, so those estimates and their "
        "intervals are unreliable.",
        {"effective_sample_size": size, "share_modelled": share, "decided": decided},
    )


@check("strategies")
def _mean_weight(weighting: Weighting) -> Found:
    """The mean weight is over {_LARGEST_ERROR_OF_MEAN} from 1, and further than chance
    explains.
    """
    if (far := weighting.miss_the_mean).any():
        worst = max(weighting.mean[:-1][far], key=lambda mean: abs(mean - 1))
        which, model = weighting.strategies.axis.describe(far), "hazard model"
        if far[list(weighting.strategies.choosing)].any():
            model = "hazard or choice model"
        yield Finding(
            f"The mean weight is far from 1 ({worst:.3g}) for {which}. Either a "
            f"{model} is wrong, or the data hold too few subjects like those that "
            f"the intervention would produce. Try another {model}, or "
            f"{_remedy(weighting, far)}.",
            f"The mean weight is far from 1 for {which}: a {model} is wrong, or "
            "the data hold too few such subjects.",
            {"mean_weight": worst},
        )


@check("strategies")
def _coarse_grid(weighting: Weighting) -> Found:
    """In the paper's case, θ is so large that one bin takes most treatments."""
    axis = weighting.strategies.axis
    if (coarse := weighting.crowd_one_bin & ~weighting.are_unchanged).any():
        yield Finding(
            f"For {axis.describe(coarse)}, one bin of the time grid takes most "
            "treatments, which biases the estimate. Pass more bins as time_grid, or "
            "keep theta nearer to 1.",
            shareable=True,
        )


@check("strategies")
def _few_stops(weighting: Weighting) -> Found:
    """A strategy changes stopping, and fewer than {_FEWEST_STOPS} people stop."""
    cohort, members = weighting.cohort, weighting.strategies.given.members
    changes = np.array([STOP in parts_of(member) for member in members])
    if not changes.any():
        return
    stopped = cohort.transitions[STOP].happened & (cohort.weights_or_ones > 0)
    if (n_stopped := stopped.sum()) < _FEWEST_STOPS:
        which = weighting.strategies.axis.describe(changes)
        yield Finding(
            f"Stops are few: {n_stopped} by the horizon ({cohort.show(cohort.horizon)})"
            f", too few to show what {which} would change. Check stop_time, and that "
            "it has the unit of the horizon.",
            shareable=f"Too few people stop to show what {which} would change.",
            numbers={"n_stopped": n_stopped},
        )


def _suggest(fit: Fit, deadline: Within, name: str) -> str:
    """Try the whole window, then longer ones, then those in which most people move."""
    cohort, transition = fit.cohort, fit.cohort.transitions[name]
    shortest = deadline.length or _round(cohort.horizon / 16)
    lengths = [shortest * 2**k for k in range(6)]
    windows = [(deadline.after, span) for span in lengths if span < 2 * cohort.horizon]
    times = transition.duration[transition.happened]
    low, middle, high = np.quantile(times, [0.25, 0.5, 0.75])
    central = _round(low), _round(high - low)
    windows += [(0, _round(high)), (0, _round(middle)), central]
    for after, length in (window for window in windows if window[1] > 0):
        other = replace(deadline, after=after, length=length, catch_up=None)
        with suppress(ValueError):  # the window holds no period
            strategies = fit.read(Strategy(**{name: other}))
            evaluation = replace(fit, verbose=0).evaluate(strategies)
            if not Weighting(fit, evaluation).stand_ins.are_lacking.any():
                return f"The data can support {other!r}."
    return "No other window that was tried has support. Ask about a multiplier."


def _round(time: float) -> float:
    return float(f"{time:.2g}")


def _remedy(weighting: Weighting, marked: Array) -> str:
    strategies = weighting.strategies
    names = dict.fromkeys(name for k, name in strategies.deadlines if marked[k])
    verbs = [name for name in names if name != CHOICE]
    is_multiplier = marked & ~strategies.has_appointments
    advice = ["keep theta nearer to 1"] if is_multiplier.any() else []
    if CHOICE in names:
        advice.append("give a treatment only to people like those who got it")
    if verbs:
        advice.append(f"choose a window in which more people {' or '.join(verbs)}")
    return " and ".join(advice)


def _blame(weighting: Weighting, position: int) -> tuple[str, str | None]:
    """Name the heaviest subject, and any transition that a covariate decides."""
    w, cohort = weighting.weights, weighting.cohort
    row = int((w[:, position] * cohort.weights_or_ones).argmax())
    by_dropout = w[row, -1] ** 2 > w[row, position]
    heaviest = f"The heaviest is {cohort.name(row)}, at {w[row, position]:.3g}"
    if position in weighting.strategies.choosing and not by_dropout:
        return f"{heaviest}.", None  # the choice shares the blame with any transition
    changed = weighting.changed_by(position)
    reached = [own for own in changed if own.is_reached[row]] or changed
    transition = cohort.transitions[DROPOUT] if by_dropout else reached[-1]
    name, rows = transition.name, np.flatnonzero(transition.is_reached)
    what = "drops out" if by_dropout else f"{name}s when"
    cause = deciding_covariate(cohort, weighting.evaluation.hazards[name], rows)
    because = f"; {cause!r} largely decides who {what}" if cause else ""
    return f"{heaviest}{because}.", name if cause else None


def deciding_covariate(cohort: Cohort, hazard: Array, rows: Array) -> str | None:
    """Name the baseline covariate that mostly decides a hazard in some rows, if any."""
    rows = rows[sample_rows(rows, _PROBE_ROWS)]
    # Ranks would not show that all hazards are much alike.
    if len(rows) == 0 or hazard[rows].max() <= 2 * hazard[rows].min():
        return None
    ranks, strongest, name = rankdata(hazard[rows]), _DECIDES, None
    for label, covariate, column in read_covariates(take_rows(cohort.X, rows)):
        for feature in covariate.expand(*column) if covariate else ():
            if np.ptp(order := rankdata(feature)):
                # A rare level can decide everything for those who have it.
                best = np.corrcoef(np.sort(order), np.sort(ranks))[0, 1]
                strength = abs(np.corrcoef(order, ranks)[0, 1]) / best
                if strength > strongest:
                    strongest, name = strength, str(label)
    return name
