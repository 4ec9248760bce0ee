"""What a fit keeps between questions is bounded, and changes no answer."""

import gc
import pickle

from numpy.testing import assert_array_equal

from skincr import StartWithin
from skincr._engine import fit as fitting
from skincr._engine.fit import is_kept
from skincr.datasets import make_follow_up

from ..helpers import quick

DATA = make_follow_up(600, design="marker", random_state=0)


def answers(model):
    yield model.evaluate([0.7, StartWithin(2, before=1)]).to_frame()
    yield model.uptake_curve().to_frame()
    yield model.risk_curves(times=[1, 2]).to_frame()


def test_it_is_not_pickled_and_changes_no_answer(monkeypatch):
    model = quick(*DATA)
    size, first = len(pickle.dumps(model)), list(answers(model))
    assert is_kept(model._fit.folds)
    stored = pickle.dumps(model)
    assert len(stored) < 1.02 * size
    monkeypatch.setattr(fitting, "MOST_BYTES_KEPT", 0)
    fresh = pickle.loads(stored)
    for expected, again, anew in zip(
        first, answers(model), answers(fresh), strict=True
    ):
        assert_array_equal(again, expected)
        assert_array_equal(anew, expected)
    assert not is_kept(fresh._fit.folds)


def test_nothing_is_kept_where_memory_is_short(monkeypatch):
    size = fitting._kept[(roomy := quick(*DATA))._fit.folds[0]].n_bytes
    monkeypatch.setattr(fitting, "has_memory", lambda needed: needed < 2 * size)
    assert not is_kept(quick(*DATA)._fit.folds)
    assert is_kept(roomy._fit.folds)


def test_the_oldest_fit_makes_room_and_a_deleted_one_leaves_nothing(monkeypatch):
    first = quick(*DATA)
    size = fitting._kept[first._fit.folds[0]].n_bytes
    monkeypatch.setattr(fitting, "MOST_BYTES_KEPT", 1.5 * size)
    second = quick(*DATA)
    assert not is_kept(first._fit.folds)
    assert is_kept(second._fit.folds)
    del second
    gc.collect()
    assert len(fitting._kept) == 0
