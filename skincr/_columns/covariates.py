"""Decide what each covariate is: a quantity, levels, or a quantity with some labels."""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._formulas.features import FeatureMatrix
from .._pickles import recorded
from .._utils.messages import count_rows, show_values
from .._utils.settings import MAX_LEVELS, is_number
from .._utils.typing import Array, Column, Table
from .packed import FEW_COLUMNS, ColumnValues, PackedTable, flag_matrix
from .series import as_series, is_date, is_quantity, read_labels, read_numbers
from .tables import column_names, iter_columns, pack

FEW_LEVELS = 20  # a flag each can follow any effect of so few values
_NUMBER_TEXT = re.compile(r"[-+$€£]*\s*\d[\d.,\s]*([eE][-+]?\d+|%)?")
_RESULT_TEXT = re.compile(rf"[<>=≤≥]*\s*(?:{_NUMBER_TEXT.pattern})")


@recorded("Numbers")
@dataclass(frozen=True)
class Numbers:
    """A quantity, with its mean and a flag standing in for blanks."""

    fill: float
    has_blanks: bool

    def expand(self, label: str, values: ColumnValues) -> list[Array]:
        """Give the features of a column."""
        numbers = finite_or_missing(label, values)
        blank = np.isnan(numbers)
        filled = np.where(blank, self.fill, numbers) if blank.any() else numbers
        return [filled, blank] if self.has_blanks else [filled]

    def parts(self) -> list[str]:
        """Give what follows the column's name in each feature's."""
        return ["", " is blank"] if self.has_blanks else [""]


@recorded("Levels")
@dataclass(frozen=True)
class Levels:
    """A flag for each level that occurs more than once."""

    levels: list[str]

    def expand(self, label: str, values: ColumnValues) -> list[Array]:
        """Give the features of a column."""
        known = self.codes(label, values)
        return [known == position for position in range(len(self.levels))]

    def codes(self, label: str, values: ColumnValues) -> Array:
        """Give each row's level. An unknown one is -1, and so near the average."""
        codes, names = _read_levels(label, pd.Series(values))
        places = {level: position for position, level in enumerate(self.levels)}
        return np.array([places.get(name, -1) for name in names], np.int16)[codes]

    def parts(self) -> list[str]:
        """Give what follows the column's name in each feature's."""
        return [f" = {k.removesuffix('.0')}" if k else " is blank" for k in self.levels]


@recorded("LabelledNumbers")
@dataclass(frozen=True)
class LabelledNumbers:
    """A quantity with labels for some values, as in Stata and SPSS files."""

    numbers: Numbers
    labels: Levels

    def expand(self, label: str, values: ColumnValues) -> list[Array]:
        """Give the features of a column."""
        quantity = _unlabelled(label, pd.Series(values))
        return self.numbers.expand(label, quantity) + self.labels.expand(label, values)

    def parts(self) -> list[str]:
        """Give what follows the column's name in each feature's."""
        return self.numbers.parts() + self.labels.parts()


Covariate = Numbers | Levels | LabelledNumbers


def read_covariate(label: str, values: ColumnValues) -> Covariate:
    """Decide how a column expands into numbers, or raise if it cannot."""
    if not isinstance(values, pd.Series) or values.dtype.kind in "biufm":
        return _as_numbers(label, values)
    codes, labels = read_labels(values, label)
    if labels and all(map(is_date, labels)):
        raise ValueError(
            f"The {label} holds dates. Drop it, or turn it into a number such as "
            "the year or the days since a fixed date."
        )
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if is_categorical and _is_labelled_quantity(values.dtype):
        words = [str(value) for value in labels if not is_number(value)]
        if (codes < 0).any():
            words.append("")
        fill = _as_numbers(label, _unlabelled(label, values)).fill
        return LabelledNumbers(Numbers(fill, False), Levels(sorted(words)))
    if not is_categorical and all(map(is_quantity, labels)):
        return _as_numbers(label, values)
    check_not_numbers(label, values)
    # Declared categories may be many and small, as wards and postcodes are.
    share = 0.9 if is_categorical else 0.5
    n_labels, n_present = len(labels), int((codes >= 0).sum())
    if n_labels > max(share * n_present, FEW_LEVELS) or n_labels == n_present >= 10:
        raise ValueError(
            f"The {label} looks like an identifier: it has {n_labels:,} different "
            f"labels in {n_present:,} rows ({show_values(labels, 3)}). Drop it, or "
            "convert it with pd.to_numeric if it holds numbers."
        )
    return Levels(_repeated_levels(label, values))


def read_covariates(
    X: Table,
) -> Iterator[tuple[str, Covariate | None, tuple[str, ColumnValues]]]:
    """Yield each column's name, its kind (None if unreadable), and the column.

    A column that we cannot read, such as free text, may well suit the user's learners.
    """
    for name, column in zip(_names_of(X), iter_columns(X), strict=True):
        try:
            covariate = read_covariate(*column)
        except (TypeError, ValueError):
            covariate = None
        yield name, covariate, column


def _names_of(X: Table) -> list[str]:
    return column_names(X) or [f"column {position}" for position in range(X.shape[1])]


def finite_or_missing(label: str, values: ColumnValues) -> Array:
    """Read a quantity, with NaN for blanks."""
    column = values if isinstance(values, pd.Series) else None
    numbers = values if column is None else read_numbers(column, f"The {label}")
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(describe_infinite(label, infinite, column))
    return numbers


def describe_infinite(label: str, infinite: Array, source: Any) -> str:
    """Say which rows are infinite, by the labels of any pandas `source`."""
    return (
        f"The {label} is infinite in {count_rows(infinite, source)}. Replace inf "
        "with a number, or with NaN for a missing value."
    )


def numbers_if_any(column: ColumnValues) -> Array | None:
    """Read a column as numbers or flags; None if it holds anything else."""
    if not isinstance(column, pd.Series):
        return column
    try:
        read_numbers(column.iloc[:20], "X", words=True)  # fails fast on text
        return read_numbers(column, "X", words=True)
    except (ValueError, TypeError):
        return None


def holds_numbers(column: Column) -> bool:
    """Tell whether a column of X is a quantity, and not text or categories."""
    series = as_series(column, "X")
    if series.dtype != object:
        return series.dtype.kind in "biufm"
    return all(map(is_quantity, read_labels(series, "X")[1]))


def holds_quantities(column: pd.Series) -> bool:
    """Tell whether a column is meant as numbers, though it may be text with slips."""
    if column.dtype.kind in "biufm":
        return True
    labels = read_labels(column, "The history")[1]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    numbers = [v for v in labels if is_quantity(v) or _RESULT_TEXT.fullmatch(str(v))]
    n_words = len(labels) - len(numbers)
    if numbers and _are_padded_codes([str(number) for number in numbers]):
        return False
    return n_words == 0 or len(numbers) > max(FEW_LEVELS, n_words)


def _as_numbers(label: str, values: ColumnValues) -> Numbers:
    numbers = finite_or_missing(label, values)
    blank = np.isnan(numbers)
    present = numbers[~blank] if blank.any() else numbers
    if len(present) == 0:
        return Numbers(0.0, False)
    # Clipped, so that rounding cannot make a constant column vary.
    fill = float(min(max(present.mean(), present.min()), present.max()))
    return Numbers(fill, len(present) < len(numbers))


def _is_labelled_quantity(dtype: pd.CategoricalDtype) -> bool:
    """Tell many ordered or fractional numbers from codes, which are neither."""
    numbers = [value for value in dtype.categories if is_number(value)]
    is_fractional = any(value % 1 for value in numbers)
    return len(numbers) > FEW_LEVELS and bool(dtype.ordered or is_fractional)


def _unlabelled(label: str, values: pd.Series) -> Array:
    codes, labels = read_labels(values, label)
    numbers = [value if is_number(value) else np.nan for value in labels]
    return np.array([*numbers, np.nan], float)[codes]


def check_not_numbers(label: str, values: pd.Series) -> None:
    """Refuse many numbers as text, which one stray word makes of a column of a file.

    As small categories they would be shrunk away, and their confounding would remain.
    """
    if values.dtype.kind in "biufmM" or isinstance(values.dtype, pd.CategoricalDtype):
        return
    codes, labels = read_labels(values, label)
    if all(map(is_quantity, labels)) or all(map(is_date, labels)):
        return
    texts = [str(value) for value in labels]
    numbers = [text for text in texts if _NUMBER_TEXT.fullmatch(text)]
    words = [text for text in texts if not _NUMBER_TEXT.fullmatch(text)]
    if len(numbers) <= max(FEW_LEVELS, len(words)) or _are_padded_codes(numbers):
        return
    is_word = np.append(np.isin(texts, words), False)[codes]
    others = f", and also {show_values(words, 3)} in {count_rows(is_word, values)}"
    raise ValueError(
        f"The {label} holds {len(numbers):,} different numbers as text "
        f"({show_values(numbers, 3)}){others if words else ''}. If they are "
        "quantities, recode any words and convert them with pd.to_numeric, or use "
        "na_values= and decimal= in read_csv. If they are codes, make the column "
        "categorical, or put a letter before each. If it is an identifier, drop it."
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
    # 3 and 3.0 are one level, but a float cannot tell huge integers apart.
    names = [
        str(float(v) if isinstance(v, int | np.integer) and abs(int(v)) <= 2**53 else v)
        for v in labels
    ]
    return codes, [*names, ""]


@recorded("CovariateBasis")
class CovariateBasis:
    """The encoded covariates; of many, the `most` that say most about some targets."""

    def __init__(self, X: Table, targets: Array, most: int) -> None:
        targets = targets - targets.mean(axis=1, keepdims=True)
        # The floor leaves a constant target at 0, where it would be 0 / 0.
        targets /= np.linalg.norm(targets, axis=1, keepdims=True) + 1e-300
        found = [
            (abs(products).max() / spread, position, encoding, index, centre, spread)
            for position, encoding, features in _moments(pack(X), targets)
            for index, (centre, spread, products) in enumerate(features)
            if spread > 1e-12 * abs(centre)
        ]
        strongest = np.argsort([-round(entry[0], 6) for entry in found], kind="stable")
        self._features = [found[k][1:] for k in np.sort(strongest[:most])]

    @property
    def positions(self) -> list[int]:
        """The column of X that each feature comes from."""
        return [position for position, *_ in self._features]

    def names(self, X: Table) -> list[str]:
        """Name the features, after the columns of X."""
        names = _names_of(X)
        return [names[k] + own.parts()[index] for k, own, index, *_ in self._features]

    def select(self, numbers: Iterable[int]) -> Self:
        """Keep some of the features."""
        part = copy.copy(self)
        part._features = [self._features[number] for number in numbers]
        return part

    def transform(self, X: Table) -> Array:
        """Give the features, (features, rows), with outliers drawn in."""
        return self.matrix(X)[:]

    def matrix(self, X: Table) -> FeatureMatrix:
        """Give the same, with rare flags and many levels left sparse."""
        encodings = {position: encoding for position, encoding, *_ in self._features}
        wanted = [(position, index) for position, _, index, *_ in self._features]
        features = expand_columns(X, encodings, wanted)
        features.scale(*np.reshape([own[3:] for own in self._features], (-1, 2)).T)
        return features.mapped(lambda values, _: values.clip(-4, 4, out=values))


def expand_columns(
    X: Table, encodings: Mapping[int, Any], wanted: list[tuple[int, int]]
) -> FeatureMatrix:
    """Give some features, as they come. Each is a column's position, and an index."""
    flags = X.flags if isinstance(X, PackedTable) else None
    stored = X.columns if flags is not None else [None] * X.shape[1]
    of_flags = np.full(0 if flags is None else flags.shape[1], -1)
    written: dict[int, dict[int, int]] = {}  # by position and index, a feature's number
    for number, (position, index) in enumerate(wanted):
        if not (
            isinstance(stored[position], int) and type(encodings[position]) is Numbers
        ):
            written.setdefault(position, {})[index] = number
        elif index == 0:  # the other says that it is blank, which it never is
            of_flags[stored[position]] = number
    dense: dict[int, Array] = {}
    raised: list[tuple[Array, Array]] = []  # rows, and features or else -1
    columns = iter_columns(X, list(written))
    for (position, numbers), column in zip(written.items(), columns, strict=True):
        own = encodings[position]
        if isinstance(own, Levels) and len(numbers) > FEW_COLUMNS:
            by_level = np.array(
                [numbers.get(k, -1) for k in range(len(own.levels) + 1)]
            )
            raised.append((np.arange(X.shape[0]), by_level[own.codes(*column)]))
        else:
            expanded = own.expand(*column)
            dense |= {number: expanded[index] for index, number in numbers.items()}
    if flags is not None and (of_flags >= 0).any():
        cells = flags.tocoo()
        raised.append((cells.row, of_flags[cells.col]))
    values = np.array([dense[k] for k in sorted(dense)], float)
    values = values.reshape(len(dense), X.shape[0])
    if len(dense) == len(wanted):
        return FeatureMatrix.of(values)
    rows, features = map(
        np.concatenate, zip(*raised, (np.empty(0, int),) * 2, strict=True)
    )
    is_kept, shape = features >= 0, (X.shape[0], len(wanted))
    is_dense = np.isin(np.arange(len(wanted)), list(dense))
    return FeatureMatrix.of(
        values, is_dense, flag_matrix(rows[is_kept], features[is_kept], shape)
    )


def _moments(
    X: PackedTable, targets: Array
) -> Iterator[tuple[int, Covariate, list[tuple[float, float, Array]]]]:
    """Yield each readable column, with its features' means, spreads and products.

    The products are with some centred targets.
    """

    def of_flag(sums: Array) -> tuple[float, float, Array]:
        share = sums[0] / X.n_rows
        return share, (share * (1 - share)) ** 0.5, sums[1:]

    def of_values(values: Array) -> tuple[float, float, Array]:
        centred = values - (centre := values.mean())
        return centre, (centred @ centred / X.n_rows) ** 0.5, targets @ centred

    counted = np.vstack([np.ones(X.n_rows), targets])
    raised = np.empty(0) if X.flags is None else X.flags.T @ counted.T
    for position, values in enumerate(X.columns):
        if isinstance(values, int):
            features = [of_flag(raised[values])]
            yield position, Numbers(float(features[0][0]), False), features
            continue
        try:
            encoding = read_covariate(label := X.label(position), values)
        except (TypeError, ValueError):
            continue
        if isinstance(encoding, Levels):
            codes, size = encoding.codes(label, values) + 1, len(encoding.levels) + 1
            sums = np.array([np.bincount(codes, own, size)[1:] for own in counted])
            yield position, encoding, list(map(of_flag, sums.T))
        else:
            expanded = encoding.expand(label, values)
            yield position, encoding, list(map(of_values, expanded))
