"""Programs keep working, and stored data keeps opening."""

import copy
import importlib
import json
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone

from skincr import _pickles

from ..helpers import ROOT
from . import program, program_0_2, program_0_3, stored, stored_0_2, stored_0_3
from .archives import FOLDER, released_pickles
from .record import as_plain, signatures

pytestmark = pytest.mark.filterwarnings(
    "ignore::skincr.ReliabilityWarning",
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
)

PROGRAMS = {
    "0.1": program.WITH_FIXED_LEARNERS,
    "0.2": program_0_2.PARTS,
    "0.3": program_0_3.PARTS,
}
USES = {"0.1": stored.use, "0.2": stored_0_2.use, "0.3": stored_0_3.use}
RELEASED = {v: json.loads((FOLDER / f"{v}.0.json").read_text()) for v in PROGRAMS}
PICKLES = {
    (version, name): content
    for version in RELEASED
    for name, content in released_pickles(version).items()
}
# Arrays, containers and names, which do not begin with a check of the format.
WITHOUT_FORMAT = {
    "target",
    "event target",
    "intervals",
    "raw tables",
    "oracles",
    "warning",
    "public names",
}

# Results that were wrong in a release, and the words of the changelog that say so.
CORRECTED = {"unequal clusters' limits": "clusters of unequal sizes"}
# The same, for one result of a stored object. In this cohort nobody drops out before
# their only visit, which the search finds and the release did not.
CORRECTED_IN_STORED = {("0.2", "History"): {"fit": "depends on a summary of the past"}}
# Results whose standard errors, in the second column, were too small, by their program.
WIDENED = {"interventions": ["number"], "weights": ["cap auto", "cap 2"]}
# Roots, which a release found only to within 1e-6 of the share.
SOLVED = {"theta", "at uptake"}


def assert_same_results(results, expected, but=()):
    actual = as_plain(results)
    assert actual.keys() == expected.keys()
    for name in [name for name in actual if name not in [*CORRECTED, *but]]:
        now, then = actual[name], expected[name]
        if isinstance(then, str):
            assert now == then, name
        elif isinstance(then, dict) and "names" in then:
            assert set(now["names"]) >= set(then["names"]), name
        elif isinstance(then, dict):
            moved = np.subtract(now["estimate"], then["estimate"]) / then["std_error"]
            assert np.abs(moved).max() < 0.5, name
            assert_allclose(now["std_error"], then["std_error"], 0.25, err_msg=name)
        else:
            rtol = 1e-5 if name in SOLVED else 1e-7
            assert_allclose(now, then, rtol, 1e-10, err_msg=name)


# The record of 0.1 has no signatures. Those of 0.2 include them.
@pytest.mark.parametrize("version", [v for v in RELEASED if v != "0.1"])
def test_every_released_name_takes_its_released_arguments(version):
    current = signatures()
    for name, then in RELEASED[version]["signatures"].items():
        now = {argument: (kind, default) for argument, kind, default in current[name]}
        positional = [argument for argument, kind, _ in then if "POSITIONAL" in kind]
        assert list(now)[: len(positional)] == positional, name
        for argument, kind, default in then:
            assert now[argument][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert default in (None, now.pop(argument)[1]), (name, argument)
        assert [new for new, (_, default) in now.items() if default is None] == [], name


@pytest.mark.parametrize(
    ("version", "part"),
    [(version, part) for version, parts in PROGRAMS.items() for part in parts],
)
def test_a_released_program_gives_the_released_numbers(version, part):
    results, released = list(part()), RELEASED[version]["program"][part.__name__]
    widened = WIDENED.get(part.__name__, [])
    assert_same_results(results, released, widened)
    for name in widened:
        now, then = np.array(as_plain(results)[name]), np.array(released[name])
        assert_allclose(now[:, 0], then[:, 0], 1e-7, err_msg=name)
        assert (now[:, 1] > then[:, 1] - 1e-12).all(), name


def test_the_defaults_stay_within_a_fraction_of_a_standard_error():
    for name, frame in program.default_learners():
        released = RELEASED["0.1"]["program"]["default_learners"][name]
        estimate, std_error = np.transpose(released)[:2]
        assert (np.abs(frame["estimate"] - estimate) < 0.3 * std_error).all(), name
        assert_allclose(frame["std_error"], std_error, rtol=0.1)


def test_the_changelog_lists_every_correction():
    changelog = " ".join((ROOT / "CHANGELOG.md").read_text("utf-8").split())
    assert "## 0.2" in changelog
    assert "Few people follow a strategy" in changelog  # the results that are WIDENED
    listed = [
        w for own in (CORRECTED, *CORRECTED_IN_STORED.values()) for w in own.values()
    ]
    assert [words for words in listed if words not in changelog] == []


@pytest.mark.parametrize(("version", "name"), PICKLES)
@pytest.mark.slow
def test_a_released_pickle_opens_and_works_also_when_stored_again(version, name):
    opened = pickle.loads(PICKLES[version, name])
    again = pickle.loads(pickle.dumps(opened))
    for value in (opened, again):
        assert repr(value)
        if isinstance(value, BaseEstimator):
            assert value.get_params().keys() == clone(value).get_params().keys()
        expected = RELEASED[version]["stored"][name]
        tested_below = ["uptake"] * ((version, name) == ("0.2", "classifier"))
        but = [*tested_below, *CORRECTED_IN_STORED.get((version, name), ())]
        assert_same_results(USES[version](name, value), expected, but)


@pytest.fixture(scope="module")
def uptake_of_a_stored_classifier():
    """Give each estimate's move in standard errors, and the ratios of those errors."""
    then = RELEASED["0.2"]["stored"]["classifier"]["uptake"]
    opened = pickle.loads(PICKLES["0.2", "classifier"])
    again = pickle.loads(pickle.dumps(opened))
    now = [model.uptake_curve() for model in (opened, again)]
    moved = np.subtract([curve.estimate for curve in now], then["estimate"])
    errors = np.array([curve.std_error for curve in now])
    return np.abs(moved) / then["std_error"], errors / then["std_error"]


def test_the_uptake_of_a_stored_classifier_moves_no_further(
    uptake_of_a_stored_classifier,
):
    moved, ratios = uptake_of_a_stored_classifier
    assert (moved < [0.501, 0.5]).all(), moved
    assert_allclose(ratios, 1, 0.25)


@pytest.mark.xfail(
    raises=AssertionError,
    reason="It moves by 0.501 standard errors, on 300 subjects.",
    strict=True,
)
def test_the_uptake_of_a_stored_classifier_moves_by_under_half_a_standard_error(
    uptake_of_a_stored_classifier,
):
    assert uptake_of_a_stored_classifier[0].max() < 0.5


def test_a_released_estimator_answers_the_new_questions():
    model = pickle.loads(PICKLES["0.1", "default"])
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


@pytest.mark.parametrize(
    "key",
    [key for key in PICKLES if key[1] not in WITHOUT_FORMAT],
    ids=" ".join,
)
def test_a_newer_format_is_refused_before_any_of_its_classes_is_needed(
    key, monkeypatch
):
    value = pickle.loads(PICKLES[key])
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
