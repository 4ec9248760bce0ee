"""
Heart transplants, and two analyses that mislead
================================================

The Stanford waiting list of Crowley and Hu (1977): 103 people, of whom 69 got a heart
within a year. Would fewer have died if hearts had come sooner?
"""

# %%
import pandas as pd

from skincr import IncrementalEffectEstimator, make_event_target, make_target
from skincr.datasets import fetch_heart_transplant

df = fetch_heart_transplant()
year, X = pd.Timedelta(days=365), df[["age", "surgery"]]
times = df["transplanted"], df["last_seen"]
y = make_event_target(*times, df["died"], baseline=df["listed"], horizon=year)
model = IncrementalEffectEstimator(n_repeats=5, random_state=0).fit(X, y)
_ = model.plot()

# %%
model.summary()

# %%
# Comparing the transplanted with the rest
# ----------------------------------------
# Far fewer of the transplanted die. But only the living can get a heart: whoever died
# early was left among the rest. That is *immortal-time bias*.
died = df["died"] & (df["last_seen"] - df["listed"] <= year)
died.groupby(df["transplanted"].notna()).mean().round(2)

# %%
# Treating death as an outcome at one year
# ----------------------------------------
# This makes the same mistake. It counts those who died waiting as having waited the
# whole year, so it credits faster transplants with saving people who were already dead.
# It also takes those who were lost to follow-up for survivors.
wrong = make_target(df["transplanted"], died, baseline=df["listed"], horizon=year)
naive = IncrementalEffectEstimator(n_repeats=5, random_state=0).fit(X, wrong)

ax = model.effect_curve_.contrast().plot(label="Death ends the wait", band=False)
naive.effect_curve_.contrast().plot(ax, label="The dead keep waiting", band=False)
_ = ax.set_ylabel("Change in the one-year risk of death\n(percentage points)")
