"""Read one untidy column as numbers, durations, flags or labels."""

import datetime
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._utils.messages import count_rows, show_values
from .._utils.settings import is_number
from .._utils.typing import Array, Column

_FLAG_WORDS = dict.fromkeys(["yes", "true", "y", "t"], 1.0)
_FLAG_WORDS |= dict.fromkeys(["no", "false", "n", "f"], 0.0)
SAS_ZERO = 16.0**-65  # what pandas makes of 0 in a SAS transport file
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_TEXT = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(\d\d|\d{4})\b"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*\d\d|{_MONTH} \d\d?,? \d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d",
    re.IGNORECASE,
)
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_DATE_TYPES = (datetime.date, np.datetime64, pd.Period)
_DURATION_TYPES = (datetime.timedelta, np.timedelta64)
_DAY = pd.Timedelta(days=1)


def as_series(values: Column, name: str) -> pd.Series:
    """Return any one-dimensional container, or one-column table, as a plain series.

    Every column passes through here, so here the quirks of containers and files end.
    """
    series = _unwrap(values, name)
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        categorical = series.array.__arrow_array__().to_pandas()  # a dictionary
        series = categorical.set_axis(series.index).rename(series.name)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = series.dtype.categories
        if categories.dtype.kind in "mM" or holds_durations(pd.Series(categories)):
            return series.astype(object).infer_objects()
    elif series.dtype.kind == "f" and series.dtype.itemsize == 8:
        is_zero = (series == SAS_ZERO).to_numpy(bool, na_value=False)
        return series.mask(is_zero, 0.0) if is_zero.any() else series
    return series


def _unwrap(values: Column, name: str) -> pd.Series:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if hasattr(values, "dictionary_encode"):  # Arrow's own conversion keeps its nulls
        return values.to_pandas()
    column = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(column, nw.DataFrame) and column.shape[1] == 1:
        return _unwrap(column.get_column(column.columns[0]).to_native(), name)
    if isinstance(column, nw.Series):  # NumPy would lose a zone, and an order
        dtype = column.dtype
        if isinstance(dtype, nw.Datetime) and dtype.time_zone:
            utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            naive = pd.Series(utc.to_numpy(), name=column.name)
            return naive.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
        if dtype in (nw.Categorical, nw.Enum):
            order = dtype.categories if isinstance(dtype, nw.Enum) else None
            levels = pd.Categorical(column.to_numpy(), order, order is not None)
            return pd.Series(levels, name=column.name)
    if isinstance(values, list | tuple):
        # As objects, or NumPy would turn [1.5, "n/a"] into text.
        array = np.array(values, dtype=object)
    else:
        array = np.asanyarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.names:
        found = repr(values) if array.ndim == 0 else f"shape {array.shape}"
        raise ValueError(f"{name} must be one column, a value per row; got {found}.")
    if array.dtype.kind == "m":
        _check_fixed_length(array, name)
    return pd.Series(array, name=getattr(values, "name", None))


def read_columns(given: dict[str, Column | None]) -> dict[str, pd.Series]:
    """Read the columns that are not None, all under the labels of the user's rows."""
    given = {name: column for name, column in given.items() if column is not None}
    columns = {name: as_series(column, name) for name, column in given.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns have different lengths: {lengths}. Each needs one value "
            "per subject."
        )
    if 0 in lengths.values():
        raise ValueError(f"{' and '.join(list(given)[:2])} have no rows.")
    check_aligned(given)
    labelled = [c for c in given.values() if isinstance(c, pd.Series | pd.DataFrame)]
    if "ids" in columns and not columns["ids"].isna().any():
        index = pd.Index(columns["ids"], name="id")
    else:
        index = (labelled or list(columns.values()))[0].index
    return {name: column.set_axis(index) for name, column in columns.items()}


@contextmanager
def blaming_blank_rows(columns: dict[str, pd.Series]) -> Iterator[None]:
    """Replace the advice of an error if its cause is a row that holds no subject."""
    try:
        yield
    except ValueError as error:
        blanks = np.array([is_blank(column) for column in columns.values()])
        empty: Array = np.asarray(blanks.all(axis=0))
        # At the foot, a word such as "Total" or a sum may fill some of the cells.
        mostly_blank = 2 * blanks.sum(axis=0) > len(columns)
        foot = np.logical_and.accumulate(mostly_blank[::-1])[::-1]
        candidates = [foot, empty] if len(columns) > 2 else [foot]
        named = [
            rows
            for rows in candidates
            if 0 < rows.mean() < 0.2
            and any(count_rows(rows, c) in str(error) for c in columns.values())
        ]
        if not named:
            raise
        rows = count_rows(named[0], next(iter(columns.values())).rename(None))
        raise ValueError(
            f"{str(error).partition('. ')[0]}. The table is blank in most columns in "
            f"{rows}. A totals row or an empty one is not a subject: drop it."
        ) from None


def check_aligned(columns: dict[str, Any]) -> None:
    """Reject pandas objects whose rows are labelled differently."""
    indexes = [
        (name, column.index)
        for name, column in columns.items()
        if isinstance(column, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {name} have different pandas indexes, so their "
                "rows may belong to different subjects. Take both from one frame, or "
                "pass .to_numpy() if they are already in the same order."
            )


def is_date(value: Any) -> bool:
    """Tell whether a value is a date, or text that spells one."""
    if isinstance(value, str):
        return _DATE_TEXT.match(WEEKDAY.sub("", value.strip())) is not None
    return isinstance(value, _DATE_TYPES)


def is_quantity(value: Any) -> bool:
    """Tell whether a value is a number, a bool or a duration."""
    return isinstance(value, (Real, Decimal, np.bool_, *_DURATION_TYPES))


def holds_durations(series: pd.Series) -> bool:
    """Tell whether a column is of durations rather than bare numbers."""
    if series.dtype != object:
        return series.dtype.kind == "m"
    return any(isinstance(value, _DURATION_TYPES) for value in series)


def as_floats(values: Any) -> Array:
    """Copy numbers as floats, with the blanks of R and the zeros of SAS made plain."""
    numbers = np.array(values, dtype=float)
    numbers[np.isnan(numbers)] = np.nan  # R's NA makes any arithmetic warn
    numbers[numbers == SAS_ZERO] = 0.0
    return numbers


def read_numbers(series: pd.Series, name: str, *, words: bool = False) -> Array:
    """Read floats, with NaN where missing and durations in days.

    With `words`, yes/no, true/false, Y/N and T/F count as 1 and 0.
    """
    if series.dtype.kind in "biuf":
        return as_floats(series.to_numpy(dtype=float, na_value=np.nan))
    if series.dtype.kind == "m":
        return (series / _DAY).to_numpy(dtype=float, na_value=np.nan, copy=True)

    codes, distinct = _factorize(series, name)
    if any(map(is_date, distinct)):
        raise ValueError(
            f"{name} holds dates ({show_values(filter(is_date, distinct), 2)}). "
            "Subtract each subject's start date to get durations, or pass that date "
            "as baseline=."
        )
    numbers = [_read_number(value, name, words) for value in distinct]
    unreadable = np.array([number is None for number in numbers] + [False])[codes]
    if unreadable.any():
        expected = "numbers, yes/no or true/false" if words else "numbers"
        raise ValueError(
            f"{name} must hold {expected}, but has {show_values(series[unreadable])} "
            f"in {count_rows(unreadable, series)}. Recode these values; read_csv takes "
            "na_values= and decimal= for that."
        )
    is_duration = {
        isinstance(value, _DURATION_TYPES)
        for value, number in zip(distinct, numbers, strict=True)
        if number is not None and np.isfinite(number)
    }
    if len(is_duration) > 1:
        raise TypeError(f"{name} mixes durations and bare numbers. Use one kind.")
    return np.array([*numbers, np.nan], dtype=float)[codes]


def read_flags(series: pd.Series, name: str) -> Array:
    """Read booleans from bool, 0/1 or yes/no/true/false."""
    numbers = read_flags_or_blanks(series, name)
    if (missing := np.isnan(numbers)).any():
        raise ValueError(
            f"{name} is missing in {count_rows(missing, series)}. Fill in true or "
            "false for each row."
        )
    return numbers == 1


def read_flags_or_blanks(series: pd.Series, name: str) -> Array:
    """Read flags as 1 and 0, with NaN where missing."""
    codes, labels = read_labels(series, name)
    if any(map(is_date, labels[:1])):
        raise ValueError(
            f"{name} holds dates, and must be true/false. If a blank date means "
            "false, pass `column.notna()`."
        )
    numbers = [_read_number(label, name, words=True) for label in labels]
    is_other = [n is None or not (n in (0, 1) or np.isnan(n)) for n in numbers]
    if (other := np.append(is_other, False)[codes]).any():
        labels = sorted(labels, key=None if all(map(is_number, labels)) else str)
        words = f"{show_values(series[other], 3)} in " if None in numbers else ""
        raise ValueError(
            f"{name} must be true/false, 1/0 or yes/no, but holds the values "
            f"{show_values(labels, 8)}; {words}{count_rows(other, series)} cannot be "
            f"read. {_advise_on_codes(name, labels, -1 in codes)}"
        )
    return np.array([*numbers, np.nan], dtype=float)[codes]


def _advise_on_codes(name: str, codes: list[Any], has_blanks: bool) -> str:
    blanks = " To keep blanks blank, add .where(column.notna())." if has_blanks else ""
    # Which code means yes is the user's to say: a wrong guess would reverse the flag.
    if name not in ("event", "competing") or len(codes) < 3:
        return (
            f"Correct them, or pass {name}=column == code, with the one of those "
            f"values that means true as the code.{blanks}"
        )
    return (
        "If they say how follow-up ended, pass event=column == code, with the value "
        "that means the event as the code, and competing=column == code for one that "
        f"rules it out. All others count as censored.{blanks}"
    )


def read_labels(series: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Give codes (-1 where missing or blank) and labels, in order of appearance."""
    codes, distinct = _factorize(series, name)
    if series.dtype.kind in "biuf":
        return codes, distinct
    trimmed = [(v.strip() or None) if isinstance(v, str) else v for v in distinct]
    merged, labels = _factorize(pd.Series(trimmed, dtype=object), name)
    return np.append(merged, -1)[codes], labels


def is_blank(series: pd.Series) -> Array:
    """Mark the cells that are missing, or hold only spaces."""
    if series.dtype.kind in "biufmM":
        return series.isna().to_numpy(copy=True)
    return read_labels(series, str(series.name))[0] < 0


def read_ids(series: pd.Series, name: str) -> Array:
    """Read labels that must match another table's, as integers or else as text."""
    codes, ids = read_coded_ids(series, name)
    return ids[codes]


def read_coded_ids(series: pd.Series, name: str) -> tuple[Array, Array]:
    """Give each row's code, and the ids that the codes stand for."""
    if series.dtype.kind == "i" and not series.hasnans:
        return pd.factorize(series.to_numpy(np.int64))
    codes, labels = read_labels(series, name)
    if (missing := codes < 0).any():
        raise ValueError(
            f"{name} is missing in {count_rows(missing, series)}. Every row needs its "
            "subject's id."
        )
    if all(is_number(v) and abs(v) < 2**63 and v == int(v) for v in labels):
        return codes, np.array([int(label) for label in labels], dtype=np.int64)
    merged, ids = pd.factorize(np.array([as_text(v) for v in labels], dtype=object))
    return merged[codes], ids.astype(str)


def as_text(label: Any) -> str:
    """Write a label, with a whole number the same in any dtype."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def check_no_empty_rows(columns: dict[Any, pd.Series], id: Any) -> None:
    """Refuse the rows without anything in them that spreadsheets leave behind."""
    ids = columns[id]
    empty = is_blank(ids)
    if not empty.any():
        return
    for column in columns.values():
        empty[empty] = is_blank(column[empty])
    if empty.any():
        raise ValueError(
            f"The table is empty in {count_rows(empty, ids.rename(None))}. Drop empty "
            "rows, as with frame.dropna(how='all')."
        )


def _factorize(series: pd.Series, name: str) -> tuple[Array, list[Any]]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _renumbered(series.array)
    try:
        codes, distinct = pd.factorize(series)
    except TypeError as error:
        raise TypeError(f"{name} must hold one plain value per row: {error}.") from None
    labels = distinct.tolist()
    if series.dtype.kind not in "biuf":
        labels = [_decode(value) for value in labels]
    return codes.astype(np.intp, copy=False), labels


def _renumbered(values: pd.Categorical) -> tuple[Array, list[Any]]:
    """Factorise without hashing each row, as the first few mostly show all labels."""
    codes, size = values.codes.astype(np.intp), len(values.categories)
    seen = pd.unique(codes[: 20 * size])
    seen = seen if np.count_nonzero(seen >= 0) == size else pd.unique(codes)
    seen, numbers = seen[seen >= 0], np.full(size + 1, -1)
    numbers[seen] = np.arange(len(seen))
    return numbers[codes], list(map(_decode, values.categories[seen].tolist()))


def _decode(value: Any) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:  # SAS files seldom say which code page they use
        return value.decode("latin-1")


def _read_number(value: Any, name: str, words: bool) -> float | None:
    if isinstance(value, _DURATION_TYPES):
        if isinstance(value, np.timedelta64):
            _check_fixed_length(value, name)
        return float(pd.Timedelta(value) / _DAY)
    if is_quantity(value):
        return 0.0 if float(value) == SAS_ZERO else float(value)
    if not isinstance(value, str) or "_" in value:  # float() reads "1_5" as 15
        return None
    text = value.strip().lower()
    if words and text in _FLAG_WORDS:
        return _FLAG_WORDS[text]
    try:
        return float(text or "nan")
    except ValueError:
        return None


def _check_fixed_length(durations: Any, name: str) -> None:
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
        raise ValueError(
            f"{name} is in {durations.dtype}, which has no fixed length in days. "
            "Give days, or plain numbers."
        )


def read_weights(sample_weight: Column | None, n_rows: int) -> Array | None:
    """Check sampling weights and scale them to mean 1; None if they are all equal."""
    if sample_weight is None:
        return None
    are_floats = type(sample_weight) is np.ndarray and sample_weight.dtype == float
    if are_floats and sample_weight.ndim == 1:  # the bootstrap comes here many times
        weights = sample_weight
    else:
        column = as_series(sample_weight, "sample_weight")
        weights = read_numbers(column, "sample_weight")
    if len(weights) != n_rows:
        raise ValueError(
            f"sample_weight has {len(weights):,} values for {n_rows:,} rows."
        )
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"sample_weight is negative, missing or infinite in {count_rows(invalid)}."
            " Give every subject a finite weight of at least 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in all rows. Some must be positive.")
    if (weights == weights[0]).all():
        return None
    relative = weights / weights.max()  # first, so that the sum cannot overflow
    return relative / relative.mean()
