"""Turn the attributes that formats 1 to 3 stored into records of format 4.

Formats 1 and 2 lack what later releases added, and get the values that their code
implied. Nothing here may import the engine, or follow a change of its rules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._utils.composites import final_estimators
from .._utils.typing import Array
from .old_paths import TUPLES, Bag, OldWarning
from .records import CLASSES, KIND, Record, map_within

_KINDS = {
    "Schedule": "Support",
    "Interventions": "GivenTheta",
    "Delay": "GapTime",
    "Results": "HistoryColumn",
    "Sheet": "HistoryTable",
    "StateBasis": "CovariateBasis",
    "States": "Visits",
    "Summary": "TextTable",
    "Tally": "RowCounts",
}
_ATTRIBUTES = {
    "Cohort": {"changes": "later_visits", "tally": "row_counts", "rank": "ordinal"},
    "EffectCurve": {"_is_gap": "_is_difference"},
    "Estimates": {"shift": "clipping"},
    "History": {"_sheets": "_tables"},
    "Measured": {"states": "visits"},
    "Slots": {"treatment": "starting", "dropout": "dropping"},
    "Support": {"instants": "atoms", "delays": "gaps"},
    "Cuts": {"delays": "gaps"},
    "Past": {"has_delay": "has_gap"},
    "RowCounts": {"cuts": "markers"},
}
_DROPPED = {"RowCounts": ["at_own_visit"], "Support": ["shared_times", "sizes"]}
_REBUILT = (
    "_cohort _diagnostics _folds _grid _hazard _n_capped _reference _scores _seed "
    "_theta _values _warnings dropout_models_ hazard_models_ influence_values_ "
    "outcome_models_ visit_models_"
)
_NEVER_MEMORISE = "SplineOutcome", "KnownOutcome", "DummyRegressor"
# The warnings that hold only for the fit's own interventions, by words of their texts.
_OF_STRATEGIES = {
    "Few subjects carry the weight": "extreme_weights",
    "The mean weight is far from 1": "mean_weight",
    "one bin of the time grid": "coarse_grid",
    "is 1 for everyone": "idle_function",
    "he deadline for": "few_stand_ins",
}
_IMPLIED: dict[str, Record] = {
    "AdditiveModel": {"_background": None},
    "Estimates": {
        "n_references": 1,
        "units": None,
        "possible": (-np.inf, np.inf),
        "clipping": 0.0,
    },
    "EffectCurve": {
        "_unchanged": "observed",
        "_is_over_time": False,
        "_is_difference": False,
        "_in_percent": False,
    },
    "HistoryTable": {"findings": []},
    "RowCounts": {"markers": 0, "unmeasured": 0},
    "NoEffectTest": {"_at_floor": False},
}


def convert(kind: str, attributes: Record) -> Record:
    """Give the record of a public object, or of a part of one."""
    names = _ATTRIBUTES.get(kind, {})
    renamed = {names.get(k, k): _emptied(value) for k, value in attributes.items()}
    record = _IMPLIED.get(kind, {}) | renamed
    for name in _DROPPED.get(kind, ()):
        record.pop(name, None)
    return _CONVERTERS[kind](record) if kind in _CONVERTERS else record


def _emptied(value: Any) -> Any:
    """Turn every bag in some nested lists, tuples and dictionaries into a record."""
    if type(value) in TUPLES.values():
        attributes = value._asdict()
    elif isinstance(value, Bag):
        attributes = vars(value)
    elif isinstance(value, OldWarning):
        return _finding(str(value), **vars(value))
    else:
        return map_within(value, _emptied)
    kind = _KINDS.get(name := type(value).__name__, name.lstrip("_"))
    return {KIND: kind} | convert(kind, attributes)


def _part(kind: str, /, **attributes: Any) -> Record:
    return {KIND: kind} | attributes


def _only(record: Record, *names: str) -> Record:
    return {name: record[name] for name in names}


def _hazard_learner(old: Record) -> Record:
    if "_baseline" not in old:
        return old
    periods = old["_baseline"]["periods"]
    if "_is_exhausted" in old:
        old["_exhausted"] = np.full(int(old.pop("_is_exhausted")), len(periods) - 1)
    if "_latest" in old:
        return {"_frailty": 0.0, "_most_waited": np.inf} | old
    return {"_scales": np.ones(periods[-1] + 1)} | old if "classifier_" in old else old


def _terms(old: Record) -> Record:
    return {"design_effect": np.ones(len(old["coef"]))} | old


def _outcome_model(old: Record) -> Record:
    implied = {"is_badly_scaled": False}
    if "ends_with_treatment" not in old:
        # Inside an ensemble, our learners saw the columns in the other order.
        ours = CLASSES["SplineOutcome"], CLASSES["KnownOutcome"]
        finals = final_estimators(old["model"])
        implied["ends_with_treatment"] = all(isinstance(m, ours) for m in finals)
    return implied | old


def _history(old: Record) -> Record:
    if "_tables" in old:
        return old
    who, ids = pd.factorize(old["_ids"])
    columns = {}
    for name, column in old["_values"].items():
        rows = np.flatnonzero(column.notna())
        columns[name] = _part("HistoryColumn", rows=rows, values=column.iloc[rows])
    table = _part(
        "HistoryTable",
        ids=ids.astype(old["_ids"].dtype),
        who=who,
        times=old["_times"],
        in_days=old["_in_days"],
        rounding=old["_rounding"],
        columns=columns,
    )
    return {"_tables": (table,), "_past": None}


def _summary(old: Record) -> Record:
    old["_frames"]["warnings"] = old["_frames"]["warnings"].map(str).astype(object)
    return old


def _visits(old: Record) -> Record:
    if "values" in old:
        table, every = old["values"], np.arange(len(old["since"]))
        labels = [] if table is None else getattr(table, "column_names", table.columns)
        old["repeats"] = np.zeros(len(every), bool)
        old["columns"] = {
            k: _part("Measured", visits=every, values=table[k]) for k in labels
        }
    return _only(old, "bounds", "since", "repeats", "columns")


def _cohort(old: Record) -> Record:
    n = len(old["time"])
    if "end" not in old:  # format 1
        old |= {"end": np.full(n, old["horizon"]), "exited": np.zeros(n, bool)}
        old |= {"has_events": False, "ties": "rounded", "notes": {}}
        old |= dict.fromkeys(["later_visits", "row_counts", "ordinal"])
    if "past" not in old:  # format 2
        old |= {"past": False, "past_columns": None, "added": {}}
        old |= {"labels": None, "label_name": "position"}
    start = {"time": old.pop("time"), "happened": old.pop("treated")}
    dropout = {"time": old.pop("end"), "happened": np.isnan(old["outcome"])}
    both = {"start": start, "dropout": dropout}.items()
    transitions = {k: _part("Transition", name=k, entry=None, **v) for k, v in both}
    return old | {"transitions": transitions}


def _estimator(old: Record) -> Record:
    old = dict.fromkeys(["dropout_model", "visit_model", "weight_cap"]) | old
    if "_cohort" in old:
        old = _from_format_1(old)
    if "_fit" not in old:
        return old
    fit, is_augmented = old["_fit"], "influence_values_" in old
    timeline, known = fit.get("timeline") or fit["slots"], None
    if is_augmented:
        known = np.column_stack([old["influence_values_"], old["_reference"]])
    results = _part(
        "FitResults",
        parameters={k: old[k] for k in sorted(old) if "_" not in (k[0], k[-1])},
        curve=old["effect_curve_"],
        diagnostics=old["_diagnostics"],
        scores=dict(old["_scores"]),
        n_capped=old.get("_n_capped", np.zeros(len(old["_diagnostics"]), int)),
        findings=[_finding(w) if isinstance(w, str) else w for w in old["_warnings"]],
    )
    converted = _part(
        "Fit",
        kernel=_kernel(timeline, fit["cohort"]),
        strategies=_strategies(fit["theta"], timeline["starting"]),
        fingerprints=None,
        cap=fit.get("cap", 1e300),
        is_augmented=is_augmented,
        folds=[_fold(fold, fit["folds"], fit["cohort"]) for fold in fit["folds"]],
        known=known,
        seed=fit["seed"],
    )
    values = [asked[0] for asked in old.get("_values", []) if asked]
    values += (old.get("_stored_means") or {}).get("values", [])
    kept = {name: value for name, value in old.items() if name not in _REBUILT.split()}
    means = list(map(_first_value, values))
    return kept | {"_fit": converted, "_results": results, "_stored_means": means}


def _finding(text: str, shareable: str | None = None, lasting: bool = False) -> Record:
    left_out = (
        "A warning is left out here, as it may describe individuals. summary() has it."
    )
    code = next((code for words, code in _OF_STRATEGIES.items() if words in text), None)
    return _part(
        "Finding",
        text=text,
        shareable=shareable or left_out,
        numbers={},
        code=code or "earlier_release",
        scope="strategies" if code else "data",
        lasting=lasting,
    )


def _from_format_1(old: Record) -> Record:
    cohort, folds = old["_cohort"], old.get("_folds")
    if folds is None:  # weighting alone
        everyone = np.arange(len(cohort["outcome"]))
        folds = [{"rows": everyone, "hazard": old["_hazard"], "outcome": None}]
    slots = {"starting": old["_grid"], "is_plain": True, "ties": "rounded", "coin": 0}
    fit = {name: old[f"_{name}"] for name in ("cohort", "theta", "seed")}
    fit |= {"slots": slots, "folds": folds}
    found = {"_scores": old.get("nuisance_scores_", {}), "_warnings": []}
    return (
        old | found | {"_fit": fit, "_history": None, "_reference": cohort["outcome"]}
    )


def _kernel(old: Record, cohort: Record) -> Record:
    """Keep each support. Before format 3 there is only its grid, which stands in."""
    both = {"start": old["starting"], "dropout": old.get("dropping")}
    supports = {k: s for k, s in both.items() if s and len(s.get("grid", s)["nodes"])}
    timeline = _part("Timeline", supports=supports, horizon=cohort["horizon"])
    timeline |= _only(old, "ties", "coin")
    kind = "ClosedForm" if old["is_plain"] else "Kernel"
    return _part(kind, cohort=cohort, timeline=timeline)


def _strategies(old: Record, starting: Record) -> Record:
    """Carry the cuts over, since a user's function may not work during a load."""
    given, grid = old["interventions"], starting.get("grid", starting)
    functions, members = iter(old["_functions"]), []
    for k, member in enumerate(given["members"]):
        if k in old.get("deadlines", ()):
            intervention = _part("Deadline", rule=old["deadlines"][k])
        elif not old["is_function"][k]:
            intervention = _part("Constant", theta=np.array([member]))
        elif k in old.get("stepped", ()):
            intervention = _part("Varying", function=member, cuts=old["stepped"][k][1])
        else:
            times = _jumps(next(functions)[1], grid)
            cuts = _part("Cuts", times=times, gaps=np.empty(0))
            intervention = _part("Varying", function=member, cuts=cuts)
        members.append({"start": intervention})
    return _part("Strategies", given=given, members=members)


def _jumps(parts: Record | None, grid: Record) -> Array:
    """Give the grid's inner edges, and the last start before each jump."""
    times, bounds = list(grid["edges"][1:-1]), grid["bounds"]
    if parts is not None:
        for k in np.unique(parts["bins"]):
            shares = parts["shares"][parts["bins"] == k]
            counts = np.cumsum(shares)[:-1] * np.diff(bounds)[k]
            times += list(grid["starts"][bounds[k] + counts.round().astype(int) - 1])
    return np.unique(times)


def _fold(old: Record, folds: list[Record], cohort: Record) -> Record:
    def past(is_seen: bool) -> Record:
        none = _part("Past", n_columns=cohort["X"].shape[1], has_gap=False)
        return (is_seen and cohort["past_columns"]) or none

    hazards = {}
    for name, hazard in {"start": old["hazard"], "dropout": old.get("dropout")}.items():
        if hazard is not None:
            between, at_visits = hazard.get("sees_past", (False, False))
            hazards[name] = _part(
                "Hazard",
                transition=name,
                between=hazard.get("between", hazard),
                past=past(between),
                at_visits=hazard.get("at_visits"),
                past_at_visits=past(at_visits),
            )
    sample = old.get("sample")
    if sample is not None and "predictor" not in sample:
        sample = _part("ValueSample", **_only(sample, "subjects", "parts"))
        sample["predictor"] = _predictor(old, folds)
    if sample is not None:
        predictor = sample["predictor"]
        predictor["past"] = past(predictor.pop("sees_past"))
        predictor["past_of_basis"] = past(cohort["past"] is not False)
    kept = _only(old, "rows", "outcome")
    return _part("Nuisances", hazards=hazards, sample=sample, **kept)


def _predictor(fold: Record, folds: list[Record]) -> Record:
    """In format 2, a model that may memorise was stood in for by the other folds'."""
    models, model_of = [fold["outcome"]], None
    if type(fold["outcome"]["model"]).__name__ not in _NEVER_MEMORISE:
        held_out_in = np.zeros(max(other["rows"].max() for other in folds) + 1, int)
        for k, other in enumerate(folds):
            held_out_in[other["rows"]] = k
        models = [other["outcome"] for other in folds]
        model_of = held_out_in[fold["sample"]["subjects"]]
    kept = _only(fold["sample"], "basis")
    return _part("Predictor", models=models, model_of=model_of, sees_past=False, **kept)


def _first_value(old: Record) -> Record:
    """Give the regression by which a fold of format 2 predicted at baseline."""
    features = old["features"]
    size = 3 + len(features["basis"]["_features"])
    coef = old["level"][0, :size] + old["shift"][0, :-1]
    kept = _only(features, "basis", "centre", "spread")
    return _part("BaselineRegression", coef=coef, largest_chance=4, **kept)


_CONVERTERS: dict[str, Callable[[Record], Record]] = {
    "IncrementalEffectEstimator": _estimator,
    "IncrementalIPWEstimator": _estimator,
    "FitSummary": _summary,
    "History": _history,
    "ClassifierHazard": _hazard_learner,
    "KaplanMeierHazard": _hazard_learner,
    "ProportionalHazard": _hazard_learner,
    "SplineHazard": _hazard_learner,
    # The parts of those.
    "Cohort": _cohort,
    "FittedOutcome": _outcome_model,
    "Visits": _visits,
    "Terms": _terms,
}
