"""
Which drug?
===========

A kidney clinic has two drugs. About as many die on either, but doctors keep B for those
who are worse. Which is better?
"""

# %%
# The three tables are simulated. In truth B works better, and people quit it sooner.
import numpy as np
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

people, labs, fills = make_dispensings(6000, random_state=0)
courses = from_dispensings(fills, id="patient", time="date", supply="days", drug="drug")
df = people.join(courses, on="patient")
(df["died"] == "yes").groupby(df["drug"]).mean().round(3)

# %%
# The target has each person's first drug as its ``choice``. One fit then answers which
# drug, for whom, how soon and for how long.
y = make_event_target(
    df["start"],
    df["last_seen"],
    df["died"],
    baseline=df["enrolled"],
    horizon=pd.Timedelta(days=730),
    ids=df["patient"],
    stop_time=df["stop"],
    restart_time=df["restart"],
    choice=df["drug"],
)
labs = labs.merge(df[["patient", "enrolled"]])
history = History(labs, id="patient", time="date", baseline="enrolled")


def b_if_low(t, X):
    return np.where(X["egfr"] < 60, "B", None)


arms = {
    "A": Strategy(choose="A"),
    "B": Strategy(choose="B"),
    "three times the odds of B": Strategy(choose={"B": 3}),
    "B if the eGFR is under 60": Strategy(choose=b_if_low),
    "A soon, and stay on": Strategy(StartWithin(180), choose="A", stop=0),
    "B soon, and stay on": Strategy(StartWithin(180), choose="B", stop=0),
}
model = IncrementalEffectEstimator(theta=arms, random_state=0)
model.fit(df[["age", "sex"]], y, history=history)
_ = model.effect_curve_.contrast().plot()

# %%
# Those who start B have a lower eGFR at that moment. The model of the choice removes
# the difference.
_ = model.plot_balance(at="choice")

# %%
# How many would start B under each strategy:
model.uptake_curve(choice="B")

# %%
# The report sets the strategies that differ only in the drug against each other.
model.report(labels={"outcome": "death", "treatment": "a drug", "gap": "30 days"})
