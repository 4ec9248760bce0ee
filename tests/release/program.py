"""A user's program against skincr 0.1: every public name, argument and attribute.

Never edit it to suit a later release. `record.py` ran it on 0.1 itself.
"""

import pickle
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import skincr
from skincr import (
    EffectCurve,
    Family,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    ReliabilityWarning,
    UniformBand,
    make_target,
)
from skincr.datasets import (
    fetch_hpv,
    fetch_minimum_wage,
    make_cohort,
    oracle_models,
    true_effect,
)
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    KnownHazard,
    KnownOutcome,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
)

DESIGNS = ["linear", "periods", "nonlinear", "crossing", "ineligible", "rare"]


def faster_from(t, X, start):
    return np.where(t < start, 1, 2)


def targeted(t, X):
    return np.where(np.asarray(X)[:, 0] > 0, 2, 0.5)


def known_hazard(t, X):
    return 0.7 * np.exp(0.4 * np.asarray(X)[:, 1]) * t


def known_mean(t, X, treated):
    return np.asarray(X)[:, 0] + t - treated


def cohort(n=400):
    return make_cohort(n_samples=n, design="crossing", as_frame=True, random_state=1)


def linear(**params):
    params = {"theta": [0.5, 1, 2], "random_state": 0} | params
    learners = {
        "outcome_model": LinearRegression(),
        "hazard_model": ProportionalHazard(),
    }
    return IncrementalEffectEstimator(**learners | params)


def targets():
    wait = pd.to_timedelta([30, None, 400, 365], unit="D")
    for name, y in {
        "horizon": make_target([1, None, 7], ["yes", "no", "no"], horizon=5),
        "treated": make_target([1, 5, 5], [1.5, 2, 3], treated=[1, 0, 1]),
        "durations": make_target(
            treatment_time=wait,
            outcome=[1, 0, 0, 1],
            treated=wait.notna(),
            horizon=pd.Timedelta(days=365),
            clusters=["b", "a", "b", "c"],
        ),
    }.items():
        yield f"{name} fields", str(y.dtype)
        yield name, pd.DataFrame(y).astype(float)


def designs():
    for design in DESIGNS:
        X, y = make_cohort(300, design=design, random_state=0)
        model = IncrementalEffectEstimator(*oracle_models(design=design), cv=1)
        yield design, model.fit(X, y).effect_curve_.to_frame().iloc[::6]
    yield "truth", true_effect(theta=[0.5, 2], design="periods")


def fitted_attributes():
    X, y = cohort()
    options = {"cv": KFold(3, shuffle=True), "n_repeats": 2, "time_grid": 12}
    model = linear(**options, n_jobs=1, verbose=0).fit(X=X, y=y, sample_weight=None)
    yield "curve", model.effect_curve_.to_frame(confidence_level=0.9)
    yield "influence", model.influence_values_[:5]
    yield (
        "scores",
        pd.Series(model.nuisance_scores_)[["outcome_r2", "hazard_brier_skill"]],
    )
    yield "coefficients", [outcome.coef_ for outcome in model.outcome_models_]
    yield "hazard times", model.hazard_models_[0].unique_times_
    yield "folds", [rows[:5] for rows in model.folds_]
    yield "grid", [*model.time_grid_, model.horizon_, model.n_features_in_]
    yield "names", " ".join(model.feature_names_in_)
    yield "predict", model.predict(X=X[:3])
    yield "score", model.score(X=X, y=y, sample_weight=1 + np.arange(len(y)) % 3)
    yield "uptake", model.uptake_curve(theta=[0.5, 2]).to_frame()
    yield "own uptake", model.uptake_curve().estimate
    yield "diagnostics", model.diagnostics(theta=3)
    yield "own diagnostics", " ".join(model.diagnostics().columns)
    yield "reloaded", pickle.loads(pickle.dumps(model)).evaluate(theta=3).estimate


def interventions():
    model = linear(time_grid=[0, 0.2, 0.5, 1, 2]).fit(*cohort())
    family = Family(function=faster_from, values=[0.3, 1.1], name="start")
    yield "family", f"{family.function.__name__} {family.values} {family.name}"
    for name, theta in {
        "number": 0,
        "function": targeted,
        "functions": [targeted, targeted],
        "mapping": {"double": 2, "targeted": targeted},
        "Family": family,
    }.items():
        curve = model.evaluate(theta)
        yield name, curve.to_frame()
        yield f"{name} labels", f"{curve.theta.tolist()} {curve.to_frame().index.name}"


def inference():
    X, y = cohort()
    y["outcome"] = y["outcome"] > 1
    model = linear(outcome_model=LogisticRegression(tol=1e-10)).fit(X, y)
    curve = model.effect_curve_
    yield "curve", [curve.estimate, curve.std_error, *curve.covariance]
    for source in (model, curve):
        band = source.uniform_band(
            confidence_level=0.9, n_draws=500, multiplier="rademacher", random_state=3
        )
        level = [band.critical_value, band.confidence_level, 0]
        yield f"{type(source).__name__} band", [band.estimate, band.lower, level]
        ax = source.plot(
            ax=plt.subplots()[1], confidence_level=0.9, band=False, label="a"
        )
        yield f"{type(source).__name__} plot", ax.lines[0].get_xydata()
        plt.close(ax.figure)
    yield "upper", [band.upper, band.theta]
    yield "band frame", model.uniform_band().to_frame()
    yield "types", [isinstance(curve, EffectCurve), isinstance(band, UniformBand)]
    for scale in ("difference", "ratio", "odds_ratio"):
        yield scale, curve.contrast(reference=0.5, scale=scale).to_frame()
    for method in ("contrast", "band"):
        test = curve.no_effect_test(method=method, n_draws=999, random_state=1)
        yield test.method, [test.statistic, test.pvalue]


def weights_and_clusters():
    X, y = cohort()
    frame = pd.DataFrame(y)
    weighted = linear().fit(X, frame, sample_weight=1 + np.arange(len(y)) % 3)
    yield "weights", weighted.effect_curve_.to_frame()
    for name, size in {"equal": 10, "unequal": 1 + np.arange(len(y)) // 150}.items():
        clusters = frame.assign(cluster=np.arange(len(y)) // size % 40)
        curve = linear().fit(X, clusters).effect_curve_
        yield f"{name} clusters", curve.estimate
        yield f"{name} clusters' limits", curve.to_frame()


def hazard_models():
    X, y = cohort()
    classifier = LogisticRegression(tol=1e-10)
    for name, hazard in {
        "Kaplan-Meier": KaplanMeierHazard(),
        "proportional": ProportionalHazard(alpha=1.0),
        "classifier": ClassifierHazard(classifier=classifier, n_periods=4),
        "known": KnownHazard(cumulative_hazard=known_hazard),
    }.items():
        hazard.fit(X=X, y=y, sample_weight=None)
        yield name, hazard.predict_cumulative_hazard(X=X[:2], times=[0.5, 2])
        yield f"{name} score", hazard.score(X=X, y=y, sample_weight=None)
        if name == "classifier":
            yield "its classifier", hazard.classifier_.coef_
        model = linear(outcome_model=KnownOutcome(mean=known_mean), hazard_model=hazard)
        yield f"{name} curve", model.fit(X, y).effect_curve_.to_frame()
    for name, hazard in {
        "Cox": make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()),
        "tree": SurvivalTree(max_depth=1),
    }.items():
        yield name, linear(hazard_model=hazard).fit(X, y).effect_curve_.to_frame()


def weighting_alone():
    X, y = cohort()
    model = IncrementalIPWEstimator(
        hazard_model=None,
        theta=[0.5, 2],
        n_bootstrap=8,
        time_grid="auto",
        n_jobs=None,
        random_state=0,
        verbose=0,
    ).fit(X=X, y=y, sample_weight=None)
    yield "curve", model.effect_curve_.to_frame()
    yield "band", model.uniform_band().to_frame()
    yield "diagnostics", pd.concat([model.diagnostics(), model.diagnostics(theta=3)])
    yield "grid", [*model.time_grid_, model.horizon_, model.n_features_in_]
    yield "names", " ".join(model.feature_names_in_)
    plt.close(model.plot().figure)


def scikit_learn():
    X, y = cohort()
    pipeline = make_pipeline(StandardScaler(), clone(linear(cv=2)))
    grid = {"incrementaleffectestimator__hazard_model__alpha": [1, 1000]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(X, y)
    yield "search", search.cv_results_["mean_test_score"]
    tuned = IncrementalEffectEstimator().set_params(hazard_model__n_knots=4)
    yield "nested", tuned.get_params()["hazard_model__n_knots"]


def guards():
    yield "version", isinstance(skincr.__version__, str)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        linear(theta=200).fit(*cohort())
    yield "warns", any(w.category is ReliabilityWarning for w in caught)
    for fetch, file in {
        fetch_hpv: "sim_data.RData",
        fetch_minimum_wage: "mpdta.rda",
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, file).write_text("not the published file")
            try:
                fetch(data_home=folder)
            except OSError as error:
                yield file, "SHA-256" in str(error)


def default_learners():
    for design in DESIGNS:
        X, y = make_cohort(1000, design=design, random_state=2)
        model = IncrementalEffectEstimator(theta=[0.5, 2], random_state=0)
        yield design, model.fit(X, y).effect_curve_.to_frame()
    X, y = cohort(1000)
    settings = {"n_knots": 5, "interactions": False, "max_steps": 1}
    learners = SplineOutcome(**settings), SplineHazard(**settings, n_periods=4)
    model = IncrementalEffectEstimator(*learners, theta=[0.5, 2], random_state=0)
    yield "settings", model.fit(X, y).effect_curve_.to_frame()
    alone = SplineOutcome().fit(X=X, y=y["outcome"], sample_weight=None)
    assert alone.n_features_in_ == len(alone.feature_names_in_) == 5
    assert alone.predict(X=X).shape == (1000,)


WITH_FIXED_LEARNERS = [
    targets,
    designs,
    fitted_attributes,
    interventions,
    inference,
    weights_and_clusters,
    hazard_models,
    weighting_alone,
    scikit_learn,
    guards,
]
