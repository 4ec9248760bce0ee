"""Two drugs that everybody starts at time 0, beside DoubleML's average effect.

Both programs get the same folds, linear and logistic learners, and no cap or trimming.
"""

import time
import warnings
from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from skincr import IncrementalEffectEstimator, make_target

from . import cells, study

DESIGNS = {
    "constant": "A constant effect",
    "varying": "An effect that varies",
    "binary": "A 0/1 outcome",
    "theirs": "DoubleML's `make_irm_data`",
}


def draw(design: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the covariates, who gets the second drug, and the outcome."""
    if design == "theirs":
        from doubleml.irm.datasets import make_irm_data

        np.random.seed(seed)  # noqa: NPY002, since it takes no seed of its own
        X, outcome, second = make_irm_data(n, theta=0.5, return_type="array")
        return X, second.astype(int), outcome
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 5))
    second = 1 * (rng.random(n) < expit(X @ [0.8, -0.5, 0.3, 0, 0] - 0.3))
    effect = 0.5 + (design != "constant") * (X[:, 0] - 0.5 * X[:, 3])
    mean = X @ [1, 0.5, 0, -0.5, 0] + second * effect
    if design == "binary":
        return X, second, 1 * (rng.random(n) < expit(mean - 1))
    return X, second, rng.normal(mean)


def both(design: str, n: int, seed: int) -> study.Record:
    from doubleml import DoubleMLData, DoubleMLIRM
    from doubleml.utils import PSProcessorConfig

    X, second, outcome = draw(design, n, seed)
    folds = list(KFold(5, shuffle=True, random_state=seed).split(X))
    chance = LogisticRegression(max_iter=1000)
    mean = (
        LogisticRegression(max_iter=1000) if design == "binary" else LinearRegression()
    )

    began = time.process_time()
    y = make_target(0, outcome, choice=second, horizon=1)
    model = IncrementalEffectEstimator(
        mean, choice_model=chance, cv=folds, weight_cap=None, random_state=seed
    )
    with study.reliability_warnings():
        ours = model.fit(X, y).effect_curve_.contrast(reference=0)
    halfway = time.process_time()
    theirs = DoubleMLIRM(
        DoubleMLData.from_arrays(X, outcome, second),
        mean,
        chance,
        ps_processor_config=PSProcessorConfig(clipping_threshold=1e-12),
        draw_sample_splitting=False,
    )
    with warnings.catch_warnings(action="ignore"):
        theirs.set_sample_splitting(folds).fit()
    return {
        "ours": [ours.estimate[1], ours.std_error[1], halfway - began],
        "theirs": [theirs.coef[0], theirs.se[0], time.process_time() - halfway],
    }


def beside_doubleml(run: study.Run) -> study.Rows:
    study.needs("doubleml")
    rows = []
    for design, label in DESIGNS.items():
        found = run.simulate(f"new users {design}", partial(both, design, 2000), 20)
        ours, our_error, our_time = found["ours"].T
        theirs, error, their_time = found["theirs"].T
        apart = np.abs(ours - theirs) / error
        rows.append(
            {
                "Design": label,
                "Samples": len(apart),
                "Estimates apart, in standard errors": cells.mean(apart, 3),
                "At most": cells.number(apart.max()),
                "Standard errors apart, %": cells.percent(
                    np.abs(our_error / error - 1)
                ),
                "Our time over theirs": cells.number(
                    np.median(our_time / their_time), 1
                ),
            }
        )
    return rows
