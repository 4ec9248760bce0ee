"""Covariates as users bring them."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator

from skincr import ReliabilityWarning, make_target
from skincr._learners.encoding import Encoder
from skincr.datasets import make_cohort, true_effect

from ..helpers import assert_near_truth, assert_same_curve, fit

pytestmark = pytest.mark.filterwarnings("ignore:The column (.blank.|8) of X is empty")


def read_only(X):
    array = X.to_numpy(copy=True)
    array.flags.writeable = False
    return array


CONTAINERS = {
    "array": pd.DataFrame.to_numpy,
    "read-only": read_only,
    "lists": lambda X: X.to_numpy().tolist(),
    "objects": lambda X: X.to_numpy(object),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
    "nullable": lambda X: X.astype("Float64"),
    "arrow dtypes": lambda X: X.astype("double[pyarrow]"),
    "sparse matrix": lambda X: sparse.csc_matrix(X.to_numpy()),
    "sparse array": lambda X: sparse.coo_array(X.to_numpy()),
    "integer names": lambda X: X.set_axis(range(5), axis=1),
    "mixed names": lambda X: X.set_axis(["a", 1, 2.5, "b", ("c", 0)], axis=1),
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_containers_give_the_same_numbers(make_estimator, cohort, container):
    X, y = cohort
    model, expected = make_estimator().fit(container(X), y), make_estimator().fit(X, y)
    assert_same_curve(model, expected, rtol=1e-10)
    if hasattr(model, "predict"):
        assert_allclose(model.predict(container(X)), expected.predict(X))


def test_float32_works(make_estimator, cohort):
    X, y = cohort
    single = make_estimator().fit(X.to_numpy(np.float32), y)
    assert_same_curve(single, make_estimator().fit(X, y), rtol=1e-4)


@pytest.fixture
def untidy(cohort):
    X, y = cohort
    rng = np.random.default_rng(0)
    region = rng.choice(["north", "south", "east", None], len(X))
    region[0] = "island"  # unseen in training, whichever fold holds it
    X = X.assign(
        region=region,
        smoker=rng.random(len(X)) < 0.3,
        x2=X["x2"].where(X["x3"] < 0.5),
        waited=pd.to_timedelta(rng.integers(100, size=len(X)), unit="D"),
        blank=np.nan,
    )
    return X, y


@pytest.mark.slow
def test_text_categories_flags_and_blanks_agree_across_containers(
    make_estimator, untidy
):
    X, y = untidy
    expected = make_estimator().fit(X, y)
    assert_near_truth(expected.effect_curve_, true_effect([0.5, 2], design="crossing"))
    for variant in [
        X.astype({"region": "category"}),
        X.astype({"region": object, "smoker": "boolean"}),
        X.assign(smoker=np.where(X["smoker"], "yes", "no")),
        X.assign(region=X["region"].fillna("") + " "),
        X.to_numpy(),
        pl.from_pandas(X),
        pl.from_pandas(X).cast({"region": pl.Categorical}),
    ]:
        assert_same_curve(make_estimator().fit(variant, y), expected)


class Recorder(BaseEstimator):
    def fit(self, X, y):
        self.X_, self.y_ = X, y
        return self


class RecordingOutcome(Recorder):
    def predict(self, X):
        assert type(X) is type(self.X_)
        assert list(X.dtypes) == list(self.X_.dtypes)
        return np.zeros(len(X))


class RecordingHazard(Recorder):
    def predict_cumulative_hazard(self, X, times):
        return np.tile(0.7 * times, (len(X), 1))


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_other_learners_and_theta_get_x_untouched(untidy, container):
    X, y = container(untidy[0].astype({"region": "category"})), untidy[1]

    def theta(t, table):
        assert type(table) is type(X)
        assert list(table.dtypes) == list(X.dtypes)
        return 2

    with pytest.warns(ReliabilityWarning, match="RecordingHazard underfits"):
        model = fit(X, y, RecordingOutcome(), RecordingHazard(), theta=theta, cv=1)
    hazard, outcome = model.hazard_models_[0], model.outcome_models_[0]
    assert hazard.X_.equals(X)
    assert list(outcome.X_.columns) == [*X.columns, "treatment_time", "treated"]
    assert_array_equal(outcome.X_["treatment_time"], y["time"])
    assert len(np.unique(hazard.y_["time"])) == len(model.time_grid_)


def test_learners_get_names_as_text_and_theta_gets_them_as_given(cohort):
    X, y = cohort[0].set_axis(range(5), axis=1), cohort[1]
    model = fit(X, y, RecordingOutcome(), theta=lambda t, X: np.exp(X[0] / 2))
    assert list(model.outcome_models_[0].X_.columns[:2]) == ["0", "1"]


@pytest.mark.parametrize(
    ("spell", "shown"),
    [
        (lambda age: age.astype(str), "numbers as text"),
        (lambda age: age.astype(str).mask(age == 50, "unknown"), "also 'unknown'"),
        (lambda age: age.astype(object).mask(age == 50, "#N/V"), "also '#N/V'"),
        (lambda age: age.astype(str).mask(age == 50, "01-May"), "also '01-May'"),
        (lambda age: age.astype(str).mask(age == 50, "050"), "numbers as text"),
        (lambda age: age.astype(str) + ",5", "decimal="),
        (lambda age: "$" + age.astype(str), "numbers as text"),
    ],
)
def test_numbers_as_text_do_not_pass_for_categories(
    make_estimator, cohort, spell, shown
):
    X, y = cohort
    age = (50 + 20 * X["x0"]).astype(int)
    with pytest.raises(ValueError, match=f"column 'age' of X .*{shown}"):
        make_estimator().fit(X.assign(age=spell(age)), y)


def test_numeric_codes_are_categories_once_marked_as_such(make_estimator, cohort):
    X, y = cohort
    site = pd.Series(10 + np.arange(len(X)) % 30).astype(str)
    expected = make_estimator().fit(X.assign(site="s" + site), y)
    for variant in [
        X.assign(site=site.astype("category")),
        X.assign(site="0" + site),
        pl.from_pandas(X.assign(site=site)).cast({"site": pl.Categorical}),
        pl.from_pandas(X.assign(site=site)).cast({"site": pl.Enum(sorted(set(site)))}),
    ]:
        assert_same_curve(make_estimator().fit(variant, y), expected)


def test_redundant_and_rescaled_columns_change_nothing(make_estimator, cohort):
    X, y = cohort
    X["sex"] = X.pop("x4") > 0
    X["x3"] = np.exp(2 * X["x3"])
    changed = X.assign(
        x0=2020 - 3 * X["x0"],
        x1=X["x1"] * 1e-9,
        x3=X["x3"] * 50_000,
        constant=0.1,
        copy=X["x1"],
        other_sex=~X["sex"],
    )
    assert_same_curve(make_estimator().fit(changed, y), make_estimator().fit(X, y))


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_more_columns_than_rows_and_full_dummy_sets_work(make_estimator):
    X, y = make_cohort(60, random_state=0)
    rng = np.random.default_rng(0)
    wide = np.hstack(
        [X, np.eye(4)[rng.integers(4, size=60)], rng.normal(size=(60, 100))]
    )
    assert np.isfinite(make_estimator().fit(wide, y).uniform_band().upper).all()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"P{i}" for i in range(300)], "'extra' of X looks like an identifier"),
        (pd.date_range("2020-01-01", periods=300), "'extra' of X holds dates"),
        (["2020-01-01", "2020-02-01"] * 150, "'extra' of X holds dates"),
        ([np.inf] + [1] * 299, "'extra' of X is infinite in 1 row"),
    ],
)
def test_unusable_columns_are_named(make_estimator, cohort, column, message):
    X, y = cohort
    with pytest.raises(ValueError, match=message):
        make_estimator().fit(X.assign(extra=column), y)


@pytest.mark.parametrize(
    ("leak", "name"),
    [
        (lambda y: y["time"], "treatment time"),
        (lambda y: np.where(y["treated"], y["time"], np.nan), "treatment time"),
        (lambda y: y["time"].astype(np.float32), "treatment time"),
        (lambda y: y["treated"], "treated flag"),
        (lambda y: np.where(y["treated"], "Yes", "No"), "treated flag"),
        (lambda y: y["outcome"], "outcome"),
    ],
)
def test_a_column_that_equals_the_target_is_named(make_estimator, cohort, leak, name):
    X, y = cohort
    with pytest.raises(ValueError, match=f"'leak' of X equals the {name}"):
        make_estimator().fit(X.assign(leak=leak(y)), y)


def test_eligibility_is_no_leak_when_there_is_one_treatment_time(
    make_estimator, cohort
):
    X, y = cohort
    eligible = X["x2"] > 0
    y = make_target(np.where(eligible & y["treated"], 1, 2), y["outcome"], horizon=2)
    model = make_estimator().fit(X.assign(eligible=eligible), y)
    assert model.n_features_in_ == 6


@pytest.mark.parametrize("name", ["treatment_time", "treated"])
def test_reserved_names_are_errors(make_estimator, cohort, name):
    X, y = cohort
    with pytest.raises(ValueError, match=f"column named '{name}'"):
        make_estimator().fit(X.rename(columns={"x0": name}), y)


def test_what_is_not_a_table_is_an_error(make_estimator, cohort):
    X, y = cohort
    for given, message in [
        (X["x0"], "Reshape your data"),
        (pl.from_pandas(X).lazy(), "Collect it"),
        (X.rename(columns={"x0": "x1"}), "several columns named 'x1'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make_estimator().fit(given, y)


def test_no_columns_is_the_same_as_none(make_estimator, cohort):
    X, y = cohort
    for empty in (X[[]], np.empty((300, 0)), pl.DataFrame()):
        assert_same_curve(make_estimator().fit(empty, y), make_estimator().fit(None, y))


def test_other_columns_than_in_fit_get_scikit_learns_error(fitted, cohort):
    X, y = cohort
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(X[X.columns[::-1]])
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.score(X.drop(columns="x0"), y)
    with pytest.raises(ValueError, match="has 4 features"):
        fit(X.to_numpy(), y).predict(X.to_numpy()[:, :4])


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_predict_converts_to_the_container_of_fit(cohort, container):
    X, y = cohort
    model = fit(container(X), y, theta=lambda t, X: 1 + (X["x0"] > 0).to_numpy())
    for other in (X, pl.from_pandas(X), X.to_numpy()):
        assert_allclose(model.predict(other), model.predict(container(X)))


def test_the_users_data_are_neither_changed_nor_shared(make_estimator, untidy):
    X, y = untidy
    weights = np.linspace(1, 2, len(y))
    before = copy.deepcopy((X, y, weights))

    def meddling(t, X):
        t *= 0
        X["x0"] = 5.0
        return 2

    model = make_estimator(theta=[meddling]).fit(X, y, sample_weight=weights)
    assert X.equals(before[0])
    assert_array_equal(y, before[1])
    assert_array_equal(weights, before[2])
    X.iloc[:, 0], y["time"], weights[:] = 0.0, 1.0, 1.0
    assert_allclose(model.diagnostics(2), model.diagnostics())


def test_repeats_are_found_among_thousands_of_columns():
    X = np.random.default_rng(0).normal(size=(20, 3000))
    X[:, [1500, 2999]] = 1 - 2 * X[:, [1499, 7]]
    kept = np.delete(X, [1500, 2999], axis=1)
    assert_array_equal(*(Encoder().fit_transform(own)[:] for own in (X, kept)))
