"""Untidy covariates as centred numbers, a row per feature and a column per subject."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data._columns import is_date, is_quantity, read_labels, read_numbers
from .._data._tables import iter_columns
from .._utils._messages import count_rows, show_values
from .._utils._typing import Array, Table

MAX_LEVELS = 1_000
_FEW_LEVELS = 20  # a flag each can follow any effect of so few values
_NUMBER_TEXT = re.compile(r"[-+$€£]*\s*\d[\d.,\s]*([eE][-+]?\d+|%)?")


class Encoder:
    """Learns the encoding from one table, and applies it to others.

    Numbers are standardised, with the mean and a flag standing in for blanks. Text
    and categories become a flag per level. Constant and repeated features are left
    out, so they change nothing.
    """

    def fit_transform(self, X: Table) -> Array:
        """Learn the encoding, and return the features of X."""
        self._columns = [choose_encoding(*column) for column in iter_columns(X)]
        raw, sources = self._expand(X)
        low, high = raw.min(axis=1), raw.max(axis=1)
        varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
        raw, low, high = raw[varies], low[varies], high[varies]

        # Flags are scaled by their range: a rare one would get great leverage from
        # its small standard deviation.
        is_flag = ((raw == low[:, None]) | (raw == high[:, None])).all(axis=1)
        centre, half_range = raw.mean(axis=1), (high - low) / 2
        features = (raw - centre[:, None]) / half_range[:, None]
        spread = np.where(is_flag, 1.0, features.std(axis=1))
        features /= spread[:, None]

        first = ~_repeats_an_earlier(features)
        self._kept = np.flatnonzero(varies)[first]
        self._centre, self._scale = centre[first], (half_range * spread)[first]
        self.is_flag = is_flag[first]
        # Per feature: its column's position if that has over two levels, else -1.
        self.category = sources[self._kept]
        return features[first]

    def transform(self, X: Table) -> Array:
        """Return the features of X."""
        raw = self._expand(X)[0][self._kept]
        return (raw - self._centre[:, None]) / self._scale[:, None]

    def _expand(self, X: Table) -> tuple[Array, Array]:
        rows: list[Array] = []
        sources: list[int] = []
        for position, (label, values) in enumerate(iter_columns(X)):
            column = self._columns[position]
            expanded = column.expand(label, values)
            many_levels = isinstance(column, _Levels) and len(expanded) > 2
            rows += expanded
            sources += [position if many_levels else -1] * len(expanded)
        raw = np.array(rows, dtype=float).reshape(len(rows), X.shape[0])
        return raw, np.array(sources, dtype=int)


@dataclass(frozen=True)
class _Numbers:
    fill: float
    has_blanks: bool

    def expand(self, label: str, values: Array | pd.Series) -> list[Array]:
        numbers = _finite_or_missing(label, values)
        blank = np.isnan(numbers)
        filled = np.where(blank, self.fill, numbers)
        return [filled, blank] if self.has_blanks else [filled]


@dataclass(frozen=True)
class _Levels:
    levels: list[str]

    def expand(self, label: str, values: Array | pd.Series) -> list[Array]:
        codes, names = _read_levels(label, pd.Series(values))
        # Unknown levels get no flag, which puts them near the average.
        known = pd.Index(self.levels, dtype=object).get_indexer(names)[codes]
        return [known == position for position in range(len(self.levels))]


def choose_encoding(label: str, values: Array | pd.Series) -> _Numbers | _Levels:
    """Decide how a column expands into numbers, or raise if it cannot."""
    if isinstance(values, pd.Series) and values.dtype.kind not in "biufm":
        codes, labels = read_labels(values, label)
        if labels and all(map(is_date, labels)):
            raise ValueError(
                f"The {label} holds dates. Drop it, or turn it into a number such as "
                "the year or the days since a fixed date."
            )
        is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
        if is_categorical or not all(map(is_quantity, labels)):
            # Declared categories may be many and small, as wards and postcodes are.
            _check_not_identifier(
                label, labels, int((codes >= 0).sum()), 0.9 if is_categorical else 0.5
            )
            if not is_categorical:
                _check_not_numbers(label, labels)
            return _Levels(_repeated_levels(label, values))
    numbers = _finite_or_missing(label, values)
    present = numbers[~np.isnan(numbers)]
    if len(present) == 0:
        return _Numbers(0.0, False)
    # Clipped, so that rounding cannot make a constant column vary.
    fill = float(min(max(present.mean(), present.min()), present.max()))
    return _Numbers(fill, len(present) < len(numbers))


def _check_not_identifier(
    label: str, labels: list[Any], n_present: int, share: float
) -> None:
    if (
        len(labels) > max(share * n_present, _FEW_LEVELS)
        or len(labels) == n_present >= 10
    ):
        raise ValueError(
            f"The {label} looks like an identifier: it has {len(labels):,} different "
            f"labels in {n_present:,} rows ({show_values(labels, 3)}). Drop it, or "
            "convert it with pd.to_numeric if it holds numbers."
        )


def _check_not_numbers(label: str, labels: list[Any]) -> None:
    # One stray word makes read_csv keep ages as text. As many small categories they
    # would be shrunk away, and their confounding would remain.
    texts = [str(value) for value in labels]
    numbers = [text for text in texts if _NUMBER_TEXT.fullmatch(text)]
    words = [text for text in texts if not _NUMBER_TEXT.fullmatch(text)]
    if len(numbers) <= max(_FEW_LEVELS, len(words)) or _are_padded_codes(numbers):
        return
    others = f", and also {show_values(words, 3)}" if words else ""
    raise ValueError(
        f"The {label} holds {len(numbers):,} different numbers as text "
        f"({show_values(numbers, 3)}){others}. If they are quantities, convert them "
        "with pd.to_numeric, or with na_values= and decimal= in read_csv. If they are "
        "codes, make the column categorical, or put a letter before each."
    )


def _are_padded_codes(numbers: list[str]) -> bool:
    """Tell whether all are digits, filled with leading zeros to one width."""
    width = len(numbers[0])
    is_uniform = all(text.isdigit() and len(text) == width for text in numbers)
    return is_uniform and any(text.startswith("0") for text in numbers)


def _repeated_levels(label: str, values: pd.Series) -> list[str]:
    codes, names = _read_levels(label, values)
    counts = np.bincount(codes % len(names), minlength=len(names))
    levels = sorted({name for name, n in zip(names, counts, strict=True) if n > 1})
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"The {label} has {len(levels):,} levels, above the limit of "
            f"{MAX_LEVELS:,}. Drop it if it is an identifier, or group its levels."
        )
    return levels


def _read_levels(label: str, values: pd.Series) -> tuple[Array, list[str]]:
    """Give codes and level names; the last name, which code -1 reaches, is blank."""
    codes, labels = read_labels(values, label)
    names = [str(float(v) if isinstance(v, int | np.integer) else v) for v in labels]
    return codes, [*names, ""]


def _finite_or_missing(label: str, values: Array | pd.Series) -> Array:
    if isinstance(values, pd.Series):
        values = read_numbers(values, f"The {label}")
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"The {label} is infinite in {count_rows(infinite)}. Replace inf with a "
            "number, or with NaN for a missing value."
        )
    return values


def _repeats_an_earlier(features: Array) -> Array:
    if len(features) < 2:
        return np.zeros(len(features), dtype=bool)
    # A few random projections tell features apart, where all correlations would cost
    # their number squared.
    sketch = features @ np.random.default_rng(0).random((features.shape[1], 4))
    sketch /= np.linalg.norm(sketch, axis=1, keepdims=True) + 1e-300
    repeats = np.zeros(len(features), dtype=bool)
    for later, earlier in np.argwhere(
        np.tril(np.abs(sketch @ sketch.T) > 1 - 1e-7, -1)
    ):
        if not repeats[later]:
            repeats[later] = (
                abs(np.corrcoef(features[[later, earlier]])[0, 1]) > 1 - 1e-10
            )
    return repeats
