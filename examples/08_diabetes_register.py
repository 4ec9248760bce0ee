"""
Insulin in the Danish diabetes register
=======================================

A sample of 10,000 patients, from the R package ``Epi``. A third are censored within
five years, because the register closes in 2010.

This shows the mechanics. The register does not record how severe the disease is, and
that drives both insulin and death, so the curve is no causal effect.
"""

# %%
import pandas as pd

from skincr import IncrementalEffectEstimator, make_event_target
from skincr.datasets import fetch_diabetes_register

df = fetch_diabetes_register()
times, horizon = (df["insulin"], df["last_seen"]), pd.Timedelta(days=5 * 365.25)
y = make_event_target(*times, df["died"], baseline=df["diagnosed"], horizon=horizon)
model = IncrementalEffectEstimator(random_state=0).fit(df[["age", "sex"]], y)
_ = model.risk_curves().contrast().plot()

# %%
model.summary()

# %%
# Faster insulin seems to raise the risk. How much hidden confounding would explain
# that? Only this difference in five-year risk, between people who start insulin and
# others of their age and sex:
model.sensitivity([2]).to_frame().round(3)

# %%
# The year of diagnosis may seem a natural covariate, but leave it out. Nobody diagnosed
# after 2004 can be followed for five years, so nobody like them can stand in for them,
# and skincr would warn. To adjust for it, keep only those diagnosed before 2005.
