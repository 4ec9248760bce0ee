"""
Targeted and delayed policies
=============================

θ may depend on time and on the covariates. Here the horizon is 2, and the outcome
falls the longer people wait, above all where ``x0`` is high.
"""

# %%
# A policy is a function of ``t`` and ``X`` that works row by row. Named policies give
# a forest plot.
import numpy as np

from skincr import Family, IncrementalEffectEstimator
from skincr.datasets import make_cohort

X, y = make_cohort(4000, design="crossing", as_frame=True, random_state=0)
policies = {
    "Double for everyone": 2,
    "Double where x0 > 0": lambda t, X: np.where(X["x0"] > 0, 2, 1),
    "Double where x0 ≤ 0": lambda t, X: np.where(X["x0"] <= 0, 2, 1),
    "Double from time 0.5": lambda t, X: np.where(t < 0.5, 1, 2),
    "Pause until time 0.25": lambda t, X: np.where(t < 0.25, 0, 1),
}
model = IncrementalEffectEstimator(theta=policies, random_state=0).fit(X, y)
_ = model.effect_curve_.contrast().plot()

# %%
# Compare the policies with one of them.
model.effect_curve_.contrast("Double for everyone")

# %%
# What does a late start cost? A :class:`~skincr.Family` turns one parameter into a
# curve, and two curves can share axes.
starts = np.linspace(0, 1.5, 16)
ax = None
for factor in (2, 3):
    campaign = Family(
        lambda t, X, start, factor=factor: np.where(t < start, 1, factor),
        starts,
        name="Start of the campaign",
    )
    ax = model.evaluate(campaign).contrast().plot(ax, label=f"{factor} times as fast")
