"""
From a CSV file to a band
=========================

:download:`screening.csv <../../examples/screening.csv>` is a simulated register of
800 people invited to screening, with dates, yes/no flags, regions and blanks. How many
would be admitted to hospital within a year if people came sooner?
"""

# %%
import pandas as pd

from skincr import IncrementalEffectEstimator, make_target

df = pd.read_csv("screening.csv", parse_dates=["invited", "screened"])
df.head()

# %%
# The wait is a duration, so the horizon is one too. A blank date means that the person
# was never screened. The default learners take text and blanks as they are.
wait = df["screened"] - df["invited"]
year = pd.Timedelta(days=365)
y = make_target(wait, df["admitted"], treated=wait.notna(), horizon=year)
X = df[["age", "smoker", "region", "bmi"]]
model = IncrementalEffectEstimator(theta=[0.5, 0.75, 1, 1.5, 2], random_state=0)
model.fit(X, y).uniform_band()

# %%
# The same, as risk ratios against what was observed.
_ = model.effect_curve_.contrast(scale="ratio").plot()
