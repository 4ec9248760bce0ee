"""Whether `event_rate` gives the hazard ratio, and how often its intervals cover."""

from functools import partial

import numpy as np
from scipy.special import expit, ndtr

from skincr import IncrementalEffectEstimator, Strategy, make_event_target

from . import cells, study

HAZARD_RATIO = 0.6
DRUGS = {"A": Strategy(choose="A"), "B": Strategy(choose="B")}
THETA = np.array([0.5, 2])


def new_users(n, seed, hazard=0.4):
    """Draw a cohort whose hazard would be constant if all got A, or all got B.

    The frail die first, get B, and drop out. Give X, y and both true rates.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    gets_b = rng.random(n) < expit(X[:, 0])
    rank = ndtr(0.6 * X[:, 0] + 0.8 * rng.normal(size=n))  # uniform in the cohort
    rates = hazard * np.array([1, HAZARD_RATIO])
    death = -np.log(rank) / rates[1 * gets_b]
    end = np.minimum(death, rng.exponential(5 * np.exp(-0.4 * X[:, 0])))
    choice = np.where(gets_b, "B", "A")
    return X, make_event_target(0, end, death == end, horizon=1, choice=choice), rates


def waiting(n, seed):
    """Draw a cohort in which a start multiplies the hazard, beside a competing one.

    Give X, y and the true rates at THETA.
    """
    rng = np.random.default_rng(seed)
    frail = rng.integers(2, size=n)
    starting, dying, other = np.array([0.5, 2]), np.array([0.2, 0.7]), 0.1
    wait, death = rng.exponential(1 / np.array([starting, dying])[:, frail])
    death = np.where(death < wait, death, wait + (death - wait) / HAZARD_RATIO)
    competing, lost = rng.exponential(1 / other, n), rng.exponential(5, n)
    end = np.minimum.reduce([death, competing, lost])
    start = np.where(wait < end, wait, np.nan)
    y = make_event_target(
        start, end, death == end, competing=competing == end, horizon=1
    )

    def time_within(rate):
        return -np.expm1(-rate) / rate

    a = np.outer(THETA, starting)
    before, after = a + dying + other, HAZARD_RATIO * dying + other
    untreated = time_within(before)
    treated = a * (time_within(after) - untreated) / (before - after)
    risk = (dying * (untreated + HAZARD_RATIO * treated)).mean(axis=1)
    X = np.column_stack([frail, rng.normal(size=n)])
    return X, y, risk / (untreated + treated).mean(axis=1)


STUDIES = {
    "Constant hazards": (new_users, DRUGS),
    "A tenth of those": (partial(new_users, hazard=0.04), DRUGS),
    "A start multiplies the hazard by 0.6": (waiting, THETA),
}


def one_sample(name, seed):
    draw, theta = STUDIES[name]
    X, y, rates = draw(2000, seed)
    with study.reliability_warnings():
        model = IncrementalEffectEstimator(theta=theta, random_state=seed).fit(X, y)
        curve = model.event_rate()
    ratio = curve.contrast(curve.theta[0], scale="ratio").to_frame()[1:]
    return {
        "events": np.nansum(y["outcome"]),
        "true ratio": rates[1] / rates[0],
        "log ratio over the truth": np.log(ratio["estimate"] * rates[0] / rates[1]),
        "interval of the ratio": study.covers(ratio, rates[1] / rates[0]),
        "intervals of the rates": study.covers(curve.to_frame(), rates),
        "band of the rates": study.covers(curve.uniform_band().to_frame(), rates).all(),
    }


def hazard_ratios(run: study.Run) -> study.Rows:
    rows = []
    for name in STUDIES:
        found = run.simulate(f"rates {name}", partial(one_sample, name), 400)
        rows.append(
            {
                "Cohort": name,
                "Samples": len(found["events"]),
                "Events": round(found["events"].mean()),
                "True ratio": cells.number(found["true ratio"][0], 3),
                "Bias of its logarithm": cells.mean(
                    found["log ratio over the truth"], 3
                ),
                "Its interval": cells.percents(found["interval of the ratio"]),
                "The rates' intervals": cells.percents(found["intervals of the rates"]),
                "Their band": cells.percents(found["band of the rates"]),
            }
        )
    return rows
