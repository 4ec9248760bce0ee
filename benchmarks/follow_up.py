"""Accuracy beside the oracle, and coverage, with deaths, dropout and a marker."""

from functools import partial

import numpy as np

from skincr import History, IncrementalEffectEstimator
from skincr.datasets._continuous import FOLLOW_UP_DESIGNS, simulate, true_mean

from . import cells, study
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
    with study.reliability_warnings():
        curve = model.fit(X, y, history=history).effect_curve_
        curves = {"mean": curve, "contrast": curve.contrast()}
        if law.has_event:
            curves["restricted mean"] = model.restricted_mean()
            curves["over time"] = model.risk_curves([2], TIMES)[2]
    record = {}
    for name, result in curves.items():
        band = result.uniform_band(n_draws=2000, multiplier="gaussian").to_frame()
        record[f"{name}: interval"] = study.covers(result.to_frame(), truth[name])
        record[f"{name}: band"] = study.covers(band, truth[name]).all()
    oracle = oracle_influence(law, X, y, visits, list(theta.values())).mean(axis=0)
    return record | {"errors": [curve.estimate, oracle] - truth["mean"]}


def beside_oracle(run: study.Run) -> study.Rows:
    rows = []
    for name, law in LAWS.items():
        sample = partial(one_sample, law, true_values(law))
        found = run.simulate(f"follow_up {name}", sample, 200)
        means = found["errors"]  # (samples, ours and the oracle's, interventions)
        changes = np.delete(means - means[..., [NONE]], NONE, axis=-1)
        found["contrast: interval"] = np.delete(found["contrast: interval"], NONE, 1)
        row = {"Design": f"`{name}`", "Samples": len(means)}
        for label, errors in {"RMSE ratio": means, "Of changes": changes}.items():
            row[label] = cells.largest_ratio(errors[:, 0], errors[:, 1])
        covered = {
            "Covers means": "mean: interval",
            "Changes": "contrast: interval",
            "Restricted means": "restricted mean: interval",
            "Band over θ": "mean: band",
            "Band over time": "over time: band",
        }
        row |= {
            k: cells.percent_span(found[v]) for k, v in covered.items() if v in found
        }
        rows.append(row)
    return rows
