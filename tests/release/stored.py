"""Objects that a user of skincr 0.1 pickled, and what they then did with them."""

import pickle

import pandas as pd
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge

from skincr import (
    EffectCurve,
    Family,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    UniformBand,
    make_target,
)
from skincr.datasets import make_cohort, oracle_models
from skincr.learners import ClassifierHazard, KaplanMeierHazard, SplineHazard

from .archives import released_pickles
from .program import faster_from, linear


def untidy():
    X, y = make_cohort(400, design="ineligible", as_frame=True, random_state=0)
    X["x2"] = X["x2"].mask(X["x2"] > 0.8)
    X["x3"] = pd.cut(X["x3"], 3, labels=["a", "b", "c"]).astype(object)
    return X, y


def make():
    X, y = make_cohort(200, design="crossing", random_state=0)
    clustered = make_target(
        y["time"], y["outcome"], horizon=2, clusters=[*range(20)] * 10
    )
    small = {"theta": [0.5, 2], "cv": 2, "random_state": 0}
    family = Family(faster_from, [0.3, 1.1], name="start")
    objects = {
        "default": IncrementalEffectEstimator(**small).fit(*untidy()),
        "family": linear(theta=family, cv=2).fit(X, clustered, 1 + X[:, 0] ** 2),
        "oracle": IncrementalEffectEstimator(*oracle_models("crossing"), **small),
        "classifier": linear(hazard_model=ClassifierHazard(LogisticRegression()), cv=2),
        "no covariates": linear(hazard_model=KaplanMeierHazard(), cv=2),
        "Cox": linear(hazard_model=CoxPHSurvivalAnalysis(), cv=2),
        "risk score": linear(hazard_model=IPCRidge(), cv=2),
        "IPW": IncrementalIPWEstimator(theta=[0.5, 2], n_bootstrap=5, random_state=0),
    }
    for model in list(objects.values())[2:]:
        model.fit(X, y)
    curve = objects["family"].effect_curve_
    return objects | {
        "unfitted": linear(),
        "learner": SplineHazard().fit(X, y),
        "curve": curve,
        "ratio": curve.contrast(scale="ratio"),
        "uptake": objects["default"].uptake_curve(),
        "band": curve.uniform_band(),
        "test": curve.no_effect_test(),
        "target": clustered,
        "Family": family,
    }


def as_recorded():
    """Give the cohort of `make`, with the very times that 0.1 stored.

    Their last digit depends on the processor, and some are the edges of stored bins.
    """
    X, y = make_cohort(200, design="crossing", random_state=0)
    y["time"] = pickle.loads(released_pickles("0.1")["target"])["time"]
    return X, y


def use(name, stored):
    X, y = as_recorded()
    if hasattr(stored, "effect_curve_"):
        yield "diagnostics", pd.concat([stored.diagnostics(), stored.diagnostics(1.5)])
        yield from use("its curve", stored.effect_curve_)
        yield "its band", stored.uniform_band().to_frame()
    if hasattr(stored, "influence_values_"):
        X, y = untidy() if name == "default" else (X, y)
        yield "predict", stored.predict(X[:3])
        yield "evaluate", stored.evaluate([0.7, 1.5]).estimate
        yield "uptake", stored.uptake_curve().estimate
        yield "score", stored.score(X, y)
    if isinstance(stored, EffectCurve):
        yield "frame", stored.to_frame()
        yield "band", stored.uniform_band().to_frame()
        yield "test", stored.no_effect_test().pvalue
    if isinstance(stored, UniformBand):
        yield "frame", stored.to_frame()
    if name == "unfitted":
        yield "fit", stored.fit(X, y).effect_curve_.estimate
    if name == "learner":
        yield "hazard", stored.predict_cumulative_hazard(X[:3], [0.5, 2])
    if name == "test":
        yield "result", [stored.statistic, stored.pvalue]
    if name == "target":
        yield "fit", linear().fit(X, stored).effect_curve_.estimate
    if name == "Family":
        yield "fit", linear(theta=stored).fit(X, y).effect_curve_.estimate
