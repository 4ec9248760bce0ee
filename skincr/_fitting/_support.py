"""Whether the data hold people who really started when a deadline makes others start.

The effective sample size cannot tell: those who never start get no large weight.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._cohort._cohort import Cohort
from .._theta._binned_theta import BinnedTheta
from .._theta._deadlines import StartWithin
from .._utils._messages import warn
from .._utils._typing import Array

_FEWEST_STAND_INS = 20  # with fewer, the mean of their outcomes is far from normal
_LARGEST_GAP = 2.0  # between the stand-ins' weight and the number pushed, as a ratio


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
