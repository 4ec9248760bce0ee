"""Whether people like those whom a strategy pushes really did as it says."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from .._columns.covariates import read_covariates
from .._columns.tables import sample_rows
from .._findings import Finding, Found, check
from .._formulas.runs import ratio
from .._intervals.interventions import Deadline
from .._intervals.strategies import Strategies
from .._model.cohort import Cohort
from .._model.past import Past
from .._model.transitions import CHOICE, KINDS, START
from .._nuisances.propensity import table_at_starts
from .._strategies.choosing import Choosing
from .._strategies.deadlines import Within
from .._utils.typing import Array, Table
from .design import beyond_range, too_many_beyond

_FEWEST_STAND_INS = 20  # with fewer, the mean of their outcomes is far from normal
_LARGEST_MISMATCH = 2.0  # the ratio of the stand-ins' weight to the number pushed
_SHARE_UNMATCHED, _BY_CHANCE = 0.05, 4.0  # of the starters, and in standard errors
_HARDLY_ANYONE = 0.5
_PROBE_ROWS = 20_000
_SEPARATES, _DECISIVE = 0.2, 4.0  # twice the area under the ROC curve less 1, and its z


class Gap(NamedTuple):
    """A `treatment` that is given, and any `covariate` that separates it from the rest.

    If `n_beyond` is above 0, so many are to get it `where` nobody did.
    """

    treatment: str
    covariate: str = ""
    n_beyond: int = 0
    where: str = ""


class StandIns(NamedTuple):
    """For each deadline or choice that pushes people: how many, and who stands in.

    The effective sample size cannot tell this: those who never move on get no large
    weight. A choice also has its entry in `gaps`, and a shortfall of weight that is
    `allowed`.
    """

    n_pushed: Array
    weight: Array
    number: Array
    allowed: Array
    gaps: dict[int, Gap]

    @classmethod
    def of(
        cls, cohort: Cohort, strategies: Strategies, each: Array, cap: float
    ) -> "StandIns":
        """Add up `each` subject's share in the pushed, and weight as a stand-in."""
        gaps = {
            k: _find_gap(cohort, strategies.choosing[position], each[:, k, 0] > 0)
            for k, (position, name) in enumerate(strategies.deadlines)
            if name == CHOICE
        }
        is_choice = np.isin(np.arange(each.shape[1]), list(gaps))
        sampling = cohort.weights_or_ones
        people = sampling * cohort.n_counted / sampling.sum()
        # Where a drug comes in, one who got it just then may have any weight at all.
        capped = np.minimum(each, np.where(is_choice, cap, np.inf)[:, None])
        pushed, weight = (capped * people[:, None, None]).T
        number = ratio(weight.sum(axis=1) ** 2, (weight**2).sum(axis=1))
        by_chance = _BY_CHANCE * np.linalg.norm(weight - pushed, axis=1)
        allowed = np.maximum(_SHARE_UNMATCHED * people @ cohort.treated, by_chance)
        allowed[~is_choice] = np.inf
        return cls(pushed.sum(axis=1), weight.sum(axis=1), number, allowed, gaps)

    @property
    def are_lacking(self) -> Array:
        """Marks too few stand-ins, or ones too unlike the pushed."""
        # A deadline that pushes only a handful needs no more stand-ins than that.
        few = self.number < np.minimum(_FEWEST_STAND_INS, self.n_pushed / 2)
        mismatch = np.abs(np.log((self.weight + 2) / (self.n_pushed + 2)))
        lacking = (self.number == 0) | few | (mismatch > np.log(_LARGEST_MISMATCH))
        lacking[[k for k, gap in self.gaps.items() if gap.n_beyond]] = True
        # A rule may well apply to nobody in one group.
        lacking[[k for k in self.gaps if self.n_pushed[k] < _HARDLY_ANYONE]] = False
        return lacking | (self.n_pushed - self.weight > self.allowed)


@check("strategies")
def few_stand_ins(
    strategies: Strategies,
    counts: StandIns,
    n_counted: int,
    suggest: Callable[[Within, str], str],
) -> Found:
    """A deadline pushes nobody, or [too few really started then](deadlines.md), or
    stopped: under {_FEWEST_STAND_INS} and under half of those pushed, or with a weight
    that is off by a factor of {_LARGEST_MISMATCH:g}.
    """
    for k in np.flatnonzero(counts.are_lacking):
        position, verb = strategies.deadlines[k]
        if verb == CHOICE:  # which has a check of its own
            continue
        name = strategies.axis.describe([position])
        n_stand_ins = counts.number[k]
        pushed = min(counts.n_pushed[k], n_counted)
        did, who = KINDS[verb].done, "waiting" if verb == START else "on treatment"
        if pushed == 0:
            yield Finding(
                f"The deadline for {name} makes nobody {verb}: its window never opens "
                f"for those who are {who}, or it closes too late. Check the units of "
                "its times, and any condition.",
                shareable=True,
            )
            continue
        if n_stand_ins == 0:
            problem = f"nobody really {did} then, so no one stands in for them"
        elif n_stand_ins < 1.5:
            problem = f"one person who really {did} then stands in for them all"
        elif n_stand_ins < _FEWEST_STAND_INS:
            problem = f"only {n_stand_ins:.0f} who really {did} then stand in for them"
        else:
            problem = (
                f"those who really {did} then stand in for {counts.weight[k]:,.0f}"
            )
        deadline = strategies.members[position][verb]
        assert isinstance(deadline, Deadline)
        advice = suggest(deadline.rule, verb)
        yield Finding(
            f"The data cannot support the deadline for {name}. It makes about "
            f"{pushed:,.0f} people {verb}, and {problem}. The estimate rests on the "
            f"outcome model, and its interval may not hold. {advice}",
            shareable=f"Too few people really {did} when the deadline for {name} "
            f"makes others {verb}, so its estimate and interval are unreliable.",
            numbers={"n_pushed": pushed, "n_stand_ins": n_stand_ins},
        )


@check("strategies")
def no_overlap(strategies: Strategies, counts: StandIns) -> Found:
    """A strategy rules out a treatment, and [nobody like some starters](choice.md) got
    what it leaves them. Over 2% of starters lie beyond all who did in one covariate, or
    over {_SHARE_UNMATCHED:.0%} have no stand-in. Or the stand-ins fail the rule of
    `few_stand_ins`, or the strategy is a function that changes nobody's treatment.
    """
    for k, gap in counts.gaps.items():
        position = strategies.deadlines[k][0]
        name = strategies.axis.describe([position])
        n_pushed, n_stand_ins = counts.n_pushed[k], counts.number[k]
        # A Family may well pass through no change at one of its values.
        is_rule = not strategies.choosing[position].is_constant
        if n_pushed == 0 and is_rule and not strategies.given.is_family:
            yield Finding(
                f"The choice for {name} changes nobody's treatment. Check the units of "
                "its function: it sees X as the estimator does, after any scaling in a "
                "pipeline.",
                shareable=True,
            )
        if not counts.are_lacking[k]:
            continue
        decides = gap.covariate and f" {gap.covariate!r} separates the treatments."
        problem = (
            f"It gives {gap.treatment} to about {n_pushed:,.0f} more people, and in "
            f"effect {n_stand_ins:.0f} who really got it stand in for "
            f"{counts.weight[k]:,.0f} of them.{decides}"
        )
        if gap.n_beyond:
            problem = (
                f"{gap.where}, {gap.n_beyond:,} start and nobody gets {gap.treatment}, "
                f"as when a drug came on the market later.{decides}"
            )
        yield Finding(
            f"The data cannot support the choice for {name}. {problem} The estimate "
            "rests on the outcome model, and its interval may not hold. Keep only "
            "those who could have had either treatment, return None for the others "
            "from a function, or multiply the odds instead, as in choose={label: 3}.",
            shareable=f"Too few people like those who start really got the treatment "
            f"that {name} gives them, so its estimate and interval are unreliable."
            f"{decides}",
            numbers={"n_pushed": n_pushed, "n_stand_ins": n_stand_ins},
        )


def _find_gap(cohort: Cohort, choosing: Choosing, is_pushed: Array) -> Gap:
    """Look at each set of treatments that a strategy leaves to some who are pushed.

    This takes no model, since one may smooth a gap away.
    """
    starts, choices = cohort.starts(), cohort.choices
    assert choices is not None
    counted = np.flatnonzero(cohort.weights_or_ones[starts.subject])
    starts = starts.take(counted[sample_rows(counted, _PROBE_ROWS)])
    is_pushed, chosen = is_pushed[starts.subject], choices.codes[starts.subject]
    if not is_pushed.any():
        return Gap("")
    allowed = choosing.multipliers(cohort, starts) > 0
    X, found = table_at_starts(cohort, starts, Past.none(cohort.X)), []
    for own in np.unique(allowed[:, is_pushed], axis=1).T:
        treatment = " or ".join(repr(choices.labels[k]) for k in np.flatnonzero(own))
        got, is_meant = own[chosen], is_pushed & (own == allowed.T).all(axis=1)
        cases = beyond_range(X, got) if got.any() else ()
        sizes = ((int(is_meant[out].sum()), name, where) for out, name, where in cases)
        count, name, where = max(sizes, default=(0, "", ""))
        if count and count > too_many_beyond(len(got), (~got).sum() / got.sum()):
            n_beyond = round(count * len(counted) / len(got))
            return Gap(treatment, name, n_beyond, where)
        found.append((got[is_meant].mean(), treatment, got))
    _, treatment, got = min(found, key=lambda entry: entry[0])
    return Gap(treatment, _separating_covariate(X, got))


def _separating_covariate(X: Table, got: Array) -> str:
    """Name the covariate whose ranks best tell those who `got` a treatment, if any."""
    n, n_got = len(got), got.sum()
    if n_got in (0, n):
        return ""
    by_chance = np.sqrt(n / (3 * n_got * (n - n_got)))
    strongest, name = max(_SEPARATES, _DECISIVE * by_chance), ""
    for label, covariate, column in read_covariates(X):
        for ranks in map(rankdata, covariate.expand(*column) if covariate else ()):
            strength = 2 * abs(ranks[got].mean() - ranks[~got].mean()) / n
            if strength > strongest:
                strongest, name = strength, str(label)
    return name
