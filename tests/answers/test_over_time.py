"""Curves over time, and the mapping that holds them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import matching
from skincr import Family
from skincr._nuisances.value_learning import ValueLearner
from skincr.datasets import make_follow_up

from ..helpers import fit, quick


@pytest.fixture(scope="module")
def curves(followed):
    return followed.risk_curves()


def test_the_default_is_twenty_steps_that_end_on_the_main_curve(followed, curves):
    assert list(curves) == [0.5, 1, 2]
    assert_allclose(curves[2].theta, np.arange(1, 21) / 10)
    assert_allclose(
        curves.to_frame().xs(2, level="time"), followed.effect_curve_.to_frame()
    )


@pytest.mark.parametrize(
    ("theta", "labels"),
    [
        (None, [0.5, 1, 2]),
        (Family(lambda t, X, v: v, [2, 3, 4, 5, 6, 1.5]), [2, "no intervention", 1.5]),
    ],
)
@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_of_many_interventions_it_takes_the_first_none_and_the_last(theta, labels):
    model = quick(*make_follow_up(300, random_state=0), theta=theta)
    assert list(model.risk_curves(times=[1])) == labels


def test_a_contrast_is_against_no_intervention_at_the_same_time(curves):
    contrast = curves.contrast()
    assert_allclose(contrast[2].estimate, curves[2].estimate - curves[1].estimate)
    assert_allclose(
        contrast[2].covariance, curves.difference(2, 1).covariance, atol=1e-15
    )
    assert_allclose(
        curves[2].contrast(scale="ratio").estimate,
        curves[2].estimate / curves[1].estimate,
    )
    assert not contrast[1].std_error.any()
    assert (
        curves[1].no_effect_test().pvalue
        == curves[1].no_effect_test("band").pvalue
        == 1
    )
    assert curves[2].no_effect_test().pvalue < 0.01


def test_a_difference_at_the_horizon_is_the_main_curves_contrast(followed, curves):
    expected = followed.effect_curve_.contrast(0.5).to_frame().loc[2]
    assert_allclose(curves.difference(2, 0.5).to_frame().iloc[-1], expected)


def test_the_joint_band_is_wider_than_a_members_and_narrower_than_bonferronis(curves):
    band = curves.uniform_band()
    assert curves[1].uniform_band().critical_value < band.critical_value < 3.34
    assert band.to_frame().index.equals(curves.to_frame().index)
    assert_array_equal(band.estimate, curves.to_frame()["estimate"])


def test_the_mapping_is_immutable_and_pickles(curves):
    with pytest.raises(TypeError):
        curves[3] = curves[2]
    assert 3 not in curves
    assert curves[2 + 1e-12] is curves[2]
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(curves)).to_frame(), curves.to_frame()
    )
    assert "to_frame() has all 60 rows" in curves._repr_html_()


def test_values_mixed_from_anchors_bring_most_of_the_precision(monkeypatch):
    model = quick(*make_follow_up(4000, random_state=0), theta=2)

    def error():
        return model.risk_curves(times=[0.1, 0.6, 1.5])[2].contrast().std_error.sum()

    mixed = error()
    monkeypatch.setattr(ValueLearner, "_mix", lambda _, question: {question: 1.0})
    learned = error()
    monkeypatch.setattr(ValueLearner, "_mix", lambda _, question: {question: 0.0})
    assert mixed - learned < 0.25 * (error() - learned)


def test_uptake_over_time_has_its_exact_value_and_is_0_if_nobody_starts():
    for followed in (False, True):
        model = fit(*matching.draw(followed, 1), theta=1, cv=2)
        with warnings.catch_warnings(action="ignore"):  # theta = 0 is far from the data
            curves = model.uptake_over_time([0, 1.5], [0, *matching.TIMES])
        assert not curves[0].to_frame().to_numpy().any()
        theta = np.full(2, 1.5)
        exact = [matching.exact(followed, home, theta)[1] for home in matching.RATES]
        errors = curves[1.5].estimate - np.append(0, np.mean(exact, axis=0))
        assert (np.abs(errors) <= 3 * curves[1.5].std_error).all()


def test_impossible_requests_are_errors(followed, fitted):
    with pytest.raises(ValueError, match=r"between 0 and the horizon \(2\); got 3"):
        followed.risk_curves(times=[1, 3])
    with pytest.raises(TypeError, match="durations"):
        followed.risk_curves(times=pd.Timedelta(days=1))
    for method in (fitted.risk_curves, fitted.restricted_mean):
        with pytest.raises(ValueError, match="make_event_target"):
            method()
