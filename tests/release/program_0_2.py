"""A user's program against skincr 0.2: follow-up, histories and what came with them.

Never edit it to suit a later release. `record.py` ran it on 0.2 itself. Results must
stay exact, except those marked `near`, which may move by half a standard error.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_validate
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import (
    EffectCurves,
    History,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    Sensitivity,
    from_intervals,
    make_event_target,
    make_target,
)
from skincr.datasets import (
    fetch_diabetes_register,
    fetch_heart_transplant,
    make_cohort,
    make_follow_up,
    make_register,
    oracle_models,
    true_effect,
)
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
    StackedHazard,
)

from .program import cohort, linear

DESIGNS = ["waiting_list", "no_benefit", "marker", "attrition"]
MONTHLY = Path(__file__).parents[2] / "benchmarks/reference/intervals_monthly.csv"
SETTINGS = {"theta": [0.5, 2], "cv": 2, "random_state": 0}
TABLES = ["estimates", "cohort", "covariates", "learners", "warnings"]


def near(result):
    frame = result.to_frame()
    return {name: frame[name].tolist() for name in ("estimate", "std_error")}


def columns(frame):
    """Later releases may add to these."""
    return set(frame.columns)


def when_worst(t, X):
    return np.where(X["marker"] == 2, 3, 1)


def treated(X):
    """Give rows for a dropout model."""
    return X.assign(treatment_time=0.5, treated=1)


def register(n):
    df = make_register(n_samples=n, random_state=0)
    y = make_event_target(
        treatment_time=df["operated"],
        end_time=df["last_seen"],
        event=df["died"],
        baseline=df["listed"],
        horizon=pd.Timedelta(days=730),
    )
    return df[["age", "sex", "smoker", "region", "bmi"]], y


def panel(n):
    return from_intervals(
        frame=pd.read_csv(MONTHLY).query(f"id < {n}"),
        id="id",
        start="month",
        treated="treated",
        covariates=["x", "marker"],
        event="event",
        horizon=12,
    )


def targets():
    rows = pd.DataFrame(
        {
            "who": [7, 7, 8, 8, 9],
            "from": [0, 1.5, 0, 2, 0],
            "to": [1.5, 4, 2, 3, 1],
            "on": [0, 1, 0, 0, 0],
            "cd4": [500, 300, 450, 400, 600],
            "died": [0, 0, 0, 1, 0],
            "moved": [0, 0, 0, 0, 1],
            "score": [1, 2, 3, 4, 5],
            "site": ["a", "a", "b", "b", "b"],
        }
    )
    roles = {"id": "who", "start": "from", "stop": "to", "treated": "on", "horizon": 4}
    X, y, history = from_intervals(
        rows, **roles, covariates=["cd4"], event="died", competing="moved"
    )
    yield "baseline values", X
    yield "history", isinstance(history, History)
    for name, target in {
        "intervals": y,
        "outcome": from_intervals(
            rows, **roles, covariates=["cd4"], outcome="score", clusters="site"
        )[1],
        "event": make_event_target(
            [1, 2, 2, 3],
            [2, 2, 5, 3],
            ["Y", "N", "N", "N"],
            horizon=4,
            competing=[0, 1, 0, 0],
            treated=[1, 0, 1, 0],
            ties="treatment_first",
            clusters=[1, 1, 2, 2],
            ids=[4, 3, 2, 1],
        ),
        "dropout": make_target(
            [2001, None, 2004],
            [1.5, None, 2],
            horizon=3,
            end_time=[2003, 2001.5, 2005],
            baseline=[2000, 2000, 2002],
            ties="exit_first",
            ids=[1, 2, 3],
        ),
        "register": register(6)[1],
    }.items():
        yield f"{name} fields", set(target.dtype.names)
        known = ["treated", "time", "outcome", "horizon", "end_time"]
        yield name, pd.DataFrame(target)[known].astype(float)


def datasets():
    for design in DESIGNS:
        X, y, _ = make_follow_up(n_samples=20, design=design, random_state=0)
        yield design, [X.sum(axis=1), y["time"], y["end_time"], y["outcome"]]
    yield "truth", true_effect(2, design="waiting_list")
    for fetch, file in {
        fetch_heart_transplant: "heart.rda",
        fetch_diabetes_register: "DMlate.rda",
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, file).write_text("not the published file")
            try:
                fetch(data_home=folder)
            except OSError as error:
                yield file, "SHA-256" in str(error)


def questions_without_follow_up():
    model = linear(cv=2).fit(*cohort())
    groups = model.subgroup_curves(by=lambda X: X["x0"] > 0, theta=[0.5, 2])
    effects = groups.contrast(scale="difference")
    yield "groups", groups.to_frame(confidence_level=0.9)
    yield "keys", [*groups.keys(), len(groups), groups.get(2) is None]
    yield "difference", effects.difference(a=True, b=False).to_frame()
    draws = {"n_draws": 500, "random_state": 1}
    yield "band", effects.uniform_band(confidence_level=0.9, **draws).to_frame()
    test = effects.homogeneity_test(**draws)
    yield "homogeneity", [test.statistic, test.pvalue]
    yield "theta", model.theta_for_uptake(shares=[0.7, 0.8])
    yield "at uptake", model.at_uptake(shares=[0.7, 0.8]).to_frame()
    yield "balance", model.balance(theta=2)
    sensitivity = model.sensitivity(theta=[0.5, 2])
    yield "moved", sensitivity.moved.to_frame()
    yield "gamma", sensitivity.to_frame(confidence_level=0.9)
    yield "bounds", sensitivity.bounds(gamma=0.1, confidence_level=0.9)
    yield "summary", model.summary().to_frame(table="estimates")
    yield "types", [type(groups) is EffectCurves, type(sensitivity) is Sensitivity]
    axes = plt.subplots(2)[1]
    effects.plot(ax=axes[0], confidence_level=0.9, band=False)
    sensitivity.plot(ax=axes[1], gamma=0.1, confidence_level=0.9)
    plt.close(axes[0].figure)


def clusters_without_follow_up():
    X, y = cohort()
    clusters = np.arange(len(y)) // (1 + np.arange(len(y)) // 150) % 40
    model = linear(cv=2).fit(X, pd.DataFrame(y).assign(cluster=clusters))
    yield "unequal clusters", model.effect_curve_.to_frame()


def stacking():
    X, y = make_cohort(400, design="crossing", random_state=0)
    members = [("none", KaplanMeierHazard()), ("linear", ProportionalHazard())]
    stack = StackedHazard(estimators=members, cv=2)
    stack.fit(X=X, y=y, sample_weight=None, groups=np.arange(len(y)) // 2)
    yield "mix", [*stack.weights_, len(stack.estimators_), stack.supports_entry]
    yield "hazard", stack.predict_cumulative_hazard(X[:2], [0.5, 2])


def designs():
    for design in DESIGNS:
        X, y, history = make_follow_up(800, design=design, random_state=1)
        model = IncrementalEffectEstimator(**SETTINGS).fit(X, y, history=history)
        yield design, near(model.effect_curve_)
        yield f"{design} contrast", near(model.effect_curve_.contrast())


def questions_with_a_history():
    X, y, history = make_follow_up(800, design="marker", random_state=2)
    model = IncrementalEffectEstimator(**SETTINGS).fit(X, y, history=history)
    yield "policy", near(model.evaluate(when_worst))
    yield "uptake", near(model.uptake_curve())
    yield "restricted mean", near(model.restricted_mean(theta=[0.5, 2]))
    curves = model.risk_curves(theta=[0.5, 2], times=[1, 2])
    yield "risks", near(curves)
    yield "their difference", near(curves.difference(2, 0.5))
    yield "groups", near(model.subgroup_curves(lambda X: X["x0"] > 0))
    yield "at uptake", near(model.at_uptake(0.7))
    yield "moved", near(model.sensitivity().moved)
    yield "diagnostics", columns(model.diagnostics())
    yield "balance", columns(model.balance())
    for table in TABLES:
        yield f"summary of {table}", columns(model.summary().to_frame(table))
    yield "scores", set(model.nuisance_scores_)
    fitted = model.outcome_models_, model.hazard_models_, model.dropout_models_
    yield "models", [len(models) for models in fitted]
    yield "hazard", fitted[1][0].predict_cumulative_hazard(X[:3], [1, 2]).shape
    yield "dropout", fitted[2][0].predict_cumulative_hazard(treated(X[:3]), [1]).shape
    yield "folds", [rows[:5] for rows in model.folds_]
    yield "grid", [*model.time_grid_[[0, -1]], model.horizon_, model.n_features_in_]
    yield "names", " ".join(model.feature_names_in_)
    yield "shapes", [model.influence_values_.shape, model.predict(X[:3]).shape]
    yield "score", np.isfinite(model.score(X, y, history=history))


def learners_with_follow_up():
    X, y, history = make_follow_up(600, design="marker", random_state=3)
    members = [("none", KaplanMeierHazard()), ("spline", SplineHazard())]
    for name, hazard in {
        "proportional": ProportionalHazard(),
        "classifier": ClassifierHazard(LogisticRegression()),
        "stack": StackedHazard(members, cv=2),
    }.items():
        model = IncrementalEffectEstimator(
            LinearRegression(), hazard, dropout_model=ProportionalHazard(), **SETTINGS
        )
        yield name, near(model.fit(X, y, history=history).effect_curve_)
    model.set_params(hazard_model=ProportionalHazard())
    scores = cross_validate(model, X, y, cv=2, params={"history": history})
    yield "search", np.isfinite(scores["test_score"])
    weighting = IncrementalIPWEstimator(
        ProportionalHazard(),
        dropout_model=ProportionalHazard(),
        theta=[0.5, 2],
        n_bootstrap=20,
        random_state=0,
    )
    yield "IPW", near(weighting.fit(X, y, history=history).effect_curve_)

    X, y, _ = make_follow_up(600, random_state=3)
    for name, learners in {
        "Cox": (None, CoxPHSurvivalAnalysis()),
        "oracle": oracle_models("waiting_list"),
    }.items():
        model = IncrementalEffectEstimator(*learners, **SETTINGS)
        yield name, near(model.fit(X, y).effect_curve_)


def kinds_of_data():
    model = IncrementalEffectEstimator(**SETTINGS)
    X, y = register(800)
    yield "dates", near(model.fit(X, y).effect_curve_)
    clustered = pd.DataFrame(y).assign(cluster=np.arange(len(y)) % 80)
    model.fit(X, clustered, sample_weight=1 + np.arange(len(y)) % 3)
    yield "weights and clusters", near(model.effect_curve_)
    X, y, history = panel(800)
    yield "panel", near(model.fit(X, y, history=history).effect_curve_)


PARTS = [
    targets,
    datasets,
    questions_without_follow_up,
    clusters_without_follow_up,
    stacking,
    designs,
    questions_with_a_history,
    learners_with_follow_up,
    kinds_of_data,
]
