"""
A heart within 30, 60 or 90 days
================================

On the Stanford waiting list of Crowley and Hu (1977), people waited weeks or months for
a heart, and many died waiting. What if everyone had got one by a deadline?

With 103 people and two covariates, this shows how to ask. It cannot settle the
question, and it takes for granted that there would be hearts enough.
"""

# %%
import warnings

import pandas as pd

from skincr import Family, IncrementalEffectEstimator, StartWithin, make_event_target
from skincr.datasets import fetch_heart_transplant

df = fetch_heart_transplant()
times, year = (df["transplanted"], df["last_seen"]), pd.Timedelta(days=365)
y = make_event_target(*times, df["died"], baseline=df["listed"], horizon=year)
arms = {
    "Usual care": 1,
    "Within 90 days": StartWithin(90),
    "Within 30 days": StartWithin(30),
}
model = IncrementalEffectEstimator(theta=arms, n_repeats=5, random_state=0)
_ = model.fit(df[["age", "surgery"]], y)

# %%
# What do the deadlines change?
# -----------------------------
# Uptake stays under 100%, because some die before their turn comes. Their deaths count
# against the strategy, as they would in a trial.
_ = model.uptake_over_time().plot(ylabel="Share who have a new heart")

# %%
# Can the data support them?
# --------------------------
# The shorter the window, the more people it pushes, and the fewer real transplants
# stand in for theirs.
model.diagnostics()[["effective_sample_size", "share_pushed", "n_stand_ins"]].round(2)

# %%
# A week asks too much of these data, and skincr says so.
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model.evaluate(StartWithin(7))
for warning in caught:
    print(str(warning.message).replace(". ", ".\n"))

# %%
# Would fewer have died?
# ----------------------
# Every interval includes no change, and also a benefit that would matter.
windows = Family.of(StartWithin, [30, 45, 60, 75, 90, 105, 120], name="days")
change = model.evaluate(windows).contrast()
_ = change.plot(
    xlabel="Deadline, in days since listing",
    ylabel="Change in the one-year risk of death\n(percentage points)",
)
