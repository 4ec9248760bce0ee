"""Accuracy beside the oracle, and coverage, with deaths, dropout and a marker."""

from functools import partial

import numpy as np
import pandas as pd

from skincr import History, IncrementalEffectEstimator, make_event_target
from skincr.datasets import make_follow_up
from skincr.datasets._continuous import FOLLOW_UP_DESIGNS, simulate, true_mean

from . import study
from .oracle import oracle_influence
from .unseen import Curved

LAWS = {
    name: FOLLOW_UP_DESIGNS[name]
    for name in ("waiting_list", "no_benefit", "marker", "attrition")
} | {"curved": Curved()}
TIMES = np.linspace(0, 2, 9)[1:]
NONE = 1  # the position of theta = 1


def when_worst(t, X):
    return np.where(X["marker"] == 2, 3, 1)


def interventions(law) -> dict:
    theta = {"1/2": 0.5, "1": 1, "2": 2, "3": 3}
    return theta | {"3 when worst": when_worst} if len(law.first_marker) > 1 else theta


def true_values(law) -> dict[str, np.ndarray]:
    def truth(**options) -> np.ndarray:
        members = interventions(law).values()
        return np.array([true_mean(law, theta, **options) for theta in members])

    true = {"mean": truth()}
    true["contrast"] = true["mean"] - true["mean"][NONE]
    if law.has_event:
        true["restricted mean"] = truth(event_free=True)
        true["over time"] = np.array([true_mean(law, 2, time) for time in TIMES])
    return true


def one_sample(law, truth: dict, seed: int) -> study.Record:
    X, y, visits = simulate(law, 1000, np.random.default_rng(seed))
    history = None if visits is None else History(visits, id="id", time="time")
    theta = interventions(law)
    model = IncrementalEffectEstimator(theta=theta, random_state=seed)
    with study.reliability_warnings() as caught:
        curve = model.fit(X, y, history=history).effect_curve_
        record = {"warns": study.warned_of(caught, ["1/2", "2"], theta).any()}
        curves = {"mean": curve, "contrast": curve.contrast()}
        if law.has_event:
            curves["restricted mean"] = model.restricted_mean()
            curves["over time"] = model.risk_curves([2], TIMES)[2]
    for name, result in curves.items():
        band = result.uniform_band(n_draws=2000, multiplier="gaussian").to_frame()
        record[f"{name}: interval"] = study.covers(result.to_frame(), truth[name])
        record[f"{name}: band"] = study.covers(band, truth[name]).all()
    record["test rejects"] = curve.no_effect_test(n_draws=2000).pvalue <= 0.05
    oracle = oracle_influence(law, X, y, visits, list(theta.values())).mean(axis=0)
    return record | {"errors": [curve.estimate, oracle] - truth["mean"]}


def in_periods(y: np.ndarray, ties: str | None) -> np.ndarray:
    """Round the times of an event target up to 12 periods."""
    start, end = (np.ceil(6 * y[field]) for field in ("time", "end_time"))
    flags = {"competing": y["competing"], "treated": y["treated"]}
    return make_event_target(
        start, end, y["outcome"] == 1, horizon=12, ties=ties, **flags
    )


def rounded_sample(seed: int) -> study.Record:
    X, y, _ = make_follow_up(1000, design="no_benefit", random_state=seed)
    model = IncrementalEffectEstimator(theta=[0.5, 2, 3], random_state=seed)
    with study.reliability_warnings():
        curve = model.fit(X, in_periods(y, "rounded")).effect_curve_
    return {"test rejects": curve.no_effect_test(n_draws=2000).pvalue <= 0.05}


def beside_oracle(errors: np.ndarray) -> dict[str, np.ndarray]:
    """From errors of shape (samples, ours and the oracle's, interventions)."""
    table = {"bias": errors[:, 0].mean(axis=0)}
    for name, values in {
        "mean": errors,
        "contrast": errors - errors[..., [NONE]],
    }.items():
        with np.errstate(invalid="ignore"):
            ratio = study.rmse_ratio(values[:, 0], values[:, 1])
        table[f"{name}: RMSE ratio"], table[f"{name}: its error"] = ratio
    return table


def main() -> None:
    names = [*LAWS, "rounded"]
    parser = study.make_parser(__doc__, n_samples=400)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    for name in options.only:
        law = LAWS.get(name)
        sample = partial(one_sample, law, true_values(law)) if law else rounded_sample
        results = study.simulate(f"follow_up {name}", sample, options)
        print(f"\n{name}, {options.samples} samples")
        if law:
            table = beside_oracle(results.pop("errors"))
            print(pd.DataFrame(table, list(interventions(law))).round(4).to_string())
        for event, happened in results.items():
            print(f"{event}: {(100 * happened.mean(axis=0)).round(1)}%", flush=True)


if __name__ == "__main__":
    main()
