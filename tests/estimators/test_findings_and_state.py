"""What a fit says of itself is complete, is its own, and stays as it was."""

import pickle
import re
import warnings
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from skincr import (
    Family,
    History,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    ReliabilityWarning,
    StartWithin,
    from_intervals,
    make_event_target,
    make_target,
)
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import KnownHazard, ProportionalHazard, SplineHazard

from ..helpers import LINEAR, fit, quick

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N = 120
IDS = np.array([f"Person-{k}" for k in range(N)])
KNOWN = KnownHazard(lambda t, X: X["rate"].to_numpy() * t)


def listen(action, *arguments, **options):
    """Give the result, and the codes of the reliability warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action(*arguments, **options)
    ours = (w.message for w in caught if issubclass(w.category, ReliabilityWarning))
    return result, {warning.code for warning in ours}


def codes_in(shown):
    return set(shown.to_frame("warnings")["code"])


def ipw(*learners, **params):
    params = {"theta": [0.5, 2], "n_bootstrap": 2, "random_state": 0} | params
    return IncrementalIPWEstimator(*learners, **params)


def at_rates(*rates, n=600):
    """Give a group for each rate, whose starts are the quantiles of its law."""
    X = pd.DataFrame({"rate": np.repeat(rates, n)})
    start = np.tile(-np.log1p(-(np.arange(n) + 0.5) / n), len(rates)) / X["rate"]
    return X, make_target(
        start, np.random.default_rng(0).normal(size=len(X)), horizon=1
    )


def fit_known(X, y, theta, cap=None):
    return fit(X, y, LinearRegression(), KNOWN, theta=theta, cv=2, weight_cap=cap)


# Warnings about the data


def code_for_never():
    rng = np.random.default_rng(0)
    y = make_target(rng.exponential(1, N), rng.normal(size=N), horizon=1, ids=IDS)
    relapse = np.where(np.arange(N) % 2, 0, rng.uniform(0, 1, N))
    people = pd.DataFrame({"id": IDS, "relapse": relapse})
    return None, y, History.from_events(people, id="id", columns=["relapse"])


def code_for_never_in_a_combined_history():
    _, y, relapses = code_for_never()
    rng = np.random.default_rng(1)
    labs = pd.DataFrame({"id": IDS, "t": rng.random(N), "lab": rng.normal(size=N)})
    X = pd.DataFrame({"lab": rng.normal(size=N)})
    return X, y, History.combine(History(labs, id="id", time="t"), relapses)


def dates_with_hours():
    """Only the starts have a time of day, and seven come on the horizon's day."""
    rng = np.random.default_rng(0)
    entry = pd.Series(pd.Timestamp("2020-01-01"), IDS)
    wait, stay = rng.integers(1, 150, N), np.minimum(rng.integers(20, 300, N), 100)
    wait[:7] = stay[:7] = 100
    wait = np.where((wait < stay) | (np.arange(N) < 7), wait + 0.5, np.nan)
    start = entry + pd.to_timedelta(wait, "D")
    clock = {"baseline": entry, "horizon": pd.Timedelta(days=100)}
    return start, entry + pd.to_timedelta(stay, "D"), stay < 100, clock


def hours_in_a_target():
    start, end, _, clock = dates_with_hours()
    outcome = np.random.default_rng(1).normal(size=N)
    return None, make_target(start, outcome, end_time=end, **clock), None


def hours_in_an_event_target():
    start, end, died, clock = dates_with_hours()
    return None, make_event_target(start, end, died, **clock), None


def long_table():
    rng = np.random.default_rng(0)
    start, death = rng.geometric(0.2, N) - 1, rng.geometric(0.1, N)
    who, step = np.nonzero(np.arange(6) < death[:, None])
    columns = {"id": IDS[who], "from": step, "to": step + 1, "x": who % 3}
    flags = {"on": step >= start[who], "died": step + 1 == death[who]}
    return pd.DataFrame(columns | flags)


def read_long_table(table, horizon=5):
    roles = {"id": "id", "start": "from", "stop": "to", "treated": "on"}
    return from_intervals(
        table, **roles, event="died", covariates=["x"], horizon=horizon
    )


def late_entry():
    table = long_table()
    table.loc[table["id"].isin(IDS[:17]), ["from", "to"]] += 3
    return read_long_table(table)


def final_status_on_every_row():
    table = long_table()
    dead = table.loc[table["died"] & (table["from"] > 0), "id"]
    table = table[~table["id"].isin(dead.iloc[7:])]
    return read_long_table(table.assign(died=table["id"].isin(dead) | table["died"]))


def months_in_days():
    table = long_table()
    first = np.datetime64("2020-01") + table["x"].to_numpy()
    dates = {k: (first + table[k].to_numpy()).astype("M8[s]") for k in ("from", "to")}
    return read_long_table(table.assign(**dates), pd.Timedelta(days=150))


@pytest.mark.parametrize(
    "read",
    [
        code_for_never,
        code_for_never_in_a_combined_history,
        hours_in_a_target,
        hours_in_an_event_target,
        late_entry,
        final_status_on_every_row,
        months_in_days,
    ],
)
@pytest.mark.slow
def test_a_warning_on_reading_reaches_the_fit_the_summary_and_the_report(read):
    data, codes = listen(read)
    assert codes
    assert codes <= listen(quick, *data)[1]
    model, of_fit = listen(quick, *pickle.loads(pickle.dumps(data)))
    assert codes <= of_fit
    assert all(re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", code) for code in of_fit)
    summary, report = model.summary(), model.report()
    for shown in (summary, report):
        assert list(shown.to_frame("warnings")) == ["warning", "code"]
        assert codes_in(shown) == of_fit
    assert "No warnings" not in str(summary)
    shared = report.to_frame("warnings").set_index("code")["warning"][list(codes)]
    assert not shared.str.contains(r"Person|\d").any()


@pytest.mark.parametrize("read", [code_for_never, late_entry])
def test_a_warning_on_reading_reaches_a_stored_ipw_fit(read):
    (X, y, history), codes = listen(read)
    model, of_fit = listen(ipw().fit, X, y, history=history)
    assert set() < codes <= of_fit
    assert codes <= codes_in(pickle.loads(pickle.dumps(model)).summary())


# One rule for heavy weights
#
# With a cumulative hazard H and a = 2θ − 1, the mean square of the weights is
# θ² (1 − exp(−aH)) / a + exp(−aH). For H = 2.5 that leaves an effective 26% of the
# sample at θ = 0.25, 92% at 0.75, and 23% at 8. The limit is 40% for slowed treatment,
# and otherwise 10%. Those rules hold without a cap. A cap of 2 leaves 37% to the
# outcome model at 0.25, and none at 0.75.
VERDICTS = {0.25: True, 0.75: False, 8: False}


def verdicts(code, ask):
    return {theta: code in listen(ask, theta)[1] for theta in VERDICTS}


def as_function(theta):
    return lambda t, X: np.full(len(t), theta)


def as_family(theta):
    return Family(lambda t, X, value: np.full(len(t), value), [theta])


@pytest.mark.parametrize("written", [as_function, as_family])
@pytest.mark.parametrize("asked_in", ["fit", "ipw", "evaluate", "uptake_curve"])
def test_a_function_gets_the_verdict_of_its_number(asked_in, written):
    X, y = at_rates(2.5)
    model = fit_known(X, y, 1)
    ask = {
        "fit": lambda theta: fit_known(X, y, theta),
        "ipw": lambda theta: ipw(KNOWN, theta=theta).fit(X, y),
        "evaluate": model.evaluate,
        "uptake_curve": model.uptake_curve,
    }[asked_in]
    assert verdicts("extreme_weights", ask) == VERDICTS
    assert verdicts("extreme_weights", lambda theta: ask(written(theta))) == VERDICTS


@pytest.mark.parametrize("written", [float, as_function])
def test_a_function_gets_the_verdict_of_its_number_under_a_cap(written):
    model = fit_known(*at_rates(2.5, 0.625), 1, cap=2)
    for theta in (0.25, 0.75):
        codes = listen(model.subgroup_curves, "rate", written(theta))[1]
        assert ("extreme_weights_in_group" in codes) == VERDICTS[theta]
        assert ("extreme_weights" in codes) == VERDICTS[theta]


def test_a_function_gets_the_verdict_of_its_number_with_follow_up():
    X, y = at_rates(2.5)
    end = np.where(np.arange(len(X)) % 20 == 0, 0.99, 1)
    start = np.where(y["treated"] & (y["time"] < end), y["time"], np.nan)
    model = fit_known(X, make_event_target(start, end, end < 1, horizon=1), 1)
    assert verdicts("extreme_weights", model.evaluate) == VERDICTS
    found = verdicts("extreme_weights", lambda k: model.evaluate(as_function(k)))
    assert found == VERDICTS


@pytest.mark.parametrize("written", [float, as_function])
def test_a_subgroup_gets_the_verdict_that_it_would_get_alone(written):
    model = fit_known(*at_rates(2.5, 0.625), 1)
    found = verdicts(
        "extreme_weights_in_group", lambda k: model.subgroup_curves("rate", written(k))
    )
    assert found == VERDICTS


def test_matching_gets_the_verdict_of_the_multiplier_that_it_finds():
    for theta in (0.75, 0.25):
        model = fit_known(*at_rates(2.5, 2.5 * theta), 1)
        codes = listen(model.match_uptake, "rate", reference=2.5 * theta)[1]
        assert ("extreme_weights_in_group" in codes) == VERDICTS[theta]


# A report's own warnings


def test_a_report_has_no_warning_about_interventions_that_it_leaves_out():
    X, y = at_rates(2.5)
    X["id"] = np.random.default_rng(0).permutation(len(X))
    mild, of_data = listen(fit_known, X, y, 0.75)
    troubled = {
        "heavy": 0.25,
        "huge": 1000,
        "idle": as_function(1),
        "unsupported": StartWithin(0.002),
        "never open": StartWithin(0.1, when=lambda t, X: t > 5, before=1),
    }
    model, of_fit = listen(fit_known, X, y, troubled)
    assert set() < of_data < of_fit
    assert_frame_equal(
        model.report(theta=0.75).to_frame("warnings"),
        mild.report().to_frame("warnings"),
    )


def test_a_report_warns_of_its_own_interventions_and_of_the_data():
    (X, y, history), of_data = listen(code_for_never)
    model = quick(X, y, history, theta={"of the fit": 200})
    report = model.report(theta={"of the report": 100})
    text = " ".join(report.to_frame("warnings")["warning"])
    assert "'of the report'" in text
    assert "'of the fit'" not in text
    assert of_data | {"extreme_weights"} <= codes_in(report)


# Uptake in an IPW report

SPEEDS = [0.5, 0.6, 0.8, 1.2, 1.5, 1.8, 2]


@pytest.mark.parametrize(
    ("theta", "speeds"),
    [
        pytest.param(SPEEDS, sorted([1, *SPEEDS]), id="numbers"),
        pytest.param(
            Family(lambda t, X, k: np.full(len(t), k), SPEEDS),
            [1, *SPEEDS],
            id="family",
        ),
        pytest.param({"a": 2, "b": StartWithin(0.5)}, [1, 2, np.inf], id="deadline"),
    ],
)
def test_an_ipw_report_has_the_uptake_of_every_strategy(theta, speeds):
    model = ipw(KNOWN, theta=theta).fit(*at_rates(1.0))
    report, summary = model.report().to_frame(), model.summary().to_frame()
    # The starts are exact quantiles, so only the steps of 1/600 and the bins are left.
    assert_allclose(report["uptake"], -np.expm1(-np.array(speeds)), atol=0.01)
    for row in summary.itertuples():
        same = np.isclose(report["estimate"], row.estimate, rtol=1e-9, atol=0)
        assert_allclose(report.loc[same, "uptake"].item(), row.uptake)


def test_an_ipw_report_has_the_uptake_of_usual_care_despite_dropout():
    X, y, _ = make_follow_up(300, random_state=0)
    without, having = (ipw(theta=theta).fit(X, y) for theta in ([2], [1, 2]))
    assert_allclose(
        without.report().to_frame()["uptake"], having.summary().to_frame()["uptake"]
    )


# The settings of a report


def methods_of(model):
    with TemporaryDirectory() as folder:
        report = model.report(path := Path(folder, "report.html"))
        page = path.read_text("utf-8")
    paragraph = re.search(r'(?s)<p id="methods">.*?</p>', page)[0]
    return report.to_frame("settings")["value"].to_dict(), paragraph


def fit_small(make):
    return make().fit(None, make_cohort(200, random_state=0)[1])


@cache
def untouched_methods(make):
    return methods_of(fit_small(make))


def small_aipw():
    learners = LinearRegression(), SplineHazard(n_knots=3)
    params = {"theta": [0.5, 2], "time_grid": [0, 0.5, 1, 1.5, 2], "cv": 2}
    return IncrementalEffectEstimator(*learners, **params, random_state=0)


def set_the_params_of_aipw(model):
    model.set_params(cv=7, n_repeats=3, theta=None, hazard_model__n_knots=9)
    model.set_params(outcome_model=None, weight_cap=77, time_grid=13, random_state=5)


def set_the_params_of_ipw(model):
    model.set_params(n_bootstrap=999, theta=None, hazard_model__alpha=7)


def change_the_arguments_in_place(model):
    model.hazard_model.n_knots = 9
    model.outcome_model.set_params(fit_intercept=False)
    model.time_grid.insert(1, 0.25)
    model.theta.append(3)


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (small_aipw, set_the_params_of_aipw),
        (small_aipw, change_the_arguments_in_place),
        (ipw, set_the_params_of_ipw),
    ],
)
def test_a_report_describes_the_fit_that_was_made(make, change):
    change(model := fit_small(make))
    assert methods_of(model) == untouched_methods(make)


# Public attributes


def fit_everything():
    """Fit all four kinds of learner."""
    X, y, history = make_follow_up(250, design="clinic", random_state=0)
    model = IncrementalEffectEstimator(
        *LINEAR,
        dropout_model=ProportionalHazard(),
        visit_model=LogisticRegression(solver="newton-cholesky"),
        theta=[0.5, 2],
        cv=2,
        random_state=0,
    )
    return model.fit(X, y, history=history), X, y


def answers_of(model, X, y):
    summary = model.summary()
    results = {
        "summary": summary,
        "evaluate": model.evaluate(1.5),
        "uniform_band": model.uniform_band(n_draws=1000),
        "subgroup_curves": model.subgroup_curves(lambda X: X["lab"] > 0),
        "sensitivity": model.sensitivity(),
    }
    return {name: result.to_frame() for name, result in results.items()} | {
        "learners": summary.to_frame("learners"),
        "balance": model.balance(),
        "predict": pd.DataFrame(model.predict(X)),
        "score": pd.DataFrame([model.score(X, y)]),
    }


@cache
def untouched_answers():
    return answers_of(*fit_everything())


def assert_untouched(model, X, y):
    for name, answer in answers_of(model, X, y).items():
        assert_frame_equal(answer, untouched_answers()[name], rtol=1e-9, obj=name)


def test_changing_the_arrays_of_a_fit_in_place_changes_no_answer():
    model, X, y = fit_everything()
    values = model.influence_values_
    values -= values.mean(axis=0)
    model.time_grid_[:] = 0
    model.folds_[0][:] = 0
    model.nuisance_scores_.clear()
    assert_untouched(model, X, y)


def refit_on_noise(learner):
    rng, n = np.random.default_rng(0), 100
    X = rng.normal(size=(n, learner.n_features_in_))
    if hasattr(learner, "feature_names_in_"):
        X = pd.DataFrame(X, columns=learner.feature_names_in_)
    y = np.arange(n) % 2
    if isinstance(learner, ProportionalHazard):
        y = np.rec.fromarrays([y == 1, rng.uniform(1, 730, n)], names="treated,time")
    learner.fit(X, y)


@pytest.mark.parametrize("role", ["hazard", "outcome", "dropout", "visit"])
def test_refitting_a_fitted_learner_changes_no_answer(role):
    model, X, y = fit_everything()
    refit_on_noise(getattr(model, f"{role}_models_")[0])
    assert_untouched(model, X, y)


def test_assigning_to_the_curve_changes_no_answer():
    model, X, y = fit_everything()
    model.effect_curve_ = model.evaluate([0.8, 1.25])
    assert_untouched(model, X, y)


def test_attributes_reach_neither_the_answers_of_the_papers_case_nor_a_refit():
    X, y = make_cohort(200, as_frame=True, random_state=0)
    model, untouched = quick(X, y), quick(X, y)
    model.influence_values_[:] = 0
    model.effect_curve_ = model.evaluate(3)
    for learner in (*model.hazard_models_, *model.outcome_models_):
        refit_on_noise(learner)
    for same in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(same.predict(X), untouched.predict(X))
        assert_allclose(
            same.sensitivity().to_frame(), untouched.sensitivity().to_frame()
        )
        assert str(same.summary()) == str(untouched.summary())
    reports = model.report(), untouched.report()
    for table in ("estimates", "curve", "support", "balance", "sensitivity"):
        assert_frame_equal(*(report.to_frame(table) for report in reports))

    X, y = make_cohort(150, as_frame=True, random_state=1)
    fresh = clone(model).fit(X, y)
    model.fit(X, y)
    assert_array_equal(model.influence_values_, fresh.influence_values_)
    assert_frame_equal(model.effect_curve_.to_frame(), fresh.effect_curve_.to_frame())
    assert_array_equal(model.outcome_models_[0].coef_, fresh.outcome_models_[0].coef_)
    assert_array_equal(
        *(m.hazard_models_[0].predict_cumulative_hazard(X, [1]) for m in (model, fresh))
    )


# A function that changes after the fit

USES = {
    "summary": lambda model, X: model.summary(),
    "report": lambda model, X: model.report(),
    "balance": lambda model, X: model.balance(),
    "heaviest": lambda model, X: model.heaviest(),
    "predict": lambda model, X: model.predict(X),
    "uptake_curve": lambda model, X: model.uptake_curve(),
    "subgroup_curves": lambda model, X: model.subgroup_curves(lambda X: X["x0"] > 0.5),
    "sensitivity": lambda model, X: model.sensitivity(),
    "risk_curves": lambda model, X: model.risk_curves(),
}


@pytest.mark.parametrize("case", ["function", "family", "when", "paper's case", "ipw"])
def test_a_function_that_has_changed_is_refused_wherever_it_would_be_used(case):
    X, y, _ = make_follow_up(300, random_state=0)
    if case == "paper's case":
        X, y = make_cohort(300, as_frame=True, random_state=0)
    loop = SimpleNamespace(cut=X["x0"].median())

    def is_high(t, X):
        return X["x0"] > loop.cut

    theta = {
        "family": Family(lambda t, X, k: np.where(is_high(t, X), k, 1), [0.5, 2]),
        "when": StartWithin(1, when=is_high, before=1),
    }.get(case, lambda t, X: np.where(is_high(t, X), 2, 1))
    model = ipw(theta=theta).fit(X, y) if case == "ipw" else quick(X, y, theta=theta)
    absent = {"when": "sensitivity", "paper's case": "risk_curves"}.get(case)
    uses = {k: use for k, use in USES.items() if hasattr(model, k) and k != absent}

    def answers_without_it():
        others = [] if case == "ipw" else map(model.evaluate, (1.5, as_function(0.7)))
        return pd.concat(curve.to_frame() for curve in [model.effect_curve_, *others])

    for use in uses.values():
        use(model, X)
    before, loop.cut = answers_without_it(), X["x0"].quantile(0.75)
    for use in uses.values():
        with pytest.raises(ValueError, match="has changed"):
            use(model, X)
    assert_frame_equal(answers_without_it(), before)


# Weights of 0


def test_the_summary_and_the_report_count_only_those_with_a_weight(make_estimator):
    rng, n = np.random.default_rng(0), 300
    start, end = rng.exponential(1, n), np.minimum(rng.exponential(2, n), 1)
    died, started = (end < 1) & (rng.random(n) < 0.6), start < end
    clusters, kept = np.arange(n) // 3, np.arange(n) >= 90
    y = make_event_target(
        np.where(started, start, np.nan), end, died, horizon=1, clusters=clusters
    )
    X = pd.DataFrame({"x": np.where(np.arange(n) % 10, rng.normal(size=n), np.nan)})
    weights = kept * rng.uniform(1, 2, n)
    model = make_estimator().fit(X, y, sample_weight=weights)
    summary, report = model.summary(), model.report()
    ours, shared = summary.to_frame("cohort"), report.to_frame("cohort")

    assert ours["value"]["Subjects"] == shared["value"]["People"] == 210
    assert ours["value"]["Left out, with a weight of 0"] == 90
    assert ours["value"]["Clusters"] == shared["value"]["Clusters"] == 70
    worth = weights.sum() ** 2 / (weights**2).sum()
    assert ours["value"]["Worth, given their weights"] == round(worth)
    for in_summary, in_report, marked in [
        ("Started treatment", "Started treatment", started),
        ("Had the event", "Had the outcome", died),
        ("Dropped out", "Lost to follow-up", (end < 1) & ~died),
        ("Followed to the horizon", "Followed to the end", end == 1),
    ]:
        for row in (ours.loc[in_summary], shared.loc[in_report]):
            assert row["value"] == marked[kept].sum()
            assert row["share"] == pytest.approx(marked[kept].mean())
    assert summary.to_frame("covariates")["blanks"]["x"] == 21
    assert report.to_frame("baseline")["count"]["x", "blank"] == 21


@pytest.mark.parametrize("clusters", [None, np.arange(300) // 3])
def test_a_group_without_any_weight_is_refused_for_that_reason(clusters):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": np.arange(300) // 100})
    y = make_target(
        rng.exponential(1, 300), rng.normal(size=300), horizon=1, clusters=clusters
    )
    model = fit(X, y, *LINEAR, cv=2, sample_weight=1.0 * (X["site"] > 0))
    for ask in (model.subgroup_curves, lambda by: model.match_uptake(by, reference=1)):
        with pytest.raises(ValueError, match="sample_weight") as raised:
            ask("site")
        assert "lies within one" not in str(raised.value)
