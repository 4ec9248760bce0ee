"""Objects that a user of skincr 0.2 pickled, and what they then did with them."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import (
    EffectCurve,
    EffectCurves,
    History,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    UniformBand,
    make_event_target,
)
from skincr.datasets import make_cohort, make_follow_up, oracle_models
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
    StackedHazard,
)

from .program_0_2 import SETTINGS, TABLES, near, panel, register, treated, when_worst

N = 300


def data(name):
    """Give X, y and the history of a stored model."""
    if name == "no follow-up":
        return *make_cohort(N, design="crossing", as_frame=True, random_state=0), None
    if name == "register":
        return *register(N), None
    if name == "panel":
        return panel(N)
    designs = {"Cox": "waiting_list", "oracle": "waiting_list", "dropout": "attrition"}
    X, y, history = make_follow_up(
        N, design=designs.get(name, "marker"), random_state=0
    )
    if name == "Cox":
        y = pd.DataFrame(y).assign(cluster=np.arange(N) % 60)
    return X, y, history


def dated():
    """Give a cohort whose marker is measured at dates, and those visits."""
    X, y, _ = make_follow_up(N, design="marker", random_state=0)
    rng, day = np.random.default_rng(0), pd.Timedelta(days=1)
    first = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(N), unit="D")
    ids = np.array([f"P{number}" for number in range(N)])
    start, end = (first + np.ceil(365 * y[k]) * day for k in ("time", "end_time"))
    target = make_event_target(
        start.where(y["treated"]),
        end,
        y["outcome"] == 1,
        baseline=first,
        horizon=730 * day,
        ids=ids,
    )
    date = first + np.ceil(rng.random(N) * 365 * y["end_time"]) * day
    visits = {"id": ids, "first": first, "date": date, "x4": rng.uniform(-1, 1, N)}
    return X, target, pd.DataFrame(visits)


def make():
    def estimator(*learners, **settings):
        return IncrementalEffectEstimator(*learners, **SETTINGS | settings)

    stack = StackedHazard([("none", KaplanMeierHazard()), ("spline", SplineHazard())])
    models = {
        "no follow-up": estimator(None, stack),
        "history": estimator(theta={"half": 0.5, "when worst": when_worst}),
        "dropout": estimator(),
        "register": estimator(),
        "panel": estimator(),
        "classifier": estimator(
            LinearRegression(),
            ClassifierHazard(LogisticRegression()),
            dropout_model=ProportionalHazard(),
        ),
        "Cox": estimator(None, CoxPHSurvivalAnalysis()),
        "oracle": estimator(*oracle_models("waiting_list")),
        "IPW": IncrementalIPWEstimator(theta=[0.5, 2], n_bootstrap=5, random_state=0),
    }
    for name, model in models.items():
        X, y, history = data(name)
        model.fit(X, y, 1 + X["x0"] ** 2 if name == "Cox" else None, history=history)
    model = models["register"]
    risks, groups = model.risk_curves(times=[200, 730]), model.subgroup_curves("sex")
    visits = dated()[2]
    return models | {
        "unfitted": estimator(dropout_model=KaplanMeierHazard()),
        "risks": risks,
        "one risk": risks[2],
        "groups": groups.contrast(),
        "joint band": risks.uniform_band(n_draws=200),
        "homogeneity": groups.homogeneity_test(n_draws=200),
        "restricted mean": model.restricted_mean(),
        "at uptake": model.at_uptake(0.6),
        "sensitivity": model.sensitivity(),
        "summary": model.summary(),
        "History": History(visits, id="id", time="date", baseline="first"),
        "intervals": panel(N),
        "target": register(N)[1],
    }


def use_model(name, model):
    X, y, history = data(name)
    yield "curve", model.effect_curve_.to_frame()
    yield "contrast", model.effect_curve_.contrast().to_frame()
    yield "band", model.uniform_band(n_draws=200).to_frame()
    yield "diagnostics", model.diagnostics()
    yield "grid", [*model.time_grid_, model.horizon_]
    yield "other diagnostics", model.diagnostics(1.5).shape
    yield "balance", model.balance().shape
    yield "subjects", model.summary().to_frame("cohort").loc["Subjects", "value"]
    if name == "IPW":
        return
    yield "influence", model.influence_values_[:5]
    yield "scores", pd.Series(model.nuisance_scores_)
    yield "folds", [rows[:5] for rows in model.folds_]
    yield "predict", model.predict(X[:3])
    yield "score", np.isfinite(model.score(X, y, history=history))
    if name in ("history", "classifier"):
        hazard, dropout = model.hazard_models_[0], model.dropout_models_[0]
        yield "hazard", hazard.predict_cumulative_hazard(X[:3], [1, 2])
        yield "dropout", dropout.predict_cumulative_hazard(treated(X[:3]), [1, 2])
    ask = EffectCurve.to_frame if name == "no follow-up" else near
    yield "evaluate", ask(model.evaluate([0.7, 1.5]))
    yield "uptake", ask(model.uptake_curve())
    if name in ("history", "register", "panel"):
        yield "risks", near(model.risk_curves(2, times=[model.horizon_ / 2]))
        yield "restricted mean", near(model.restricted_mean(2))
    if name == "history":
        yield "groups", near(model.subgroup_curves(lambda X: X["x0"] > 0))
        yield "at uptake", near(model.at_uptake(0.7))
        yield "moved", near(model.sensitivity().moved)


def use(name, stored):
    model = IncrementalEffectEstimator(**SETTINGS)
    if hasattr(stored, "effect_curve_"):
        yield from use_model(name, stored)
    if isinstance(stored, EffectCurve | EffectCurves):
        yield "frame", stored.to_frame()
        yield "band", stored.uniform_band(n_draws=200).to_frame()
    if isinstance(stored, UniformBand):
        yield "frame", stored.to_frame()
    if name == "risks":
        yield "difference", stored.difference(2, 0.5).to_frame()
        yield "contrast", stored.contrast(scale="ratio").to_frame()
    if name == "homogeneity":
        yield "result", [stored.statistic, stored.pvalue]
    if name == "sensitivity":
        yield "gamma", stored.to_frame()
        yield "bounds", stored.bounds(0.1)
    if name == "summary":
        for table in TABLES:
            yield table, stored.to_frame(table).to_csv()
    if name == "unfitted":
        yield "fit", near(stored.fit(*register(N)).effect_curve_)
    if name == "History":
        yield "fit", near(model.fit(*dated()[:2], history=stored).effect_curve_)
    if name == "intervals":
        yield "fit", near(model.fit(*stored[:2], history=stored[2]).effect_curve_)
    if name == "target":
        yield "fit", near(model.fit(register(N)[0], stored).effect_curve_)
