"""
A pipeline, and a search over learners
======================================

The estimator's score is how well its two learners predict held-out data. It never
looks at the effect, so a search cannot choose learners for the answer that they give.
"""

# %%
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort
from skincr.learners import SplineHazard, SplineOutcome

X, y = make_cohort(2000, design="nonlinear", as_frame=True, random_state=0)
X["region"] = np.random.default_rng(0).choice(["north", "south", "west"], len(X))

# %%
# Cox's model and linear regression need numbers, so the regions are encoded first.
encode = make_column_transformer(
    (OneHotEncoder(drop="first"), ["region"]), remainder="passthrough"
)
effect = IncrementalEffectEstimator(cv=3, random_state=0)
pipeline = Pipeline([("encode", encode), ("effect", effect)])
grid = {
    "effect__hazard_model": [
        CoxPHSurvivalAnalysis(),
        RandomSurvivalForest(30, min_samples_leaf=25),
        SplineHazard(),
    ],
    "effect__outcome_model": [
        LinearRegression(),
        HistGradientBoostingRegressor(max_depth=3),
        SplineOutcome(),
    ],
}
search = GridSearchCV(pipeline, grid, cv=2).fit(X, y)

results = pd.DataFrame(search.cv_results_["params"]).map(lambda m: type(m).__name__)
results["score"] = search.cv_results_["mean_test_score"].round(3)
results.sort_values("score", ascending=False)

# %%
# The best pair is refitted on all rows, and its results are on the last step.
_ = search.best_estimator_[-1].plot()
