"""Our estimates beside other programs' on the same cohorts.

Three programs' results are recorded here. Two are run, and need the `benchmark` extra.
"""

import contextlib
import io
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd

from skincr import EffectCurve, IncrementalEffectEstimator, StartWithin, from_intervals

from . import cells, study
from .study import REFERENCE

_CLOCKS = {
    "continuous": {"start": "start", "stop": "stop", "horizon": 1},
    "monthly": {"start": "month", "horizon": 12},
}


@dataclass(frozen=True)
class Comparison:
    """Another program's risk under one intervention."""

    cohort: str
    program: str
    theta: float
    risk: float
    std_error: float

    def table(self) -> pd.DataFrame:
        """Give the cohort in long form."""
        return pd.read_csv(REFERENCE / f"intervals_{self.cohort}.csv")

    def read(self, table: pd.DataFrame):
        """Give X, y and the history."""
        roles = {"id": "id", "treated": "treated", "event": "event"}
        return from_intervals(
            table, **roles, **_CLOCKS[self.cohort], covariates=["x", "marker"]
        )

    def ours(self) -> EffectCurve:
        """Fit the defaults."""
        X, y, history = self.read(self.table())
        model = IncrementalEffectEstimator(theta=self.theta, random_state=0)
        return model.fit(X, y, history=history).effect_curve_


COMPARISONS = [
    Comparison("continuous", "MultiStateTMLE", 2, 0.3296, 0.0169),
    Comparison("monthly", "ltmle", 0, 0.4215, 0.0183),
    Comparison("monthly", "cleverly", 1, 0.3240, 0.0114),
]
MONTHLY = COMPARISONS[1]


def is_high(t, X):
    return X["marker"] > 1


DEADLINES = {
    "never": 0,
    "at once": StartWithin(0),
    "by month 3": StartWithin(3, catch_up=0),
    "once high": StartWithin(0, when=is_high),
}
# On periods, a huge multiplier makes everyone start who could.
IMITATIONS = {
    "never": 0,
    "at once": 1000,
    "by month 3": lambda t, X: np.where(t > 2.5, 1000, 1),
    "once high": lambda t, X: np.where(is_high(t, X), 1000, 0),
}


def our_deadlines(long: pd.DataFrame, theta: dict) -> pd.DataFrame:
    X, y, history = MONTHLY.read(long)
    model = IncrementalEffectEstimator(theta=theta, random_state=0)
    return model.fit(X, y, history=history).effect_curve_.to_frame()


def clone_censor_weight(long: pd.DataFrame, n_bootstrap: int = 0) -> pd.DataFrame:
    """Give its risks for the first three strategies; it has no built-in threshold."""
    import ccw

    # It dates an event at the next month's row, and needs a row at the horizon.
    before = long.groupby("id")["treated"].shift(fill_value=0)
    rows = long.assign(starts=long["treated"] - before, lost=long["event"].isna() * 1)
    after = rows.groupby("id").tail(1).query("lost == 0")
    after = after.assign(month=after["month"] + 1, starts=0)
    rows = pd.concat([rows.assign(event=0), after]).sort_values(["id", "month"])
    starting = "x + marker + time"
    analysis = ccw.CCW(
        spec=ccw.DataSpec(
            "id",
            "month",
            "starts",
            "event",
            censoring=("lost",),
            baseline=("x",),
            time_varying=("marker",),
        ),
        strategies={
            "never": ccw.NoInitiationThrough(11),
            "at once": ccw.InitiateBy(0),
            "by month 3": ccw.InitiateBy(3),
        },
        weight_models={
            name: {"artificial_censor": formula, "lost": "x + marker"}
            for name, formula in zip(
                DEADLINES, [starting, "x + marker", "x + marker"], strict=False
            )
        },
        followup_end=12,
        censoring_model="separate",
        censoring_at_baseline=True,
        n_bootstrap=n_bootstrap,
    )
    result = analysis.fit(rows.astype({"event": int}))
    return pd.DataFrame({"estimate": result.risks, "std_error": result.risk_std_errors})


def g_formula(long: pd.DataFrame) -> pd.Series:
    """Give pygformula's risks, from linear and logistic models with one lag."""
    with patch("matplotlib.use"):  # it would ask for a screen
        from pygformula import ParametricGformula

    def rule(is_due, is_usual_before: bool = False):
        def intervene(now, pool, treated, time_name, t):
            usual = now[treated] == 1 if is_usual_before else False
            already = now["lag1_treated"] == 1 if t else False
            now[treated] = (usual | already | is_due(t, now)) * 1

        return [intervene]

    rules = [
        rule(lambda t, now: False),
        rule(lambda t, now: True),
        rule(lambda t, now: t >= 3, is_usual_before=True),
        rule(is_high),
    ]
    analysis = ParametricGformula(
        long.copy(),
        "id",
        "month",
        "event",
        "event ~ treated + marker + x + month",
        covnames=["marker", "treated"],
        covtypes=["normal", "binary"],
        covmodels=[
            "marker ~ lag1_marker + lag1_treated + x",
            "treated ~ marker + x + month",
        ],
        restrictions=[["treated", {"lag1_treated": lambda before: before == 0}, 1]],
        basecovs=["x"],
        outcome_type="survival",
        time_points=12,
        n_simul=10_000,
        int_descript=list(DEADLINES),
        **{f"Intervention{k}_treated": r for k, r in enumerate(rules, 1)},
    )
    with contextlib.redirect_stdout(io.StringIO()):
        analysis.fit()
    risks = analysis.summary_dict["gformula_results"].filter(like="g-form risk")
    return pd.Series(risks.iloc[-4:, 0].to_numpy(float), list(DEADLINES))


def with_its_error(risk: float, std_error: float) -> str:
    return f"{risk:.4f} ({std_error:.4f})"


def deadlines(run: study.Run) -> study.Rows:
    study.needs("ccw", "pygformula")
    long = MONTHLY.table()
    imitations = {f"{name}, imitated": theta for name, theta in IMITATIONS.items()}
    ours = our_deadlines(long, DEADLINES | imitations)[["estimate", "std_error"]]
    others = {
        "Imitated": ours["estimate"].iloc[4:].set_axis(list(DEADLINES)),
        study.version("clone-censor-weight"): clone_censor_weight(long)["estimate"],
        study.version("pygformula"): g_formula(long),
    }
    return [
        {"Start": name.capitalize(), "Ours": with_its_error(*ours.loc[name])}
        | {k: f"{risks[name]:.4f}" for k, risks in others.items() if name in risks}
        for name in DEADLINES
    ]


def recorded(run: study.Run) -> study.Rows:
    rows = []
    for other in COMPARISONS:
        (risk,), (error,) = (curve := other.ours()).estimate, curve.std_error
        rows.append(
            {
                "Program": other.program,
                "Time": other.cohort.capitalize(),
                "θ": other.theta,
                "Theirs": with_its_error(other.risk, other.std_error),
                "Ours": with_its_error(risk, error),
                "Apart": cells.number(abs(risk - other.risk) / other.std_error),
            }
        )
    return rows
