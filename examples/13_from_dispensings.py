"""
From dispensings to a per-protocol report
=========================================

A pharmacy records each supply of a statin. Many people quit, and the frail most of all.
How many would die within two years if those who start stayed on it?
"""

# %%
# First we simulate the two tables. A supply lasts 30 days, and refills come a little
# late. The drug halves the risk of death, until the last supply runs out.
import numpy as np
import pandas as pd

from skincr import (
    IncrementalEffectEstimator,
    StartWithin,
    Strategy,
    from_dispensings,
    make_event_target,
)

rng, n = np.random.default_rng(0), 5000
frail = rng.random(n) < 0.3
waits = 30 + rng.geometric(0.25, (n, 24))
first = rng.geometric(np.where(frail, 1 / 100, 1 / 200))
days = first[:, None] + waits.cumsum(axis=1) - waits
is_filled = np.arange(24) < rng.geometric(np.where(frail, 0.08, 0.04))[:, None]
runs_out = days.max(axis=1, where=is_filled, initial=0) + 30
untreated_life = rng.exponential(np.where(frail, 900, 3000))
death = np.ceil(
    untreated_life + (untreated_life - first).clip(0, (runs_out - first) / 2)
)

enrolled = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(365, size=n), "D")
people = pd.DataFrame({"patient": range(n), "frail": frail, "enrolled": enrolled})
people["last_seen"] = enrolled + pd.to_timedelta(np.minimum(death, 800), "D")
people["died"] = death <= 800
who, number = np.nonzero(is_filled & (days < np.minimum(death, 800)[:, None]))
dates = enrolled[who] + pd.to_timedelta(days[who, number], "D")
fills = pd.DataFrame({"patient": who, "date": dates, "days": 30})
fills.head()

# %%
# A course ends once 30 days have passed without a supply, and it ends on that day. To
# date it when the supply ran out would take knowledge of the future.
columns = {"id": "patient", "time": "date", "supply": "days"}
from_dispensings(fills, **columns, gap=30).head()

# %%
# Frailty drives starting, stopping and death, so it is a covariate. The dispensings are
# not: they would foretell the stop.
arms = {
    "half as many stop": Strategy(stop=0.5),
    "stay on": Strategy(stop=0),
    "start within 180 days, and stay on": Strategy(StartWithin(180), stop=0),
}


def fit(gap):
    table = people.join(from_dispensings(fills, **columns, gap=gap), on="patient")
    y = make_event_target(
        table["start"],
        table["last_seen"],
        table["died"],
        baseline=table["enrolled"],
        horizon=pd.Timedelta(days=730),
        stop_time=table["stop"],
        restart_time=table["restart"],
    )
    model = IncrementalEffectEstimator(theta=arms, random_state=0)
    return model.fit(table[["frail"]], y)


model = fit(gap=30)
model.summary()

# %%
# What each strategy does to the share on treatment:
_ = model.share_on_treatment({"usual care": 1} | arms).plot()

# %%
# The gap is part of the question. Days without the drug count as days on it, so a long
# gap dilutes the effect. A short one takes late refills for stops, and so leaves fewer
# people who stay on.
changes = {30: model, 14: fit(gap=14)}
pd.concat(
    {gap: own.effect_curve_.contrast().to_frame() for gap, own in changes.items()},
    names=["gap"],
).round(3)

# %%
# The report words each strategy, and names the gap.
words = {"outcome": "death", "treatment": "statins", "gap": "30 days"}
model.report(labels=words)
