"""Objects that a user of skincr 0.3 pickled, and what they then did with them.

The pickles name this module's classes and functions, and some of the programs'. Never
move or rename those.
"""

import hashlib
import pickle
import tempfile
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import IPCRidge

import skincr
from skincr import (
    EffectCurve,
    EffectCurves,
    Family,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    ReliabilityWarning,
    StartWithin,
    UniformBand,
    from_intervals,
    make_target,
)
from skincr.datasets import make_cohort, make_follow_up, make_records, oracle_models
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    KnownHazard,
    KnownOutcome,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
    StackedHazard,
)

from . import program, program_0_2, stored, stored_0_2
from .archives import released_pickles
from .program import faster_from, known_hazard, known_mean, linear
from .program_0_2 import MONTHLY, SETTINGS, TABLES, columns, near, register
from .program_0_3 import (
    REPORTED,
    WEIGHTS,
    clinic,
    exact,
    fixed,
    is_high,
    is_ill,
    layouts,
    once_worse,
    records,
    soon_after_a_visit,
)

N = 300
LIMITS = ["estimate", "std_error", "lower", "upper"]
# Pickles of earlier releases that 0.3 opened and stored again.
STORED_AGAIN = {
    "0.1": ["default", "family", "IPW"],
    "0.2": ["history", "classifier", "IPW", "History", "summary"],
}
EARLIER_USES = {"0.1": stored.use, "0.2": stored_0_2.use}
FOLLOWED = {
    "clinic": "clinic",
    "last contact": "last_contact",
    "deadline with follow-up": "waiting_list",
    "dropout": "attrition",
    "IPW with follow-up": "clinic",
    "oracle with follow-up": "marker",
    "own learners with follow-up": "marker",
    "stack": "marker",
}


class ConstantHazard(BaseEstimator):
    """A user's own learner, with nothing of skincr's."""

    supports_entry = True

    def fit(self, X, y):
        entry = y["entry"] if "entry" in y.dtype.names else 0
        self.rate_ = y["event"].sum() / (y["time"] - entry).sum()
        return self

    def predict_cumulative_hazard(self, X, times):
        return np.tile(self.rate_ * np.asarray(times), (X.shape[0], 1))


class CountingHazard(SplineHazard):
    """A user's subclass, with an attribute of its own."""

    def fit(self, X, y, sample_weight=None, groups=None):
        self.n_rows_ = len(y)
        return super().fit(X, y, sample_weight, groups)


def faster_later(t, X):
    return np.where(t < 0.7, 0.5, 2)


def is_positive(t, X):
    return X["x0"] > 0


@cache
def data(name):
    """Give X, y and the history of a stored model."""
    if name in FOLLOWED:
        return make_follow_up(N, design=FOLLOWED[name], random_state=0)
    if name == "past":
        return clinic(N, past=True)
    if name == "records":
        X, y, tables = records(N)
        return X, y, layouts(tables)["combined"]
    if name == "clusters":
        X, y = register(N)
        return X, pd.DataFrame(y).assign(cluster=np.arange(N) % 60), None
    if name == "panel":
        return late_panel()
    X, y = make_cohort(N, design="crossing", as_frame=True, random_state=0)
    if name == "default":
        labelled = pd.Categorical(X["x4"].round(2).astype(object))
        labelled = labelled.add_categories("refused")
        labelled[::10] = "refused"
        X = X.assign(
            x2=X["x2"].mask(X["x2"] > 0.8),
            x3=np.where(X["x3"] > 0, "high", "low"),
            x4=labelled,
        )
    if name == "polars":
        X = pl.DataFrame({label: X[label].to_numpy() for label in X})
    if name == "warned":
        X = X.assign(dose=X["x4"].where(y["treated"]))
    if name == "one dropout":
        is_lost = np.arange(N) == np.argmax(y["treated"])
        y = make_target(
            y["time"],
            np.where(is_lost, np.nan, y["outcome"]),
            treated=y["treated"],
            end_time=np.where(is_lost, 1.99, 2),
            horizon=2,
        )
    return X, y, None


def late_panel():
    """Read a panel in which some enter late, which draws a warning."""
    rows = pd.read_csv(MONTHLY).query(f"id < {N}")
    return from_intervals(
        rows.assign(month=rows["month"] + 3 * (rows["id"] % 5 == 0)),
        id="id",
        start="month",
        treated="treated",
        covariates=["x", "marker"],
        event="event",
        horizon=12,
    )


@cache
def learner_data(name):
    """Give the rows of a learner that is used alone, its target, and an outcome."""
    X, y = make_cohort(2 * N, design="ineligible", random_state=0)
    rng = np.random.default_rng(0)
    outcome = np.sin(3 * X[:, 1]) + 2 * (X[:, 0] > 0.3) + X[:, 2] * X[:, 3] + y["time"]
    if name.startswith("wide"):
        X = np.column_stack([X, rng.normal(size=(len(X), 110))])
    if name.endswith("Outcome"):
        X = np.column_stack([X, y["time"], y["treated"]])
        return X, outcome + 0.1 * rng.normal(size=len(X))
    return X, y


def make_estimators():
    def estimator(*learners, **settings):
        return IncrementalEffectEstimator(*learners, **SETTINGS | settings)

    weighting = {"theta": [0.5, 2], "n_bootstrap": 5, "random_state": 0}
    rule = StartWithin(1, after=0.2, when=is_positive, catch_up=0.5, before=0.5)
    search = GridSearchCV(Ridge(), {"alpha": [0.1, 10]}, cv=2)
    vote = VotingRegressor([("line", LinearRegression()), ("spline", SplineOutcome())])
    forest = RandomSurvivalForest(n_estimators=3, min_samples_leaf=30)
    members = [("linear", ProportionalHazard()), ("spline", SplineHazard())]
    models = {
        "default": estimator(),
        "jump": linear(theta={"later": faster_later, "half": 0.5}, cv=2, n_repeats=2),
        "family": linear(theta=Family(faster_from, [0.3, 1.1], name="start"), cv=2),
        "deadline": linear(theta={"rule": rule, "twice": 2}, cv=2),
        "oracle": estimator(*oracle_models("crossing")),
        "warned": estimator(theta=[0.5, 50], weight_cap=3),
        "polars": linear(cv=2),
        "own learners": estimator(vote, CountingHazard()),
        "search": estimator(
            make_pipeline(StandardScaler(), search),
            make_pipeline(StandardScaler(), ProportionalHazard()),
        ),
        "risk score": linear(hazard_model=IPCRidge(), cv=2),
        "forest": linear(hazard_model=forest, cv=2),
        "IPW": IncrementalIPWEstimator(**weighting),
        "clinic": estimator(theta={"ill": StartWithin(180, when=is_ill), "twice": 2}),
        "last contact": fixed(),
        "past": estimator(theta={"worse": once_worse, "soon": soon_after_a_visit}),
        "records": estimator(),
        "deadline with follow-up": estimator(theta=Family.of(StartWithin, [1, 1.5])),
        "clusters": estimator(),
        "panel": estimator(),
        "dropout": estimator(None, ClassifierHazard(LogisticRegression())),
        "one dropout": fixed(),
        "oracle with follow-up": estimator(*oracle_models("marker")),
        "own learners with follow-up": estimator(
            KNeighborsRegressor(20), CountingHazard(), dropout_model=ConstantHazard()
        ),
        "stack": estimator(None, StackedHazard(members, cv=2)),
        "IPW with follow-up": IncrementalIPWEstimator(**weighting),
    }
    # So that even a small forest is compressed.
    with mock.patch("skincr._adapters._forests.LARGEST_PLAIN_FOREST", 0):
        for name, model in models.items():
            X, y, history = data(name)
            weights = 1 + np.arange(N) % 3 if name in ("clusters", "family") else None
            model.fit(X, y, weights, history=history)
    return models | {
        "unfitted": fixed(theta=[StartWithin(1), 2], weight_cap=20),
        "unfitted IPW": IncrementalIPWEstimator(weight_cap="auto", **weighting),
    }


def make_learners():
    members = [("none", KaplanMeierHazard()), ("linear", ProportionalHazard())]
    learners = {
        "SplineOutcome": SplineOutcome(),
        "wide SplineOutcome": SplineOutcome(),
        "KnownOutcome": KnownOutcome(known_mean),
        "SplineHazard": SplineHazard(),
        "wide SplineHazard": SplineHazard(),
        "CountingHazard": CountingHazard(),
        "ProportionalHazard": ProportionalHazard(),
        "KaplanMeierHazard": KaplanMeierHazard(),
        "ClassifierHazard": ClassifierHazard(LogisticRegression()),
        "StackedHazard": StackedHazard(members, cv=2),
        "KnownHazard": KnownHazard(known_hazard),
    }
    return {name: model.fit(*learner_data(name)) for name, model in learners.items()}


def make_results(models):
    model = models["clusters"]
    risks, groups = model.risk_curves(times=[200, 730]), model.subgroup_curves("sex")
    return {
        "curve": models["clinic"].effect_curve_,
        "ratio": model.effect_curve_.contrast(scale="ratio"),
        "bootstrap": models["IPW"].effect_curve_,
        "risks": risks,
        "groups": groups.contrast(),
        "uptake over time": model.uptake_over_time(times=[200, 730]),
        "matched": models["jump"].match_uptake(is_high, False),
        "at uptake": model.at_uptake(0.6),
        "band": model.uniform_band(n_draws=200),
        "joint band": risks.uniform_band(n_draws=200),
        "no effect": model.effect_curve_.no_effect_test(n_draws=200),
        "homogeneity": groups.homogeneity_test(n_draws=200),
        "sensitivity": model.sensitivity(),
        "summary": models["warned"].summary(),
        "report": models["clinic"].report(labels={"outcome": "death"}),
    }


def make_inputs():
    modules = skincr, skincr.datasets, skincr.learners
    public = {name: getattr(m, name) for m in modules for name in m.__all__}
    designs = [*program.DESIGNS, *program_0_2.DESIGNS, "fast_track"]
    return {f"{k} History": h for k, h in layouts(records(N)[2]).items()} | {
        "Family": Family(faster_from, [0.3, 1.1], name="start"),
        "Family.of": Family.of(StartWithin, [1, 1.5], name="years"),
        "StartWithin": StartWithin(
            1, after=0.2, when=is_positive, catch_up=0.5, during=2, before=0.5
        ),
        "target": data("default")[1],
        "event target": register(N)[1],
        "intervals": late_panel(),
        "raw tables": make_records(6, random_state=0),
        "oracles": {design: oracle_models(design) for design in designs},
        "warning": ReliabilityWarning("A warning that was kept."),
        "public names": {k: value for k, value in public.items() if callable(value)},
    }


def open_earlier():
    opened = {}
    for version, names in STORED_AGAIN.items():
        pickles = released_pickles(version)
        opened |= {f"{version}: {name}": pickle.loads(pickles[name]) for name in names}
    return opened


def make():
    models = make_estimators()
    return (
        models | make_learners() | make_results(models) | make_inputs() | open_earlier()
    )


def held(result):
    return result.to_frame()[LIMITS]


def band(result):
    return result.to_frame()[["estimate", "lower", "upper"]]


def use_model(name, model):
    X, y, history = data(name)
    yield "curve", held(model.effect_curve_)
    yield "contrast", held(model.effect_curve_.contrast())
    yield "band", band(model.uniform_band(n_draws=200))
    yield "diagnostics", model.diagnostics()[WEIGHTS]
    yield "its columns", columns(model.diagnostics())
    yield "grid", [*model.time_grid_, model.horizon_, model.n_features_in_]
    yield "models", [len(model.dropout_models_), len(model.visit_models_)]
    summary = model.summary()
    yield "subjects", summary.to_frame("cohort").loc["Subjects", "value"]
    yield "stored warnings", set(summary.to_frame("warnings")["warning"])
    if name in ("default", "clinic", "IPW", "IPW with follow-up"):
        yield "other diagnostics", columns(model.diagnostics(1.5))
        yield "balance", columns(model.balance(at="start"))
        yield "heaviest", columns(model.heaviest())
    if name in ("warned", "stack"):
        report = model.report()
        yield "report", columns(report.to_frame())
        if name == "warned":
            yield "shared warnings", set(report.to_frame("warnings")["warning"])
    if name.startswith("IPW"):
        return
    yield "influence", model.influence_values_[:5]
    yield "scores", pd.Series(model.nuisance_scores_)
    yield "folds", [rows[:5] for rows in model.folds_]
    yield "predict", model.predict(X[:3])
    yield "score", np.isfinite(model.score(X, y, history=history))
    yield from ask(name, model)


def ask(name, model):
    """Put new questions to a stored model."""
    X, y, _ = data(name)
    is_followed = "end_time" in pd.DataFrame(y)
    read, horizon = near if is_followed else exact, model.horizon_
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = model.evaluate([0.7, 1.5])
    yield "evaluate", read(curve)
    if name == "warned":
        of_fit = set(model.summary().to_frame("warnings")["warning"])
        yield "repeated warnings", of_fit & {str(w.message) for w in caught}
    if name in ("jump", "family"):
        yield "own theta", exact(model.evaluate(model.theta))
    if name in ("deadline", "clinic", "past", "deadline with follow-up"):
        yield "own theta", near(model.evaluate(model.theta))
    if name in ("default", "forest", "clinic", "clusters", "panel", "dropout"):
        yield "deadline", near(model.evaluate(StartWithin(0.75 * horizon)))
        yield "uptake", read(model.uptake_curve(2))
        yield "groups", read(model.subgroup_curves(halves_of(X), 2))
    if name in ("default", "clinic"):
        yield "over time", near(model.uptake_over_time(2, times=[horizon / 2]))
        yield "moved", read(model.sensitivity(2).moved)
    if name in ("default", "clusters"):
        yield "matched", near(model.match_uptake(halves_of(X), False))
    if name in ("clinic", "clusters", "stack"):
        yield "risks", near(model.risk_curves(2, times=[horizon / 2]))
        yield "restricted mean", near(model.restricted_mean(2))
    if name in ("own learners", "clinic", "past", "stack"):
        hazard = model.hazard_models_[0]
        yield "hazard", hazard.predict_cumulative_hazard(X[:3].fillna(1), [horizon / 2])
    if name == "own learners":
        yield "own attribute", model.hazard_models_[0].n_rows_


def halves_of(X):
    label, middle = X.columns[0], X.iloc[:, 0].median()
    return lambda rows: rows[label] > middle


def use_learner(name, learner):
    X, y = learner_data(name)
    if name.endswith("Outcome"):
        yield "predict", learner.predict(X[:5])
    else:
        yield "hazard", learner.predict_cumulative_hazard(X[:5], [0.5, 2])
    yield "score", learner.score(X, y)
    yield "columns", learner.n_features_in_


def use_result(name, result):
    if isinstance(result, EffectCurve | EffectCurves):
        yield "frame", held(result)
        yield "band", band(result.uniform_band(n_draws=200))
    if isinstance(result, UniformBand):
        yield "frame", band(result)
        yield "level", [result.critical_value, result.confidence_level]
    if name == "risks":
        yield "difference", held(result.difference(2, 0.5))
    if name == "matched":
        yield "gap", held(result.difference(True, False))
    if name in ("no effect", "homogeneity"):
        yield "result", [result.statistic, result.pvalue]
    if name == "sensitivity":
        yield "bounds", columns(result.bounds(0.1))
        yield "gamma", result.to_frame()["gamma"]
        yield "moved", held(result.moved)
    for table in {"summary": TABLES, "report": REPORTED}.get(name, []):
        yield table, result.to_frame(table).to_csv(lineterminator="\n")
    if name == "report":
        with tempfile.TemporaryDirectory() as folder:
            result.save(path := Path(folder, "report.html"))
            yield "page", hashlib.sha256(path.read_bytes()).hexdigest()


def use_input(name, value):
    X, y, _ = data("plain")
    if name.endswith(" History"):
        model = IncrementalEffectEstimator(**SETTINGS | {"theta": 2})
        if name not in ("wide History", "combined History"):  # which holds the others
            model.set_params(
                outcome_model=DummyRegressor(),
                hazard_model=KaplanMeierHazard(),
                dropout_model=KaplanMeierHazard(),
                visit_model=DummyClassifier(),
            )
        model.fit(*data("records")[:2], history=value)
        yield "fit", near(model.effect_curve_)
        yield "covariates", set(model.summary().to_frame("covariates").index)
    if name == "Family":
        yield "fit", exact(linear(theta=value, cv=2).fit(X, y).effect_curve_)
    if name in ("Family.of", "StartWithin"):
        yield "fit", near(linear(theta=value, cv=2).fit(X, y).effect_curve_)
    if name.startswith("unfitted"):
        yield "fit", near(value.fit(X, y).effect_curve_)
    if name == "target":
        yield "fit", exact(linear(cv=2).fit(X, value).effect_curve_)
    if name == "event target":
        model = IncrementalEffectEstimator(**SETTINGS).fit(register(N)[0], value)
        yield "fit", near(model.effect_curve_)
    if name == "intervals":
        yield "fit", near(fixed().fit(*value[:2], history=value[2]).effect_curve_)
    if name == "raw tables":
        yield "sizes", [len(value.people), len(value.labs), len(value.diagnoses)]
    if name == "oracles":
        for design, (_, hazard) in value.items():
            if design in program.DESIGNS:
                rows, target = make_cohort(3, design=design, random_state=0)
            else:
                rows, target, _ = make_follow_up(3, design=design, random_state=0)
            yield design, hazard.fit(rows, target).predict_cumulative_hazard(rows, [1])
    if name == "warning":
        yield "text", str(value) * (type(value) is ReliabilityWarning)
    if name == "public names":
        modules = skincr, skincr.datasets, skincr.learners
        today = {k: getattr(m, k) for m in modules for k in m.__all__}
        yield "the same", {k for k in value if value[k] is today[k]}


def use(name, value):
    version, _, earlier = name.partition(": ")
    if earlier:
        yield from EARLIER_USES[version](earlier, value)
    elif hasattr(value, "effect_curve_"):
        yield from use_model(name, value)
    elif name.endswith(("Outcome", "Hazard")):
        yield from use_learner(name, value)
    else:
        yield from use_result(name, value)
        yield from use_input(name, value)
