"""Two drugs that everybody starts at time 0, beside DoubleML's average effect.

Both programs get the same folds, linear and logistic learners, and no cap or trimming.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from skincr import IncrementalEffectEstimator, make_target

from . import study

DESIGNS = "constant", "varying", "binary", "theirs"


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


def compare(design: str, options) -> dict[str, float]:
    name = f"new users {design} {options.n}"
    found = study.simulate(name, partial(both, design, options.n), options)
    (ours, our_error, our_time), (theirs, error, their_time) = (
        found[who].T for who in ("ours", "theirs")
    )
    apart, ratio = (ours - theirs) / error, our_error / error
    return {
        "apart_in_se": apart.mean(),
        "its_size": np.abs(apart).mean(),
        "±": study.monte_carlo_error(np.abs(apart)),
        "largest": np.abs(apart).max(),
        "se_ratio": ratio.mean(),
        "its_distance_from_1": np.abs(ratio - 1).mean(),
        "± ": study.monte_carlo_error(np.abs(ratio - 1)),
        "time_ratio": our_time.sum() / their_time.sum(),
    }


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=20)
    parser.add_argument("--n", type=int, default=2000)
    options = parser.parse_args()
    table = pd.DataFrame({design: compare(design, options) for design in DESIGNS})
    print(table.T.round(3).to_string())


if __name__ == "__main__":
    main()
