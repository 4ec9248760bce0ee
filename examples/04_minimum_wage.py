"""
Minimum wages, with clusters
============================

How would teen employment have changed from 2003 to 2007, had states raised their
minimum wages sooner or later? The data are 500 US counties, from Callaway and
Sant'Anna (2021).

This shows the mechanics. A causal reading would need county population to be the only
thing that drove both a state's timing and its employment, which is unlikely.
"""

# %%
# States decide, so their counties are not independent: the states go into ``y`` as
# clusters. Times are whole years, and 131 counties are treated at the horizon itself,
# which ``treated`` tells from the untreated.
from skincr import IncrementalEffectEstimator, make_target
from skincr.datasets import fetch_minimum_wage

counties = fetch_minimum_wage()
X = counties[["log_population"]]
columns = counties["time"], counties["outcome"]
y = make_target(
    *columns, treated=counties["treated"], horizon=4, clusters=counties["state"]
)

# %%
# With 29 clusters, much depends on how they fall into folds, so average over splits.
model = IncrementalEffectEstimator(n_repeats=10, random_state=0).fit(X, y)
model.evaluate([0.5, 1, 2])

# %%
# Ignoring the clusters would make the band far too narrow.
naive = IncrementalEffectEstimator(random_state=0)
naive.fit(X, make_target(*columns, treated=counties["treated"], horizon=4))

ax = model.effect_curve_.contrast().plot(label="States as clusters")
naive.effect_curve_.contrast().plot(ax, label="Counties as independent")
_ = ax.set_ylabel("Change in log employment, against observed")

# %%
model.effect_curve_.no_effect_test()
