"""Packed tables and sparse features hold the very numbers that plain ones do."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.shapes import draw_records
from skincr import History
from skincr._columns.series import read_labels
from skincr._columns.tables import column_names, iter_columns
from skincr._formulas.features import FeatureMatrix
from skincr._learners.encoding import Encoder
from skincr.learners import SplineHazard

from ..helpers import assert_same_curve, fit, read_cohort


class UsersHazard(SplineHazard):
    def fit(self, X, y, sample_weight=None, groups=None):
        assert isinstance(X, pd.DataFrame)
        return super().fit(X, y, sample_weight, groups)


def untidy_records(n):
    """Add flags at baseline, one that comes and goes, blanks, and changing text."""
    X, y, codes = draw_records(n, 6, n_hospitals=25, n_codes=60)
    rng = np.random.default_rng(1)
    X["smokes"], X["fever"] = rng.random(n) < 0.1, 1.0 * (rng.random(n) < 0.05)
    X["bmi"] = np.where(rng.random(n) < 0.8, 0, np.nan)
    later = pd.DataFrame({"id": np.repeat(np.arange(n), 3)})
    later["day"] = rng.uniform(1, 300, 3 * n)
    later["fever"] = rng.choice([1, 0, np.nan], 3 * n, p=[0.08, 0.6, 0.32])
    later["ward"] = rng.choice(["a", " a", "b", None], 3 * n)
    return X, y, History.combine(codes, History(later, id="id", time="day"))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_packed_table_has_the_cells_of_the_frame(library):
    X, y, history = untidy_records(300)
    X = X if library is pd else pl.DataFrame(X.to_dict("list"))
    cohort = read_cohort(X, y, None, history).take(np.arange(299, 0, -2))
    past = cohort.default_past.with_found(cohort.list_summaries(["count"]))
    rows = np.random.default_rng(0).integers(len(cohort.visits.since), size=2000)
    plain, packed = cohort.covariates(rows, past), cohort.packed(rows, past)
    assert column_names(plain) == packed.names
    is_sparse = dict(zip(packed.names, map(np.isscalar, packed.columns), strict=True))
    assert all(is_sparse[name] for name in ("smokes", "fever", "fever_previous", "D40"))
    pairs = zip(iter_columns(packed), iter_columns(plain), strict=True)
    for (label, ours), (_, theirs) in pairs:
        if isinstance(ours, pd.Series):
            ours, theirs = (read_labels(own, label) for own in (ours, theirs))
            assert ours[1] == theirs[1]
            ours, theirs = ours[0], theirs[0]
        assert_array_equal(ours, theirs, label)


@pytest.fixture(scope="module")
def matrices():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(1 * (rng.random((400, 20)) < 0.1)).add_prefix("flag")
    X.insert(3, "age", rng.normal(size=400))
    X["site"] = [f"H{k}" for k in np.arange(400) // 16]
    features = Encoder().fit_transform(X)
    assert features.is_dense.sum() == 1
    # Flags are centred and scaled by their range, and numbers by their spread.
    written = pd.get_dummies(X, dtype=float).to_numpy().T
    written = written - written.mean(axis=1, keepdims=True)
    scale = np.where(np.arange(len(written)) == 3, written.std(axis=1), 0.5)
    return features, written / scale[:, None]


def test_sparse_features_multiply_as_the_full_matrix_does(matrices):
    features, full = matrices
    rng = np.random.default_rng(1)
    by_row, coef = rng.normal(size=(400, 2)), rng.normal(size=len(full))
    some, rows = np.array([30, 3, 0]), np.arange(5, 400, 7)
    assert_allclose(features[:], full)
    assert_allclose(features.take(rows)[some], full[some][:, rows])
    assert_allclose(features @ by_row, full @ by_row)
    assert_allclose(features.squared() @ by_row[:, 0], full**2 @ by_row[:, 0])
    assert_allclose(coef @ features, coef @ full)


def test_sparse_features_have_the_design_effects_of_full_ones(matrices):
    features, full = matrices
    rng, units = np.random.default_rng(2), np.arange(400) // 8
    rest = rng.normal(size=50)[units] + rng.normal(size=400), units, rng.random(400)
    expected = FeatureMatrix.of(full).design_effects(*rest)
    assert expected.max() > 4
    assert_allclose(features.design_effects(*rest), expected)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_subclass_gets_a_frame_and_the_same_estimates():
    X, y, history = untidy_records(500)
    ours = fit(X, y, history=history, cv=2)
    theirs = None, UsersHazard()
    plain = fit(X, y, *theirs, dropout_model=UsersHazard(), history=history, cv=2)
    assert_same_curve(ours, plain, rtol=1e-5)
    names = (model.hazard_models_[0].feature_names_in_ for model in (ours, plain))
    assert_array_equal(*names)
