"""
From dispensings to a per-protocol report
=========================================

A pharmacy records each supply of a kidney drug. Many people quit, and the ill most of
all. How many would die within two years if those who start stayed on it?
"""

# %%
# The records are simulated. A supply lasts 30 days, and refills often come a little
# late. Treatment lowers the risk of death only while a supply lasts.
import pandas as pd

from skincr import (
    History,
    IncrementalEffectEstimator,
    StartWithin,
    Strategy,
    from_dispensings,
    make_event_target,
)
from skincr.datasets import make_dispensings

people, labs, fills = make_dispensings(3000, random_state=0)
fills.head()

# %%
# A course ends once 30 days have passed without a supply, and it ends on that day. To
# date it when the supply ran out would take knowledge of the future.
columns = {"id": "patient", "time": "date", "supply": "days"}
from_dispensings(fills, **columns, gap=30).head()

# %%
# Kidney function drives starting, stopping and death, so the lab results are the
# history. The dispensings are not: they would foretell the stop.
labs = labs.merge(people[["patient", "enrolled"]])
history = History(labs, id="patient", time="date", baseline="enrolled")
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
        ids=table["patient"],
        stop_time=table["stop"],
        restart_time=table["restart"],
    )
    model = IncrementalEffectEstimator(theta=arms, random_state=0)
    return model.fit(table[["age", "sex"]], y, history=history)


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
words = {"outcome": "death", "treatment": "the drug", "gap": "30 days"}
model.report(labels=words)
