"""
A marker that changes
=====================

In this simulated cohort, people start treatment because a marker got worse. Treatment
improves the marker, and so lowers the risk of the event.
"""

# %%
# ``X`` has the marker at baseline, and the history has each later change.
import numpy as np
import pandas as pd

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_follow_up, true_effect

X, y, history = make_follow_up(5000, design="marker", random_state=0)
model = IncrementalEffectEstimator(random_state=0).fit(X, y, history=history)
history

# %%
# Without the history, those who start soonest look like the others, though they had
# just got worse. Much of the benefit is then hidden. With it, this sample happens to
# overshoot; the :doc:`benchmarks <../benchmarks>` average over many.
baseline_only = IncrementalEffectEstimator(random_state=0)
baseline_only.fit(X, pd.DataFrame(y).drop(columns="id"))

ax = model.effect_curve_.contrast().plot(label="With the history", band=False)
baseline_only.effect_curve_.contrast().plot(ax, label="Baseline only", band=False)
theta = [0.5, 0.7, 1.4, 2]
truth = true_effect(theta, design="marker") - true_effect(1, design="marker")
ax.plot(theta, truth, "kx", label="Truth")
_ = ax.legend(frameon=False)

# %%
# A policy sees the marker's current value.
policies = {
    "Three times as fast for all": 3,
    "Only while the marker is 2": lambda t, X: np.where(X["marker"] == 2, 3, 1),
}
_ = model.evaluate(policies).contrast().plot()

# %%
# The targeted policy changes the start of far fewer people.
model.sensitivity(policies).moved
