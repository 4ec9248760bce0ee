"""
Quick start
===========

Estimate the mean outcome had treatment started from half to twice as fast, in a
simulated cohort whose true answer is known.
"""

# %%
# ``X`` holds baseline covariates. ``y`` holds each subject's treatment time and
# outcome; for your own data, build it with :func:`~skincr.make_target`.
from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort, true_effect

X, y = make_cohort(2000, design="nonlinear", as_frame=True, random_state=0)
model = IncrementalEffectEstimator(random_state=0).fit(X, y)

# %%
# The band covers the whole curve with 95% confidence. At θ = 1 nothing changes, so
# the estimate is the observed mean.
ax = model.plot()
theta = [0.5, 0.8, 1.25, 2]
ax.plot(theta, true_effect(theta, design="nonlinear"), "kx", label="Truth")
_ = ax.legend(frameon=False)

# %%
# Any interventions can be evaluated without a refit.
curve = model.evaluate(theta)
curve

# %%
# The change from today is known more precisely than the level, because both share
# most of their noise.
curve.contrast().uniform_band()

# %%
# Does the speed of treatment matter at all?
model.effect_curve_.no_effect_test()

# %%
# What share of people would be treated by the horizon?
model.uptake_curve([0.5, 1, 2])

# %%
# Do a few subjects carry the estimate?
model.diagnostics([0.5, 1, 2]).round(2)
