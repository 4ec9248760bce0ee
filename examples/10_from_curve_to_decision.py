"""
From a curve to a decision
==========================

A health service wants 80% of its waiting list operated on within two years. What would
that take, who would gain, and how sure can it be? The register is simulated.
"""

# %%
import numpy as np
import pandas as pd

from skincr import IncrementalEffectEstimator, make_event_target
from skincr.datasets import make_register

df = make_register(6000, random_state=0)
times, horizon = (df["operated"], df["last_seen"]), pd.Timedelta(days=730)
y = make_event_target(*times, df["died"], baseline=df["listed"], horizon=horizon)
X = df[["age", "sex", "smoker", "region", "bmi"]]
model = IncrementalEffectEstimator(random_state=0).fit(X, y)
model.summary()

# %%
# What would the target take, and what would it give?
# ---------------------------------------------------
print(f"Surgery must come {model.theta_for_uptake(0.8):.2f} times as fast.")
model.at_uptake([0.7, 0.75, 0.8]).contrast()

# %%
# For whom does it matter?
# ------------------------
by_age = model.subgroup_curves(lambda X: np.where(X["age"] > 70, "over 70", "up to 70"))
_ = by_age.contrast().plot()

# %%
by_age.contrast().homogeneity_test()

# %%
# If there is capacity for only some, compare policies by their gain per person moved,
# which is ``gamma`` in this table.
policies = {"Everyone": 1.7, "Over 70": lambda t, X: np.where(X["age"] > 70, 1.7, 1)}
model.sensitivity(policies)

# %%
# What if a confounder was missed?
# --------------------------------
# Suppose that those whose surgery is moved differ from similar people by up to 2 points
# of risk, for reasons that the register does not hold. The benefit remains.
_ = model.sensitivity().plot(gamma=0.02)
