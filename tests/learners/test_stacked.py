import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from skincr.datasets import make_cohort, make_follow_up, true_effect
from skincr.learners import (
    KaplanMeierHazard,
    KnownHazard,
    ProportionalHazard,
    SplineHazard,
    StackedHazard,
)

from ..helpers import LINEAR, assert_near_truth, assert_same_curve, fit, messages

MEMBERS = [
    ("tree", SurvivalTree()),
    ("cox", CoxPHSurvivalAnalysis()),
    ("spline", SplineHazard()),
]


def test_a_stack_escapes_a_member_that_overfits_and_one_that_underfits():
    X, y = make_cohort(3000, design="nonlinear", random_state=0)
    model = fit(X, y, DummyRegressor(), StackedHazard(MEMBERS), cv=2)
    assert_near_truth(model.effect_curve_, true_effect([0.5, 2], design="nonlinear"), 3)
    assert all(stack.weights_[2] > 0.7 for stack in model.hazard_models_)


def test_the_mix_is_the_one_that_gives_the_true_chances():
    X, y = make_cohort(20_000, random_state=0)
    off_by = {
        str(k): KnownHazard(lambda t, X, k=k: k * np.exp(0.2 * X[:, 0]) * t)
        for k in (0.5, 2.5)
    }
    snapped = y.copy()
    snapped["time"] = np.ceil(50 * y["time"]) / 50
    assert_allclose(
        StackedHazard(list(off_by.items())).fit(X, snapped).weights_,
        [0.75, 0.25],
        atol=0.02,
    )


@pytest.mark.filterwarnings("ignore:Few subjects")
def test_a_stack_of_one_is_that_model_with_weights_and_a_history():
    X, y, history = make_follow_up(400, design="marker", random_state=0)
    options = {"history": history, "cv": 2, "sample_weight": 1 + np.arange(400) % 3}
    stacked, alone = (
        fit(X, y, LINEAR[0], model, dropout_model=model, **options)
        for model in (
            StackedHazard([("only", ProportionalHazard(alpha=9))]),
            ProportionalHazard(alpha=9),
        )
    )
    assert_same_curve(stacked, alone)


def test_copies_in_one_cluster_do_not_make_a_tree_look_good():
    X, y = make_cohort(200, random_state=0)
    rows = np.repeat(np.arange(200), 4)
    stack = StackedHazard([MEMBERS[0], ("flat", KaplanMeierHazard())])
    model = fit(
        X[rows], pd.DataFrame(y[rows]).assign(cluster=rows), LINEAR[0], stack, cv=2
    )
    assert all(stack.weights_[0] < 0.1 for stack in model.hazard_models_)


def test_a_member_that_takes_no_weights_warns():
    stack = StackedHazard(MEMBERS[1:])
    assert "does not use sample_weight" in messages(
        *make_cohort(200, random_state=0),
        None,
        stack,
        cv=2,
        sample_weight=1 + np.arange(200) % 2,
    )


def test_members_and_their_parameters_can_be_set_by_name():
    stack = clone(StackedHazard(MEMBERS)).set_params(
        cox__alpha=2, tree=KaplanMeierHazard(), cv=2
    )
    assert (
        stack.get_params()["cox__alpha"],
        type(stack.estimators[0][1]),
        stack.cv,
    ) == (2, KaplanMeierHazard, 2)
    assert MEMBERS[1][1].alpha == 0


@pytest.mark.parametrize(
    "estimators", [[], [SplineHazard()], MEMBERS[:1] * 2, [("a", LINEAR[0])]]
)
def test_bad_members_are_errors(estimators):
    with pytest.raises(
        (ValueError, TypeError), match=r"\(name, model\) pairs|must be a survival model"
    ):
        StackedHazard(estimators).fit(*make_cohort(50, random_state=0))
