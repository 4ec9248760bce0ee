"""Settings as users give them."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    StratifiedKFold,
)

from skincr import Family, IncrementalIPWEstimator, ReliabilityWarning, make_target
from skincr.datasets import make_cohort

from ..helpers import LINEAR, assert_same_curve, fit


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ([1, -1], r"theta\[1\] is -1"),
        (np.nan, "is nan"),
        ({"fast": np.inf}, r"theta\['fast'\] is inf"),
        ([], "theta is empty"),
        ({}, "theta is empty"),
        (Family(max, []), "is empty"),
        ("2", "theta must be a number"),
        ([[1, 2]], "must be a number or a function"),
        ([2, lambda t, X: 2], "Use a mapping"),
        ({"late": lambda t, X: t - 1}, r"theta\['late'\] returned -"),
        ({"late": lambda t, X: t * np.nan}, r"theta\['late'\] returned nan"),
        ({"late": lambda t, X: t[:, None]}, r"theta\['late'\] returned shape"),
        ({"late": lambda t, X: 2 if t > 1 else 1}, r"'late'.*np\.where"),
        ({"top": lambda t, X: 1 + (X["x0"] > X["x0"].median())}, "'top'.*row by row"),
        (Family(lambda t, X, b: b * t, [1, -2], name="b"), "theta at b = -2 returned"),
        (range(10**12), "limit of 5,000"),
    ],
)
def test_a_bad_intervention_is_named(make_estimator, cohort, theta, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_estimator(theta=theta).fit(*cohort)


def test_a_function_that_is_one_for_everyone_warns(make_estimator, cohort):
    theta = {"old": lambda t, X: np.where(X["x0"] > 65, 2, 1), "none": 1}
    with pytest.warns(
        ReliabilityWarning, match="intervention = 'old' is 1 for everyone"
    ):
        make_estimator(theta=theta).fit(*cohort)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_extreme_unsorted_and_repeated_interventions(make_estimator, cohort):
    with pytest.warns(ReliabilityWarning, match="Few subjects"):
        model = make_estimator(theta=[2, 1000, 0, 2]).fit(*cohort)
    curve = model.effect_curve_
    assert curve.theta.tolist() == [2, 1000, 0, 2]
    assert curve.estimate[0] == pytest.approx(curve.estimate[3], rel=1e-14)
    assert np.isfinite(model.uniform_band().to_frame()).all(axis=None)


ROWS = np.arange(300)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (ShuffleSplit(5, random_state=0), "exactly once"),
        (RepeatedKFold(random_state=0), "exactly once"),
        ([(ROWS[:150], ROWS[150:])], "exactly once.*150 rows"),
        ([], "exactly once"),
        ([(ROWS, ROWS)], "trains on rows that it holds out"),
        ([(ROWS, ROWS + 1)], "outside 0 to 299"),
        (301, r"more folds than there are rows \(300\)"),
        (0, "at least 1"),
        (2.5, "cv must be a number of folds"),
    ],
)
def test_bad_splits_are_errors(cohort, cv, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(*cohort, cv=cv)


def test_splitters_and_lists_of_splits_agree(cohort):
    X, y = cohort
    splitter = StratifiedKFold(3)
    listed = fit(X, y, cv=splitter.split(X, y["treated"]))
    assert_same_curve(fit(X, y, cv=splitter), listed)
    with pytest.warns(UserWarning, match="repeats the same splits"):
        fit(X, y, *LINEAR, cv=splitter, n_repeats=2)


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_folds_keep_clusters_whole(cohort):
    X, y = cohort
    y = make_target(y["time"], y["outcome"], horizon=2, clusters=ROWS % 12)
    for cv in (5, GroupKFold(3)):
        folds = fit(X, y, *LINEAR, cv=cv).folds_
        assert sum(len(set(rows % 12)) for rows in folds) == 12
    with pytest.raises(ValueError, match="cuts clusters"):
        fit(X, y, cv=KFold(3))
    with pytest.raises(ValueError, match=r"more folds than there are clusters \(12\)"):
        fit(X, y, cv=13)


def test_one_cluster_is_an_error(make_estimator, cohort):
    X, y = cohort
    y = make_target(y["time"], y["outcome"], horizon=2, clusters=ROWS * 0)
    with pytest.raises(ValueError, match="one cluster"):
        make_estimator().fit(X, y)


def test_a_training_fold_with_nobody_treated_is_an_error():
    y = make_target([1] + [2] * 19, range(20), horizon=2)
    with pytest.raises(
        ValueError, match="Nobody is treated in the training rows of fold"
    ):
        fit(None, y)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (ROWS - 2, "negative, missing or infinite in 2 rows"),
        (np.where(ROWS == 7, np.nan, 1), r"1 row \(position 7\)"),
        (ROWS * 0, "zero in all rows"),
        ([1, 2], "2 values for 300 rows"),
    ],
)
def test_bad_weights_are_errors(make_estimator, cohort, weights, message):
    with pytest.raises(ValueError, match=f"sample_weight .*{message}"):
        make_estimator().fit(*cohort, sample_weight=weights)


def test_only_the_ratios_of_weights_matter(make_estimator, cohort):
    def weighted(weights):
        return make_estimator().fit(*cohort, sample_weight=weights)

    assert_same_curve(weighted(ROWS % 4 * 1e300), weighted(ROWS % 4))
    assert_same_curve(weighted([7] * 300), weighted(None))


def test_the_outcome_of_a_subject_without_weight_plays_no_part(make_estimator, cohort):
    X, y = cohort
    before = make_estimator().fit(X, y, sample_weight=ROWS % 4)
    y["outcome"][::4] = 1e12
    assert_same_curve(make_estimator().fit(X, y, sample_weight=ROWS % 4), before)


@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_the_same_seed_gives_the_same_result(make_estimator, cohort, seed):
    first, second, other = (
        make_estimator(random_state=seed(value)).fit(*cohort).uniform_band().upper
        for value in (1, 1, 2)
    )
    assert_array_equal(first, second)
    assert not np.allclose(first, other)


def test_nested_learners_are_seeded_and_global_state_is_untouched(cohort):
    forest = RandomForestRegressor(3)
    search = GridSearchCV(forest, {"max_depth": [2, 3]}, cv=KFold(2, shuffle=True))
    splitter = KFold(2, shuffle=True)
    np.random.seed(0)  # noqa: NPY002
    first, second = (fit(*cohort, search, cv=splitter) for _ in range(2))
    with warnings.catch_warnings():  # unseeded folds draw a warning now and then
        warnings.simplefilter("ignore", ReliabilityWarning)
        fit(*cohort, search, cv=splitter, random_state=None).uniform_band()
    assert np.random.random() == np.random.RandomState(0).random()  # noqa: NPY002
    assert_same_curve(first, second, rtol=0)
    assert (
        forest.random_state is search.cv.random_state is splitter.random_state is None
    )
    assert not hasattr(search, "best_estimator_")


@pytest.mark.parametrize("level", [95, np.nan, 0, 1, "95%"])
def test_a_bad_confidence_level_is_an_error(make_estimator, cohort, level):
    curve = make_estimator().fit(*cohort).effect_curve_
    for method in (curve.to_frame, curve.uniform_band):
        with pytest.raises(ValueError, match=r"such as 0\.95"):
            method(level)


def test_absurd_sizes_state_the_limit(make_estimator, cohort, fitted):
    for action in [
        lambda: make_estimator(time_grid=10**9).fit(*cohort),
        lambda: make_estimator(time_grid=range(10**12)).fit(*cohort),
        lambda: make_estimator(theta=[1] * 5000).fit(
            *make_cohort(250_000, random_state=0)
        ),
        lambda: fit(*cohort, n_repeats=10**9),
        lambda: IncrementalIPWEstimator(n_bootstrap=10**9).fit(*cohort),
        lambda: fitted.uniform_band(n_draws=10**12),
        lambda: fitted.effect_curve_.no_effect_test(n_draws=10**12),
    ]:
        with pytest.raises(ValueError, match=r"limit of [\d,]+"):
            action()


@pytest.mark.parametrize(
    "setting", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"verbose": -1}, {"random_state": "a"}]
)
def test_other_bad_settings_are_named(make_estimator, cohort, setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        make_estimator(**setting).fit(*cohort)


def test_a_failed_fit_changes_nothing(make_estimator, cohort):
    X, y = cohort
    model, with_ids = make_estimator(), X.assign(id=ROWS.astype(str))
    with pytest.raises(ValueError, match="identifier"):
        model.fit(with_ids, y)
    with pytest.raises(NotFittedError):
        model.uniform_band()
    before = model.fit(X, y).uniform_band().upper
    with pytest.raises(ValueError, match="identifier"):
        model.fit(with_ids, y)
    assert model.n_features_in_ == 5
    assert_allclose(model.uniform_band().upper, before)
