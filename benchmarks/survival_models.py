"""scikit-survival's models as the hazard with a history, beside the default."""

import time

import numpy as np
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_follow_up

from . import study

THETA = [0.5, 2]
MODELS = {
    "default": None,
    "Cox": CoxPHSurvivalAnalysis(),
    "Coxnet": CoxnetSurvivalAnalysis(),
    "forest": RandomSurvivalForest(min_samples_leaf=25),
    "boosting": GradientBoostingSurvivalAnalysis(),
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


def main() -> None:
    options = study.make_parser(__doc__, n_samples=12).parse_args()
    found = study.simulate("survival models", one_sample, options)
    print(f"In the default's standard errors: risks, then changes, at theta = {THETA}")
    for k, name in enumerate(MODELS):
        moves, seconds = found["moves"][:, k], found["seconds"][:, k]
        ratios = seconds / found["seconds"][:, 0]
        print(
            f"{name}: mean {moves.mean(axis=0).round(2)} "
            f"± {study.monte_carlo_error(moves).round(2)}, "
            f"largest {np.abs(moves).max():.2f}; {seconds.mean():.0f} s, "
            f"{ratios.mean():.1f} ± {study.monte_carlo_error(ratios):.1f} times the "
            f"default's; {found['warns'][:, k].sum()} fits warn"
        )


if __name__ == "__main__":
    main()
