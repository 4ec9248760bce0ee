"""Programs keep working, and stored data keeps opening."""

import copy
import importlib
import json
import lzma
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone

from skincr import _pickles

from ..helpers import ROOT
from . import program, stored
from .record import FOLDER, as_plain

pytestmark = pytest.mark.filterwarnings(
    "ignore::skincr.ReliabilityWarning",
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
)

RELEASED = json.loads((FOLDER / "0.1.0.json").read_text())
PICKLES = pickle.loads(lzma.decompress((FOLDER / "0.1.0.pickles.xz").read_bytes()))

# Results that were wrong in the release, and the words of the changelog that say so.
CORRECTED = {"unequal clusters' limits": "clusters of unequal sizes"}


def assert_same_results(results, expected):
    actual = as_plain(results)
    assert actual.keys() == expected.keys()
    for name in actual.keys() - CORRECTED.keys():
        if isinstance(expected[name], str):
            assert actual[name] == expected[name]
        else:
            assert_allclose(actual[name], expected[name], 1e-7, 1e-10, err_msg=name)


@pytest.mark.parametrize("part", program.WITH_FIXED_LEARNERS, ids=lambda f: f.__name__)
def test_fixed_learners_give_the_released_numbers(part):
    assert_same_results(part(), RELEASED["program"][part.__name__])


def test_the_defaults_stay_within_a_fraction_of_a_standard_error():
    for name, frame in program.default_learners():
        estimate, std_error = np.array(RELEASED["program"]["default_learners"][name]).T[
            :2
        ]
        assert (np.abs(frame["estimate"] - estimate) < 0.3 * std_error).all(), name
        assert_allclose(frame["std_error"], std_error, rtol=0.1)


def test_the_changelog_lists_every_correction():
    changelog = " ".join((ROOT / "CHANGELOG.md").read_text("utf-8").split())
    assert "## 0.2" in changelog
    assert [words for words in CORRECTED.values() if words not in changelog] == []


@pytest.mark.parametrize("name", PICKLES)
def test_a_released_pickle_opens_and_works_also_when_stored_again(name):
    opened = pickle.loads(PICKLES[name])
    again = pickle.loads(pickle.dumps(opened))
    for value in (opened, again):
        assert repr(value)
        if isinstance(value, BaseEstimator):
            assert value.get_params().keys() == clone(value).get_params().keys()
        assert_same_results(stored.use(name, value), RELEASED["stored"][name])


def test_a_released_estimator_answers_the_new_questions():
    model = pickle.loads(PICKLES["default"])
    halves = model.subgroup_curves(lambda X: X["x1"] < X["x1"].median())
    assert_allclose(
        (halves[True].estimate + halves[False].estimate) / 2,
        model.effect_curve_.estimate,
    )
    assert model.summary().to_frame("cohort").loc["Subjects", "value"] == 400
    assert model.dropout_models_ == []
    assert model.get_params()["dropout_model"] is None


@pytest.mark.parametrize(
    "path",
    [
        "skincr._adapters._forests._CompressedTrees",
        "skincr._messages.ReliabilityWarning",
        "skincr._target.make_target",
    ],
)
def test_names_that_other_released_pickles_hold_are_found(path):
    module, _, name = path.rpartition(".")
    assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.parametrize("name", [name for name in PICKLES if name != "target"])
def test_a_newer_format_is_refused_before_any_of_its_classes_is_needed(
    name, monkeypatch
):
    value = pickle.loads(PICKLES[name])
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "FORMAT", _pickles.FORMAT + 1)
        content = pickle.dumps(value)
    unknown = type(value).__name__.encode()
    content = content.replace(unknown, unknown[::-1])
    with pytest.raises(ValueError, match="Upgrade skincr"):
        pickle.loads(content)


def test_joblib_and_deepcopy_keep_a_fit(fitted, tmp_path):
    joblib.dump(fitted, tmp_path / "model")
    for twin in (joblib.load(tmp_path / "model"), copy.deepcopy(fitted)):
        assert_allclose(twin.evaluate(3).estimate, fitted.evaluate(3).estimate)
