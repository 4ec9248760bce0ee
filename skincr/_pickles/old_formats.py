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
    "BinnedTheta": "Strategies",
    "Interventions": "GivenTheta",
    "Delay": "GapTime",
    "Results": "HistoryColumn",
    "Sheet": "HistoryTable",
    "StateBasis": "CovariateBasis",
    "States": "Visits",
    "Summary": "TextTable",
    "Tally": "RowCounts",
    "_Pieces": "Parts",
}
_ATTRIBUTES = {
    "Cohort": {"changes": "later_visits", "tally": "row_counts"},
    "Estimates": {"shift": "clipping"},
    "History": {"_sheets": "_tables"},
    "Measured": {"states": "visits"},
    "Strategies": {"interventions": "given"},
    "Past": {"has_delay": "has_gap"},
    "RowCounts": {"cuts": "markers"},
}
_REBUILT = (
    "_diagnostics",
    "_n_capped",
    "_reference",
    "_scores",
    "_warnings",
    "influence_values_",
    "outcome_models_",
    "hazard_models_",
    "dropout_models_",
    "visit_models_",
)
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
        "_is_gap": False,
        "_in_percent": False,
    },
    "HistoryTable": {"findings": []},
    "NoEffectTest": {"_at_floor": False},
}


def convert(kind: str, attributes: Record) -> Record:
    """Give the record of a public object, or of a part of one."""
    names = _ATTRIBUTES.get(kind, {})
    renamed = {names.get(k, k): _emptied(value) for k, value in attributes.items()}
    record = _IMPLIED.get(kind, {}) | renamed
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


def _visits(old: Record) -> Record:
    if "values" in old:
        table, every = old["values"], np.arange(len(old["since"]))
        labels = [] if table is None else getattr(table, "column_names", table.columns)
        old["repeats"] = np.zeros(len(every), bool)
        old["columns"] = {
            k: _part("Measured", visits=every, values=table[k]) for k in labels
        }
    return _only(old, "bounds", "since", "repeats", "columns")


def _tally(old: Record) -> Record:
    return _only(
        {"markers": 0, "unmeasured": 0} | old,
        "used",
        "ignored",
        "markers",
        "unmeasured",
    )


def _cohort(old: Record) -> Record:
    n = len(old["time"])
    implied = {
        "end": np.full(n, old["horizon"]),
        "exited": np.zeros(n, bool),
        "has_events": False,
        "ties": "rounded",
        "notes": {},
        "past": False,
        "added": {},
        "label_name": "position",
    }
    return (
        dict.fromkeys(["later_visits", "row_counts", "rank", "past_columns", "labels"])
        | implied
        | old
    )


def _support(old: Record) -> Record:
    return {k: v for k, v in old.items() if k not in ("shared_times", "sizes")}


def _estimator(old: Record) -> Record:
    old = dict.fromkeys(["dropout_model", "visit_model", "weight_cap"]) | old
    if "_cohort" in old:
        old = _from_format_1(old)
    if "slots" in old.get("_fit", ()):
        old = _from_format_2(old)
    elif old.get("_stored_means"):
        old["_stored_means"] = [_first_value(v) for v in old["_stored_means"]["values"]]
    if "_fit" not in old:
        return old
    fit, kept = old["_fit"], {k: v for k, v in old.items() if k not in _REBUILT}
    is_augmented = "influence_values_" in old
    known = (
        np.column_stack([old["influence_values_"], old["_reference"]])
        if is_augmented
        else None
    )
    fit["strategies"] = fit.pop("theta")
    results = _part(
        "FitResults",
        parameters={k: old[k] for k in sorted(old) if "_" not in (k[0], k[-1])},
        curve=old["effect_curve_"],
        diagnostics=old["_diagnostics"],
        scores=dict(old["_scores"]),
        n_capped=old["_n_capped"],
        findings=[_finding(w) if isinstance(w, str) else w for w in old["_warnings"]],
    )
    return kept | {
        "_fit": fit | {"is_augmented": is_augmented, "known": known},
        "_results": results,
    }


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
    cohort = old.pop("_cohort")
    folds = old.pop("_folds", None) or [
        {
            "rows": np.arange(len(cohort["time"])),
            "hazard": old.pop("_hazard"),
            "outcome": None,
        }
    ]
    none = np.empty(0)
    no_dropout = _part(
        "TimeGrid",
        edges=np.array([cohort["horizon"]]),
        nodes=none,
        starts=none,
        bounds=np.zeros(1, int),
    )
    slots = {
        "treatment": old.pop("_grid"),
        "dropout": no_dropout,
        "is_plain": True,
        "ties": "rounded",
        "coin": 0,
    }
    folds = [{"dropout": None, "sample": None} | fold for fold in folds]
    fit = {
        "cohort": cohort,
        "slots": slots,
        "folds": folds,
        "theta": old.pop("_theta"),
        "seed": old.pop("_seed"),
    }
    return old | {
        "_fit": fit,
        "_history": None,
        "_reference": cohort["outcome"],
        "_warnings": [],
        "_scores": old.get("nuisance_scores_", {}),
    }


def _from_format_2(old: Record) -> Record:
    """Move a fit from the shared slots of format 2 to intervals."""
    fit, slots = old["_fit"], old["_fit"]["slots"]
    # No support was decided, so the grids stand in for them.
    timeline = _part(
        "Timeline",
        starting=slots["treatment"],
        dropping=slots["dropout"],
        **_only(slots, "is_plain", "ties", "coin"),
    )
    theta = fit["theta"] | {
        "deadlines": {},
        "stepped": {},
        "is_constant": ~fit["theta"]["is_function"],
    }
    theta["constants"] = theta.pop("_constants")
    if not slots["is_plain"]:
        for position, (function, parts) in zip(
            np.flatnonzero(theta["is_function"]).tolist(),
            theta["_functions"],
            strict=True,
        ):
            theta["stepped"][position] = (
                function,
                _part(
                    "Cuts", times=_jumps(parts, slots["treatment"]), delays=np.empty(0)
                ),
            )
    fit = _part(
        "Fit",
        timeline=timeline,
        folds=_folds(fit["folds"]),
        theta=theta,
        cap=1e300,
        **_only(fit, "cohort", "seed"),
    )
    values = [_first_value(asked[0]) for asked in old.pop("_values", []) if asked]
    return old | {
        "_fit": fit,
        "_n_capped": np.zeros(len(theta["is_function"]), int),
        "_stored_means": values or None,
    }


def _first_value(old: Record) -> Record:
    """Give the regression by which a fold of format 2 predicted at baseline."""
    features = old["features"]
    size = 3 + len(features["basis"]["_features"])
    coef = old["level"][0, :size] + old["shift"][0, :-1]
    return _part(
        "BaselineRegression",
        coef=coef,
        largest_chance=4,
        **_only(features, "basis", "centre", "spread"),
    )


def _folds(folds: list[Record]) -> list[Record]:
    held_out_in = np.zeros(max(fold["rows"].max() for fold in folds) + 1, int)
    for k, fold in enumerate(folds):
        held_out_in[fold["rows"]] = k
    converted = []
    for fold in folds:
        if (sample := fold["sample"]) is not None:
            predictor = _part(
                "Predictor",
                models=[fold["outcome"]],
                model_of=None,
                sees_past=False,
                basis=sample["basis"],
            )
            if type(fold["outcome"]["model"]).__name__ not in (
                "SplineOutcome",
                "KnownOutcome",
                "DummyRegressor",
            ):
                predictor["models"] = [other["outcome"] for other in folds]
                predictor["model_of"] = held_out_in[sample["subjects"]]
            sample = _part(
                "ValueSample", predictor=predictor, **_only(sample, "subjects", "parts")
            )
        hazards = {
            name: fold[name]
            and _part(
                "Hazard",
                between=fold[name],
                at_visits=None,
                is_dropout=name == "dropout",
                sees_past=(False, False),
            )
            for name in ("hazard", "dropout")
        }
        converted.append(
            _part("Fold", sample=sample, **hazards, **_only(fold, "rows", "outcome"))
        )
    return converted


def _jumps(parts: Record | None, grid: Record) -> Array:
    """Give the grid's inner edges, and the last start before each jump."""
    times, bounds = list(grid["edges"][1:-1]), grid["bounds"]
    if parts is not None:
        for k in np.unique(parts["bins"]):
            counts = (
                np.cumsum(parts["shares"][parts["bins"] == k])[:-1] * np.diff(bounds)[k]
            )
            times += list(grid["starts"][bounds[k] + counts.round().astype(int) - 1])
    return np.unique(times)


_CONVERTERS: dict[str, Callable[[Record], Record]] = {
    "IncrementalEffectEstimator": _estimator,
    "IncrementalIPWEstimator": _estimator,
    "History": _history,
    "ClassifierHazard": _hazard_learner,
    "KaplanMeierHazard": _hazard_learner,
    "ProportionalHazard": _hazard_learner,
    "SplineHazard": _hazard_learner,
    # The parts of those.
    "Cohort": _cohort,
    "FittedOutcome": _outcome_model,
    "Schedule": _support,
    "Visits": _visits,
    "RowCounts": _tally,
    "Terms": _terms,
}
