"""Coverage of a matched gap and of its multipliers, at n = 2,000.

Two equal groups differ only in their rates of starting, which cross: 0.8 in town, and
0.25 + 0.45 t in the country, both times exp(0.5 x). The country is matched to the town
at two times. The outcome is the wait plus x and noise, or else death, with dropout.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.optimize import fsolve

from skincr import IncrementalEffectEstimator, make_event_target, make_target
from skincr._answers.groups import match

from . import cells, study

N, TIMES = 2000, np.array([0.8, 2])
RATES = {"town": (0.8, 0), "country": (0.25, 0.45)}  # at time 0, and their rise


def death_rate(x, treated):
    return 0.4 * np.exp(0.6 * x) * 0.3**treated


def draw(followed: bool, seed: int, n: int = N):
    rng = np.random.default_rng([seed, 23])
    x, home = rng.uniform(-1, 1, n), rng.choice(list(RATES), n)
    first, rise = np.array([RATES[name] for name in home]).T
    hazard = rng.exponential(np.exp(-0.5 * x))
    wait = 2 * hazard / (first + np.sqrt(first**2 + 2 * rise * hazard))
    X = pd.DataFrame({"x": x, "home": home})
    if not followed:
        outcome = rng.normal(np.minimum(wait, 2) + x, 0.3)
        return X, make_target(wait, outcome, horizon=2)

    def first_time(before, after):
        time = rng.exponential(1 / before)
        return np.where(time < wait, time, wait + rng.exponential(1 / after))

    death = first_time(death_rate(x, 0), death_rate(x, 1))
    end = np.minimum(death, first_time(0.15 * np.exp(0.4 * x), 0.1 * np.exp(0.4 * x)))
    start = np.where(wait < end, wait, np.nan)
    return X, make_event_target(start, end, end == death, horizon=2)


def exact(followed: bool, home: str, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """Give the mean outcome and the uptakes, by quadrature over x and time."""
    x, weights = np.polynomial.legendre.leggauss(12)
    step = 1e-3
    t = np.arange(step / 2, 2, step)[:, None]
    first, rise = RATES[home]
    start = theta[np.searchsorted(TIMES, t)] * (first + rise * t) * np.exp(0.5 * x)
    dying = death_rate(x, 0) * followed
    hazard = (start + dying) * step
    waiting = np.exp(hazard / 2 - hazard.cumsum(axis=0)) * step * weights / 2
    uptakes = np.array([(waiting * start * (t < time)).sum() for time in TIMES])
    later = -np.expm1(-death_rate(x, 1) * (2 - t))
    return (waiting * (dying + start * later) if followed else waiting).sum(), uptakes


@cache
def truth(followed: bool) -> dict[str, np.ndarray]:
    """Give the multipliers, and the country's mean and the gap, before and after."""
    ones = np.ones(len(TIMES))
    town, wanted = exact(followed, "town", ones)
    theta = fsolve(lambda v: exact(followed, "country", v)[1] - wanted, ones)
    means = np.array([exact(followed, "country", v)[0] for v in (ones, theta)])
    return {"theta": theta, "means": means, "gaps": means - town}


def one_sample(followed: bool, seed: int) -> study.Record:
    true = truth(followed)
    with study.reliability_warnings() as caught:
        model = IncrementalEffectEstimator(theta=1, random_state=seed)
        model.fit(*draw(followed, seed))
        # One solution serves both match_uptake and theta_to_match.
        matching = match(model._fitted(), "home", "town", TIMES).value
    curves = matching.curves()
    gap, change = curves.difference("country", "town"), curves.contrast()["country"]
    theta = matching.multipliers().loc["country"]

    ((k, solution),) = matching.solutions.items()
    own = solution.outcome - matching.outcome.phi[matching.groups.rows[k]]
    margin = 1.96 * own.std() / np.sqrt(len(own))
    true_change = true["means"] - true["means"][0]
    return {
        "The gap, before and after": study.covers(gap.to_frame(), true["gaps"]),
        "The two θ": study.covers(theta, true["theta"]),
        "The change": study.covers(change.to_frame(), true_change)[1],
        "Were θ taken as known": abs(change.estimate[1] - true_change[1]) < margin,
        "Fits that warn": bool(caught),
    }


def coverage(run: study.Run) -> study.Rows:
    rows = []
    for name, followed in {"No follow-up": False, "Deaths and dropout": True}.items():
        found = run.simulate(f"matching {name}", partial(one_sample, followed), 400)
        rows.append(
            {"Cohort": name, "Samples": len(found["Fits that warn"])}
            | {label: cells.percents(happened) for label, happened in found.items()}
        )
    return rows
