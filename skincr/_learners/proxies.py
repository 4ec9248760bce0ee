"""Who sees the past, and the proxies that keep it from the other parts of a wrapper."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import wraps
from itertools import takewhile
from typing import Any, Self

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._columns.tables import drop_columns, prepend_columns, read_table
from .._model.past import Past
from .._pickles import Stored, recorded
from .._utils.composites import SCORER_WRAPPERS, is_search, learners_in, leaves, members
from .._utils.typing import Learner, Table

_READS_X = "predict", "decision_function", "score"


def sees_past(model: Learner) -> bool:
    """Tell whether any learner in a model gets the past, unless the history forbids."""
    if isinstance(model, FrozenEstimator):
        return frozen_past(model) is not None
    return getattr(model, "_wants_past", False) or any(map(sees_past, members(model)))


def count_seen(model: Learner, past: Past) -> int:
    """Count the first columns of the past that a model gets."""
    if isinstance(model, FrozenEstimator):  # those on which it was fitted
        own = frozen_past(model)
        names = own.names if own else getattr(model, "feature_names_in_", None)
        if names is not None:
            return len(list(takewhile(set(names).__contains__, past.names)))
    if sees_past(model):
        return len(past.names)
    return len(past.shared.names) if past.shared else 0


def frozen_past(model: Learner) -> Past | None:
    """Give the past with which a frozen learner in a model was fitted, if any was."""
    frozen = (part for part in leaves(model) if isinstance(part, FrozenEstimator))
    return next((past for part in frozen for past in _fitted_pasts(part)), None)


def _fitted_pasts(model: Learner) -> Iterator[Past]:
    own = vars(model)
    if past := own["without"].past if isinstance(model, Proxy) else own.get("_past"):
        yield past
    for part in learners_in(list(own.values())):
        yield from _fitted_pasts(part)


@recorded("WithoutPast")
@dataclass(frozen=True)
class WithoutPast(Stored):
    """Takes the columns first:stop out of a table.

    One of under `width` columns first gets the `past` of subjects at baseline.
    """

    first: int
    stop: int
    past: Past | None = None
    width: int = 0

    @classmethod
    def of(cls, X: Table, past: Past, n_kept: int) -> Self:
        """Keep so many of the columns of the past, in tables like X."""
        stop = past.n_columns + len(past.names)
        return cls(past.n_columns + n_kept, stop, past, X.shape[1])

    def whole(self, X: Any) -> Table:
        """Give a table with all its columns."""
        table = read_table(X)
        return self.past.fill(table, self.width) if self.past else table

    def transform(self, X: Any) -> Table:
        """Give the other columns."""
        return drop_columns(self.whole(X), self.first, self.stop)

    __call__ = transform


class Proxy:
    """Passes for its `part`, but for the attributes that it is made with."""

    def __init__(self, part: Learner, **own: Any) -> None:
        vars(self).update(own, part=part)

    def __getattr__(self, name: str) -> Any:
        is_pythons = name.startswith("__") and not name.startswith("__sklearn")
        if is_pythons or name == "part":
            raise AttributeError(name)
        return getattr(self.part, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.part, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.part, name)

    def __getitem__(self, key: Any) -> Any:
        return self.part[key]

    def __repr__(self) -> str:
        return repr(self.part)

    def __sklearn_clone__(self) -> Learner:
        return clone(self.part)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            check_is_fitted(self.part)
        except NotFittedError:
            return False
        return True


@recorded("Narrowed")
class Narrowed(Stored, Proxy):
    """A fitted learner that predicts from tables `without` some of the past."""

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)
        return self._narrowing(found) if name.startswith(_READS_X) else found

    def _narrowing(self, method: Any) -> Any:
        @wraps(method)
        def call(X: Table, *arguments: Any, **options: Any) -> Any:
            return method(self.without(X), *arguments, **options)

        return call if callable(method) else method


@recorded("Bypassed")
class Bypassed(Stored, Proxy):
    """A transformer of tables `without` the past, which then leads its output."""

    def fit_transform(self, X: Table, y: Any = None, **options: Any) -> Table:
        """Fit it as a pipeline would."""
        if hasattr(self.part, "fit_transform"):
            return self._after_past(X, self.part.fit_transform(self.without(X), y))
        self.part.fit(self.without(X), y)
        return self.transform(X)

    def transform(self, X: Table) -> Table:
        """Give the past as it came, and the other columns transformed."""
        return self._after_past(X, self.part.transform(self.without(X)))

    def _after_past(self, X: Table, output: Table) -> Table:
        positions = list(range(self.without.first, self.without.stop))
        return prepend_columns(read_table(output), self.without.whole(X), positions)


def bare(model: Learner) -> Learner:
    """Give what any proxy passes for."""
    return model.part if isinstance(model, Proxy) else model


def unwrap_fitted(model: Learner) -> tuple[list[Learner], Learner]:
    """Split a fitted model into the transformers of X, and the final estimator."""
    transformers: list[Learner] = []
    while True:
        if isinstance(model, Narrowed):
            transformers.append(model.without)
            model = model.part
        elif isinstance(model, Pipeline):
            *steps, model = (step for _, step in model.steps)
            transformers += [s for s in steps if s not in (None, "passthrough")]
        elif is_search(model):
            model = model.best_estimator_
        elif isinstance(model, SCORER_WRAPPERS):
            model = model.estimator_
        elif isinstance(model, FrozenEstimator):
            model = model.estimator
        else:
            return transformers, model
