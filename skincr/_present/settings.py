"""The versions, seed and settings that reproduce a fit, with none of its data."""

import platform
from importlib import import_module
from importlib.metadata import version
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from .._strategies.forms import GivenTheta, ThetaFunction
from .._utils.settings import is_integer, is_number
from .facts import Facts

_LIBRARIES = "numpy", "scipy", "pandas", "scikit-learn", "scikit-survival"
_WITHOUT_EFFECT = "n_jobs", "verbose"
_MAY_LIST_LEVELS = "categories", "vocabulary"
_LONGEST_LIST = 30


def list_settings(facts: Facts, estimator: str) -> pd.DataFrame:
    """Give a row of text for each version and setting."""
    ours = import_module("skincr").__version__  # an editable install's metadata lags
    rows = {"skincr": ours, "Python": platform.python_version()}
    rows |= {name: version(name) for name in _LIBRARIES}
    rows["estimator"] = estimator
    fit, params = facts.fit, facts.results.parameters
    rows |= {k: _show(v) for k, v in params.items() if k not in _WITHOUT_EFFECT}
    # What the fit drew or read, where the parameter would not tell.
    rows["random_state"] = str(fit.seed)
    if params["theta"] is not None:
        rows["theta"] = _show_interventions(fit.strategies.given)
    if not is_integer(cv := params.get("cv", 1)):  # splits are positions of people
        rows["cv"] = f"{len(fit.folds)} splits, from a {type(cv).__name__}"
    return pd.DataFrame({"value": rows}).rename_axis("setting")


def _show_interventions(given: GivenTheta) -> str:
    texts = [
        _show(member.function) if isinstance(member, ThetaFunction) else repr(member)
        for member in given.members
    ]
    if given.axis.kind != "constant":
        labels = given.axis.labels.tolist()
        texts = [f"{k!r}: {text}" for k, text in zip(labels, texts, strict=True)]
    return _join(texts)


def _show(value: Any) -> str:
    """Write a setting like `repr`, but only name what may hold data."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool) or is_number(value):
        return repr(value)
    if hasattr(value, "get_params") and not isinstance(value, type):
        defaults = signature(type(value)).parameters
        changed = (
            f"{name}={'...' if name in _MAY_LIST_LEVELS else text}"
            for name, own in value.get_params(deep=False).items()
            if (text := _show(own))
            != (_show(defaults[name].default) if name in defaults else "None")
        )
        return f"{type(value).__name__}({', '.join(changed)})"
    if isinstance(value, dict) and len(value) <= _LONGEST_LIST:
        return "{" + _join([f"{k!r}: {_show(v)}" for k, v in value.items()]) + "}"
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if is_list and len(value) <= _LONGEST_LIST:
        return f"[{_join([_show(item) for item in value])}]"
    return getattr(value, "__name__", f"<{type(value).__name__}>")


def _join(texts: list[str]) -> str:
    if len(texts) > _LONGEST_LIST:
        texts = [*texts[:3], "...", texts[-1]]
    return ", ".join(texts)
