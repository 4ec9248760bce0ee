"""The level and power of tests, and coverage with clusters, weights and contrasts.

Each study gives, for one seed, some events whose frequency is the result.
"""

from functools import partial

import numpy as np
from scipy.integrate import quad
from scipy.special import expit

from skincr import IncrementalEffectEstimator, make_target
from skincr.datasets import make_cohort, oracle_models, true_effect

from . import cells, study

THETA = np.geomspace(0.5, 2, 25)
WIDE = [1 / 3, 0.5, 2, 3]
WIDE_TRUTH = true_effect(WIDE)
TRUTH, OBSERVED = true_effect(THETA), true_effect(1)


def true_uptake(theta: float) -> float:
    return 1 - quad(lambda x: np.exp(-2 * theta * np.exp(0.2 * x)), 0, 2)[0] / 2


UPTAKE = np.array([true_uptake(theta) for theta in THETA])


def fit(X, y, seed: int, learners=(), sample_weight=None) -> IncrementalEffectEstimator:
    model = IncrementalEffectEstimator(*learners, theta=THETA, random_state=seed)
    with study.reliability_warnings():
        return model.fit(X, y, sample_weight=sample_weight)


def band_covers(curve, truth: np.ndarray) -> bool:
    return bool(study.covers(curve.uniform_band().to_frame(), truth).all())


def extra_stream(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, 1])  # independent of the cohort's


def rejections(slope: float, seed: int, learners=()) -> study.Record:
    """Take the `linear` design at n = 500, with another slope in time."""
    X, y = make_cohort(500, random_state=seed)
    y["outcome"] += (slope - 1) * y["time"]
    curve = fit(X, y, seed, learners).effect_curve_
    return {
        f"{method} test rejects": curve.no_effect_test(method).pvalue <= 0.05
        for method in ("contrast", "band")
    }


def clustered(
    n_clusters: int, seed: int, learners=(), spread: float = 0
) -> study.Record:
    """Assign 1,000 subjects at random to clusters that share an outcome shock.

    The logs of their expected sizes have the standard deviation `spread`.
    """
    X, y = make_cohort(1000, random_state=seed)
    rng = extra_stream(seed)
    clusters = rng.integers(n_clusters, size=len(y))
    if spread:
        sizes = rng.lognormal(0, spread, n_clusters)
        clusters = rng.choice(n_clusters, len(y), p=sizes / sizes.sum())
    outcome = y["outcome"] + rng.normal(0, 0.5, n_clusters)[clusters]
    y = make_target(y["time"], outcome, treated=y["treated"], clusters=clusters)
    curve = fit(X, y, seed, learners).effect_curve_
    return {
        "band covers": band_covers(curve, TRUTH),
        "band of differences covers": band_covers(curve.contrast(), TRUTH - OBSERVED),
    }


def weighted(seed: int, learners=()) -> study.Record:
    """Sample about 1,000 of 2,000, by covariate and outcome, and weight them back."""
    X, y = make_cohort(2000, random_state=seed)
    chance = 0.15 + 0.75 * expit(1.5 * y["outcome"] + X[:, 0] - 3)
    kept = extra_stream(seed).random(len(y)) < chance
    curve = fit(X[kept], y[kept], seed, learners, 1 / chance[kept]).effect_curve_
    pointwise = study.covers(curve.to_frame(), TRUTH)
    return {
        "band covers": band_covers(curve, TRUTH),
        "interval at 0.5 covers": pointwise[0],
        "interval at 2 covers": pointwise[-1],
    }


def contrasts(seed: int, learners=()) -> study.Record:
    """Take the `linear` design at n = 1,000."""
    model = fit(*make_cohort(1000, random_state=seed), seed, learners)
    curve = model.effect_curve_
    return {
        "band of differences covers": band_covers(curve.contrast(), TRUTH - OBSERVED),
        "band of ratios covers": band_covers(
            curve.contrast(scale="ratio"), TRUTH / OBSERVED
        ),
        "band of uptake covers": band_covers(model.uptake_curve(), UPTAKE),
    }


def small_samples(seed: int) -> study.Record:
    """Take the `linear` design at n = 200, beside the oracle."""
    (X, y), record = make_cohort(200, random_state=seed), {}
    for name, learners in {"our": (), "the oracle's": oracle_models()}.items():
        model = IncrementalEffectEstimator(*learners, theta=WIDE, random_state=seed)
        with study.reliability_warnings():
            limits = model.fit(X, y).effect_curve_.to_frame()
        record[f"{name} intervals cover"] = study.covers(limits, WIDE_TRUTH)
    return record


STUDIES = {
    "no_effect": partial(rejections, 0.0),
    "slope_0.1": partial(rejections, 0.1),
    "15_clusters": partial(clustered, 15),
    "50_clusters": partial(clustered, 50),
    "30_clusters": partial(clustered, 30),
    "30_unequal_clusters": partial(clustered, 30, spread=1),
    "small_samples": small_samples,
    "weights": weighted,
    "contrasts": contrasts,
}


# What each study's row is called, and its number of samples.
ROWS = {
    "contrasts": ("1,000 people", 5000),
    "30_clusters": ("30 equal clusters that share an outcome shock", 1000),
    "30_unequal_clusters": ("30 clusters of log-normal sizes", 2000),
    "weights": ("Sampled by covariate and outcome, and weighted back", 1000),
    "small_samples": ("200 people, with θ from ⅓ to 3", 1000),
    "no_effect": ("500 people, and no effect", 1000),
    "slope_0.1": ("500 people, and a slope of 0.1 in time", 1000),
}


def bands_and_tests(run: study.Run) -> study.Rows:
    return [
        {
            "Cohort": label,
            "What happens": event.capitalize(),
            "Samples": cells.number(len(happened), 0),
            "How often": cells.percent(happened),
        }
        for name, (label, count) in ROWS.items()
        for event, happened in run.simulate(name, STUDIES[name], count).items()
    ]
