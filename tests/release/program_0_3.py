"""A user's program against skincr 0.3: health records, deadlines, groups and reports.

Never edit it to suit a later release. `record.py` ran it on 0.3 itself. Results must
stay exact, except those marked `near`, which may move by half a standard error, and
sets, which may grow.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from skincr import (
    Family,
    History,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    Report,
    StartWithin,
    from_intervals,
    make_event_target,
)
from skincr.datasets import make_follow_up, make_records, oracle_models, true_effect
from skincr.learners import ProportionalHazard

from .program import cohort, linear
from .program_0_2 import SETTINGS, columns, near, register

DESIGNS = ["clinic", "clinic_no_benefit", "last_contact", "next_day", "fast_track"]
REPORTED = ["estimates", "curve", "cohort", "support", "warnings", "settings"]
WEIGHTS = ["effective_sample_size", "max_weight", "mean_weight"]
DAY = pd.Timedelta(days=1)


def exact(result):
    """Leave out the limits, which a later release may widen."""
    return result.to_frame()[["estimate", "std_error"]]


def fixed(**settings):
    """Give an estimator for follow-up that has no default learner."""
    return IncrementalEffectEstimator(
        LinearRegression(),
        ProportionalHazard(),
        dropout_model=ProportionalHazard(),
        visit_model=LogisticRegression(max_iter=1000),
        **SETTINGS | settings,
    )


def is_high(X):
    return X["x1"] > 0


def is_ill(t, X):
    return X["lab"] >= 1


def once_worse(t, X):
    """Read the past, and jump in time."""
    return np.where(X["lab"] > X["lab_baseline"], 2, 1) * np.where(t < 200, 1, 1.5)


def soon_after_a_visit(t, X):
    return np.where((X["time_since_visit"] < 10) & (X["lab_previous"] > 0), 2, 1)


def clinic(n, past=None):
    """Give a cohort from raw tables, with the severity as `lab`."""
    X, y, tables = records(n)
    labs = tables["labs"].query("test == 'egfr'")
    visits = labs[["id", "date", "enrolled"]].assign(lab=(74 - labs["result"]) // 15)
    X = X.assign(sex=1 * (X["sex"] == "male"), lab=np.nan)
    return X, y, History(visits, id="id", time="date", baseline="enrolled", past=past)


def records(n):
    """Give X, y, and the raw tables with each person's baseline."""
    people, labs, diagnoses = make_records(n_samples=n, random_state=0)
    y = make_event_target(
        people["started"],
        people["last_seen"],
        people["died"],
        baseline=people["enrolled"],
        horizon=730 * DAY,
        ids=people["id"],
    )
    enrolled = people[["id", "enrolled"]]
    first = diagnoses.query("diagnosis == 'anaemia'").groupby("id")["date"].min()
    tables = {
        "labs": labs.merge(enrolled),
        "diagnoses": diagnoses.merge(enrolled),
        "people": enrolled.join(first.rename("anaemic_on"), on="id"),
    }
    return people[["age", "sex"]], y, tables


def layouts(tables, past=None):
    """Give a history of each layout."""
    keys = {"id": "id", "baseline": "enrolled", "past": past}
    egfr = tables["labs"].query("test == 'egfr'")[["id", "date", "enrolled", "result"]]
    found = {
        "wide": History(egfr, time="date", **keys),
        "long": History(
            tables["labs"], time="date", name="test", value="result", **keys
        ),
        "flags": History(tables["diagnoses"], time="date", name="diagnosis", **keys),
        "events": History.from_events(
            frame=tables["people"], columns={"anaemic": "anaemic_on"}, **keys
        ),
    }
    return found | {"combined": History.combine(*list(found.values())[1:])}


def words_of(ax):
    """Give the texts that a plot shows, and close it."""
    legends = [*ax.figure.legends, *filter(None, [ax.get_legend()])]
    texts = [text for legend in legends for text in legend.get_texts()]
    texts += [*ax.get_yticklabels(), *ax.get_xticklabels()]
    plt.close(ax.figure)
    return {ax.get_xlabel(), ax.get_ylabel(), *(text.get_text() for text in texts)}


def datasets():
    for design in DESIGNS:
        X, y, _ = make_follow_up(20, design=design, random_state=0)
        yield design, [X.sum(axis=1), y["time"], y["end_time"], y["outcome"]]
    tables = make_records(n_samples=6, random_state=0)
    for name in ("people", "labs", "diagnoses"):
        yield name, getattr(tables, name).to_csv(lineterminator="\n")
    yield "oracle", len(oracle_models("fast_track"))
    # Rounded, since quadrature has an error of up to 1e-4.
    yield "truth", np.round(true_effect(2, design="clinic"), 3)
    yield "truth of a deadline", np.round(true_effect(StartWithin(1)), 3)


def intervals():
    rows = pd.DataFrame(
        {
            "who": [7, 7, 7, 8, 8, 9],
            "month": ["2024-01", "2024-02", "2024-03", "2023-12", "2024-01", "2024-02"],
            "drug": ["none", "A", "A", "none", "none", "none"],
            "cd4": [500, 300, 350, 450, 400, 600],
            "status": [0, 0, 0, 0, 1, 2],
        }
    )
    for name, month in {
        "text": rows["month"],
        "dates": pd.to_datetime(rows["month"]),
        "periods": pd.PeriodIndex(rows["month"], freq="M"),
    }.items():
        X, y, history = from_intervals(
            rows.assign(month=month),
            id="who",
            start="month",
            treated=rows["drug"] != "none",
            covariates=["cd4"],
            horizon=3,
            event=rows["status"] == 1,
            competing=(rows["status"] == 2).to_numpy(),
            past=True,
        )
        known = ["treated", "time", "outcome", "horizon", "end_time"]
        yield name, pd.DataFrame(y)[known].astype(float)
        yield f"baseline of {name}", X
        yield f"history of {name}", isinstance(history, History)


def raw_tables():
    X, y, tables = records(400)
    histories = layouts(tables, past=False)
    listed = History.from_events(
        tables["people"], id="id", columns=["anaemic_on"], baseline="enrolled"
    )
    yield "types", [type(h) is History for h in [*histories.values(), listed]]
    model = IncrementalEffectEstimator(**SETTINGS)
    model.fit(X, y, history=histories["combined"])
    yield "curve", near(model.effect_curve_)
    yield "covariates", set(model.summary().to_frame("covariates").index)
    yield "predict", model.predict(X[:3]).shape


def weights():
    X, y = cohort()
    for cap in ("auto", 2, None):
        model = linear(theta=[0.25, 4], cv=2, weight_cap=cap).fit(X, y)
        yield f"cap {cap}", exact(model.effect_curve_)
    weighting = IncrementalIPWEstimator(
        ProportionalHazard(), theta=[0.25, 4], weight_cap=2, n_bootstrap=5
    )
    weighting.set_params(random_state=0).fit(X, y)
    yield "capped IPW", exact(weighting.effect_curve_)
    known = ["weight", "capped", "treated", "wait", "outcome", "change_without", "x0"]
    for name, fitted in {"AIPW": model, "IPW": weighting}.items():
        heaviest = fitted.heaviest(theta=[0.5, 3], n=3)
        yield f"{name} heaviest", heaviest[known].reset_index().astype(float)
        yield f"{name} columns", columns(fitted.heaviest())
        at_start = fitted.balance(at="start")
        yield f"{name} at start", at_start.loc[X.columns, ["unadjusted", "adjusted"]]
        yield f"{name} at baseline", fitted.balance(2, at="baseline").loc[X.columns]
        yield f"{name} visit models", len(fitted.visit_models_)


def groups():
    model = linear(cv=2).fit(*cohort())
    uptake = model.subgroup_curves(is_high, [0.5, 2], quantity="uptake")
    yield "uptake", exact(uptake)
    yield "outcome", exact(model.subgroup_curves(is_high, quantity="outcome"))
    yield "over time", near(model.uptake_over_time(theta=[0.5, 2], times=[0.5, 1]))
    matched = model.match_uptake(by=is_high, reference=False, times=[1])
    yield "matched", near(matched)
    yield "gap", near(matched.difference(True, False))
    yield "points", " ".join(matched[True].theta)
    theta = model.theta_to_match(by=is_high, reference=False, times=[1])
    yield "columns of theta", columns(theta)
    found = theta.loc[True]
    yield "multipliers", {k: found[k].tolist() for k in ("estimate", "std_error")}


def deadlines():
    deadline = StartWithin(
        length=1,
        after=0.25,
        when=lambda t, X: X["x0"] > -0.5,
        catch_up=0.5,
        during=2,
        before=0.5,
    )
    options = ["length", "after", "catch_up", "during", "before"]
    yield "attributes", [getattr(deadline, name) for name in options]
    yield "when", [callable(deadline.when), StartWithin(1).when is None]
    model = linear(theta={"rule": deadline, "twice": 2}, cv=2).fit(*cohort())
    yield "curve", near(model.effect_curve_)
    yield "diagnostics", columns(model.diagnostics())
    family = Family.of(make=StartWithin, values=[1, 1.5], name="years")
    curve = model.evaluate(family)
    yield "family", near(curve)
    yield "its labels", [*curve.theta, *family.values]
    yield "its name", f"{family.name} {curve.to_frame().index.name}"
    yield "numbers", exact(model.evaluate(Family.of(lambda k: 2**k, [-1, 1])))

    in_days = StartWithin(365 * DAY, after=30 * DAY, catch_up=180 * DAY, before=1)
    model = IncrementalEffectEstimator(**SETTINGS | {"theta": in_days})
    yield "durations", near(model.fit(*register(500)).effect_curve_)


def health_records():
    X, y, history = make_follow_up(600, design="clinic", random_state=1)
    model = IncrementalEffectEstimator(**SETTINGS).fit(X, y, history=history)
    yield "curve", near(model.effect_curve_)
    yield "visit models", len(model.visit_models_)
    yield "scores", set(model.nuisance_scores_)
    yield "deadline", near(model.evaluate(StartWithin(180, when=is_ill, before=1)))
    yield "over time", near(model.uptake_over_time(2, times=[180, 365]))
    in_groups = model.subgroup_curves(is_high, 2, quantity="restricted_mean")
    yield "restricted mean", near(in_groups)
    yield "matched", near(model.match_uptake(is_high, False))
    yield "balance", columns(model.balance(at="start"))
    yield "heaviest", columns(model.heaviest())


def visit_models():
    X, y, history = make_follow_up(400, design="last_contact", random_state=1)
    model = fixed().fit(X, y, history=history)
    yield "last contact", near(model.effect_curve_)
    yield "models", [type(m) is LogisticRegression for m in model.visit_models_]
    X, y, history = clinic(400, past=True)
    weighting = IncrementalIPWEstimator(
        ProportionalHazard(),
        visit_model=LogisticRegression(max_iter=1000),
        theta=[once_worse, soon_after_a_visit],
        n_bootstrap=10,
        random_state=0,
    ).fit(X, y, history=history)
    yield "the past", near(weighting.effect_curve_)
    yield "models of IPW", len(weighting.visit_models_)


def plots():
    X, y = cohort(200)
    model = linear(theta={"slow": 0.5, "fast": 2}, cv=2).fit(X, y)
    for name, (plot, label) in {
        "model": (model.plot, "fast"),
        "curve": (model.effect_curve_.plot, "fast"),
        "curves": (model.subgroup_curves(is_high).plot, "fast"),
        "sensitivity": (model.sensitivity().plot, "fast"),
        "balance": (model.plot_balance, "x0"),
    }.items():
        shown = words_of(plot(xlabel="Across", ylabel="Up", labels={label: "Mine"}))
        yield name, shown & {"Across", "Up", "Mine"}
    for name, options in {"theta": {"theta": 2}, "start": {"at": "start"}}.items():
        ax = plt.subplots()[1]
        yield f"balance by {name}", model.plot_balance(ax=ax, **options) is ax
        plt.close(ax.figure)


def reports():
    X, y, history = make_follow_up(300, design="marker", random_state=1)
    model = fixed().fit(X, y, history=history)
    labels = {"outcome": "relapse", "treatment": "surgery", "time": "years"}
    labels |= {"x0": "frailty"}
    with tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "first.html"), Path(folder, "second.html")
        report = model.report(path=first, theta=2, labels=labels, min_count=10)
        report.save(path=second)
        page = first.read_text("utf-8")
        yield "saved", [type(report) is Report, page == second.read_text("utf-8")]
    yield "words", {word for word in labels.values() if word in page}
    over_time = ["risk_over_time", "uptake_over_time"]
    checks = ["baseline", "balance_at_start", "sensitivity"]
    for table in [*REPORTED, *over_time, *checks]:
        yield table, columns(report.to_frame(table=table))
    yield "balance", not report.to_frame("balance").empty


PARTS = [
    datasets,
    intervals,
    raw_tables,
    weights,
    groups,
    deadlines,
    health_records,
    visit_models,
    plots,
    reports,
]
