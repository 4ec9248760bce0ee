"""An unbiased estimate of the changes, from a health record's true hazards.

On the same sample it has nearly the estimator's own error. The difference of the two
therefore shows a bias far more precisely than the distance from the truth does.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from skincr.datasets._clinic_designs import N_DAYS, YEAR, ClinicDesign, simulate_clinic


class Step(NamedTuple):
    """The next part of some subjects' follow-up."""

    subjects: np.ndarray
    # A guess at the outcome as the step begins. A poor one adds noise, but no bias.
    guess: np.ndarray
    waited: Any  # the hazard of starting that passed without a start
    started: Any  # the hazard of the moment at which they started, or 0
    staying: Any  # 0 after dropout, and otherwise one over the chance of staying


def changes(steps: Iterable[Step], y: np.ndarray, thetas: list[float]) -> np.ndarray:
    """Weight each revision of the guess by the likelihood ratio so far."""
    theta = np.array([*thetas, 1])[:, None]
    weights, guess, total = np.ones((len(theta), len(y))), np.zeros(len(y)), 0
    for rows, new, waited, started, staying in steps:
        total += weights[:, rows] @ (new - guess[rows])
        guess[rows] = new
        ratio = np.expm1(-theta * started) / np.expm1(-np.maximum(started, 1e-300))
        ratio = np.where(started > 0, ratio, 1)
        weights[:, rows] *= np.exp((1 - theta) * waited) * ratio * staying
    total += weights @ (np.nan_to_num(y["outcome"]) - guess)
    return (total[:-1] - total[-1]) / len(y)


def by_visit(who: np.ndarray, *parts: tuple) -> Iterator[Step]:
    """Give steps from columns with a row per visit, sorted by subject and time."""
    number = np.arange(len(who)) - np.searchsorted(who, who)
    for k in range(number.max() + 1):
        rows = np.flatnonzero(number == k)
        for part in parts:
            yield Step(who[rows], *(np.broadcast_to(c, len(who))[rows] for c in part))


def on_clinic(law: ClinicDesign, n: int, rng: np.random.Generator, thetas: list[float]):
    """Split the days from each visit to the next into those untreated and treated."""
    X, y, visits = simulate_clinic(law, n, rng)
    who, day, M = (visits[name].to_numpy() for name in ("id", "time", "lab"))
    P, is_last = np.where(day == 0, M, np.roll(M, 1)), np.roll(day, -1) == 0
    x0, start = X["x0"].to_numpy()[who], np.where(y["treated"], y["time"], np.inf)[who]
    stayed_until = np.where(is_last, np.floor(y["end_time"])[who], np.roll(day, -1))
    until = np.minimum(stayed_until + is_last, N_DAYS)
    switch = start.clip(day, until)

    daily = np.pad(law.by_gap, (0, N_DAYS), mode="edge")
    delay, urgency = (switch - day).astype(int), law.urgency(x0, M, P)
    waited = urgency * np.append(0, daily.cumsum())[delay]
    started = urgency * daily[delay] * (start == switch) * (start < until)
    if law.is_lost_at_visits:  # one chance, after any start on the visit's day
        chances = (day > 0) * (start > day), (day > 0) * (start <= day)
    else:
        untreated = np.minimum(switch, stayed_until) - day
        chances = untreated, stayed_until - day - untreated
    staying = [(1 - law.dropout(M, A)) ** -(chances[A] * 1.0) for A in (0, 1)]
    staying[1] *= ~(is_last & np.isnan(y["outcome"])[who])
    staying[0] *= (staying[1] > 0) | (start < until)

    def guess(t: np.ndarray, benefit: Any) -> np.ndarray:
        left = N_DAYS - t
        memory = 1 / (1 + left / YEAR)  # of the last measurement
        daily = memory * law.event(x0, M, 0) + (1 - memory) * law.event(x0, 1.2, 0)
        return -np.expm1(-daily * benefit * left)

    hoped = law.benefit ** np.where(start < day, 1, 0.3)
    later = np.where(start < until, guess(switch, law.benefit), guess(day, hoped))
    parts = (guess(day, hoped), waited, started, staying[0]), (later, 0, 0, staying[1])
    return changes(by_visit(who, *parts), y, thetas)
