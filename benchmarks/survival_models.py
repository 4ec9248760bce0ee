"""scikit-survival's models as the hazard with a history, beside the default."""

import time

import numpy as np
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_follow_up

from . import cells, study

THETA = [0.5, 2]
MODELS = {
    "The default": None,
    "`CoxPHSurvivalAnalysis()`": CoxPHSurvivalAnalysis(),
    "`CoxnetSurvivalAnalysis()`": CoxnetSurvivalAnalysis(),
    "`RandomSurvivalForest(min_samples_leaf=25)`": RandomSurvivalForest(
        min_samples_leaf=25
    ),
    "`GradientBoostingSurvivalAnalysis()`": GradientBoostingSurvivalAnalysis(),
}


def one_sample(seed: int) -> study.Record:
    X, y, history = make_follow_up(5000, design="clinic", random_state=seed)
    results, seconds, warns = [], [], []
    for hazard in MODELS.values():
        model = IncrementalEffectEstimator(None, hazard, theta=THETA, random_state=seed)
        began = time.process_time()
        with study.reliability_warnings() as caught:
            curve = model.fit(X, y, history=history).effect_curve_
        seconds.append(time.process_time() - began)
        warns.append(len(caught) > 0)
        both = curve, curve.contrast()
        results.append([[c.estimate for c in both], [c.std_error for c in both]])
    estimates, errors = np.swapaxes(results, 0, 1)
    moves = (estimates - estimates[0]) / errors[0]
    return {"moves": moves.reshape(len(MODELS), -1), "seconds": seconds, "warns": warns}


def with_a_history(run: study.Run) -> study.Rows:
    found, rows = run.simulate("survival models", one_sample, 12), []
    for k, name in list(enumerate(MODELS))[1:]:
        moves, seconds = found["moves"][:, k], found["seconds"]
        rows.append(
            {
                "Model": name,
                "Samples": len(moves),
                "Change at θ = ½": cells.mean(moves[:, 2]),
                "At θ = 2": cells.mean(moves[:, 3]),
                "Largest": cells.number(np.abs(moves).max()),
                "Time over the default's": cells.mean(seconds[:, k] / seconds[:, 0], 1),
                "Fits that warn": found["warns"][:, k].sum(),
            }
        )
    return rows
