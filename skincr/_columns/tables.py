"""Row and column operations that keep the container and dtypes of the user's X."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.machine import check_memory
from .._utils.messages import show_values
from .._utils.typing import Array, Column, Table
from .packed import (
    FEW_COLUMNS,
    ColumnValues,
    PackedTable,
    flag_matrix,
    label_of,
    raised_rows,
    take_values,
)
from .series import as_floats, as_series, read_numbers

# The two columns that follow X in what an outcome model sees.
TREATMENT_COLUMNS = ("treatment_time", "treated")
# Where the target has stops and restarts, these come before them.
STOP_COLUMNS = ("stop_time", "stopped")
RESTART_COLUMNS = ("restart_time", "restarted")
# With exits, dropout or a history, it also sees when the prediction is made.
TIME_COLUMN = "follow_up_time"
_TEXT = nw.String, nw.Categorical, nw.Enum
_NARROW = 50  # columns, up to which they are quickest handled one by one


def read_table(X: Any, n_rows: int = 1) -> Table:
    """Return X as a data frame, a 2-d array or a CSR matrix, without copying it.

    `None` becomes `n_rows` rows of no columns.
    """
    if X is None:
        return np.empty((n_rows, 0))
    if isinstance(X, PackedTable):
        return X
    if isinstance(X, pd.DataFrame):
        if repeated := [k for k, n in Counter(column_names(X)).items() if n > 1]:
            raise ValueError(
                f"X has several columns named {show_values(repeated)}. Rename them."
            )
        return X
    if sparse.issparse(X) and X.ndim == 2:
        return X.tocsr()
    if not isinstance(X, np.ndarray):
        frame = nw.from_native(X, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            raise TypeError("X is a lazy frame. Collect it first.")
        if isinstance(frame, nw.DataFrame):
            return X if frame.columns else np.empty((len(frame) or n_rows, 0))

    array = np.asarray(X)
    if array.dtype.kind in "US":
        array = np.array(X, dtype=object)  # keeps the numbers of mixed rows
    if np.ma.is_masked(X):
        array = np.where(X.mask, np.nan, array)
    if array.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, got shape {array.shape}. Reshape your "
            "data: df[['age']] or array.reshape(-1, 1) for one covariate, None for "
            "none."
        )
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported in X.")
    return array


def is_frame(X: Table) -> bool:
    """Tell whether a table has named columns."""
    if isinstance(X, PackedTable):
        return X.names is not None
    return not (isinstance(X, np.ndarray) or sparse.issparse(X))


def has_arrow_text(X: Table) -> bool:
    """Tell whether a table is of polars or Arrow, and has text or categories."""
    if isinstance(X, pd.DataFrame | PackedTable) or not is_frame(X):
        return False
    return any(dtype in _TEXT for dtype in nw.from_native(X).schema.values())


def column_names(X: Table) -> list[str] | None:
    """Give a frame's column names as text."""
    if isinstance(X, PackedTable):
        return X.names
    if isinstance(X, pd.DataFrame):
        return [str(name) for name in X.columns.tolist()]
    return nw.from_native(X).columns if is_frame(X) else None


def with_text_names(X: Table) -> Table:
    """Make column names text, since scikit-learn rejects mixed ones."""
    if isinstance(X, pd.DataFrame) and {*map(type, X.columns.tolist())} - {str}:
        return X.set_axis(column_names(X), axis="columns")
    return X


def iter_columns(
    X: Table, positions: list[int] | None = None
) -> Iterator[tuple[str, ColumnValues]]:
    """Yield how to call each column in a message, and its values.

    Plain numeric columns come as arrays, which is much faster than a series.
    """
    names = column_names(X)
    if sparse.issparse(X):
        X = X.tocsc()
    elif (
        isinstance(X, pd.DataFrame)
        and X.size < 1e6
        and positions is None
        and all(map(_is_numpy_number, X.dtypes))
    ):
        X = X.to_numpy(float)  # one call, where each column would take one
    for position in range(X.shape[1]) if positions is None else positions:
        label = label_of(names, position)
        if isinstance(X, PackedTable):
            yield label, X.values(position)
        elif names is None or isinstance(X, pd.DataFrame | np.ndarray):
            yield label, read_column(column_at(X, position), label)
        else:
            yield label, read_column(_column(nw.from_native(X), names[position]), label)


def read_column(column: Column, label: str) -> ColumnValues:
    """Give plain numbers as an array of floats, and anything else as a series."""
    if not isinstance(column, np.ndarray | pd.Series):
        column = as_series(column, label)
    if _is_numpy_number(column.dtype):
        return as_floats(column)
    return as_series(column, label)


def pack(X: Table) -> PackedTable:
    """Read the columns of any table, and keep only the 1s of its rare flags."""
    if isinstance(X, PackedTable):
        return X
    n_rows, n_columns = X.shape
    raised: list[Array] = []
    columns: list[ColumnValues | int] = []
    for _, values in iter_columns(X):
        rows = raised_rows(values, n_rows / 2) if n_columns > FEW_COLUMNS else None
        columns.append(values if rows is None else len(raised))
        raised += [] if rows is None else [rows]
    if not raised:
        return PackedTable(n_rows, column_names(X), columns)
    numbers = np.repeat(np.arange(len(raised)), list(map(len, raised)))
    flags = flag_matrix(np.concatenate(raised), numbers, (n_rows, len(raised)))
    return PackedTable(n_rows, column_names(X), columns, flags)


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def read_frame(
    frame: Any, names: list[Any] | None, user: str, most_rows: float = np.inf
) -> dict[Any, pd.Series]:
    """Give the named columns of any data frame, or all of them, for `user` to read."""
    if isinstance(frame, pd.DataFrame):
        source = read_table(frame)
    else:
        source = nw.from_native(frame, pass_through=True)
        if not isinstance(source, nw.DataFrame):
            raise TypeError(
                f"{user} needs a pandas, polars or Arrow table, and got "
                f"{type(frame).__name__}. Collect a lazy frame first."
            )
    present = list(source.columns)
    if absent := [name for name in names or [] if name not in present]:
        raise ValueError(
            f"{user} was given the column name {show_values(absent)}, which the table "
            f"lacks. It has {show_values(present, 12)}.{_blame_header(absent, present)}"
        )
    if len(source) == 0:
        raise ValueError(f"{user} was given a table with no rows.")
    if len(source) > most_rows:
        raise ValueError(
            f"{user} was given {len(source):,} rows, above the limit of {most_rows:,}. "
            "Keep only the measurements at which a value changes."
        )
    # Its readers copy each column, and then sort and code the rows.
    check_memory(8 * len(source) * (2 * len(names or present) + 6))
    return {name: _column(source, name) for name in names or present}


def _blame_header(absent: list[Any], present: list[Any]) -> str:
    names = [str(name) for name in present]
    folded = {name.strip().casefold() for name in names}
    if any(str(name).casefold() in folded for name in absent):
        return " The names differ in letter case or in spaces."
    if any(re.search(r"[;\t|].*[;\t|]", name) for name in names):
        return " If it was read from a file, give its separator, as with sep=';'."
    if len(names) == 1 or sum(name.startswith("Unnamed: ") for name in names) > 1:
        return " If its file has lines above the header, skip them with skiprows=."
    return ""


def _column(frame: Any, name: Any) -> pd.Series:
    if isinstance(frame, pd.DataFrame):
        return as_series(frame[name], str(name))
    return as_series(frame.get_column(name).to_native(), name).rename(name)


def take_rows(X: Table, rows: Array) -> Table:
    """Copy the rows at the given positions."""
    if isinstance(X, np.ndarray):
        return X.take(rows, axis=0)
    if isinstance(X, PackedTable):
        return X.take(rows)
    if isinstance(X, pd.DataFrame):
        # Repeated labels would misalign arithmetic in the user's functions.
        taken = X.take(rows)
        taken.index = pd.RangeIndex(len(rows))
        return taken
    return nw.from_native(X)[rows].to_native() if is_frame(X) else X[rows]


def copy_table(X: Table) -> Table:
    """Copy a table that could be written to; an Arrow table cannot."""
    if nw.dependencies.is_polars_dataframe(X):
        return X.clone()
    return X.copy() if hasattr(X, "copy") else X


def select_columns(frame: Table, names: list[Any], n_rows: int) -> Table:
    """Return some columns of a frame, whose length is `n_rows`."""
    if isinstance(frame, pd.DataFrame):
        return frame[names]
    if not names:
        return np.empty((n_rows, 0))
    # One by one, as polars would read a name such as ^a$ as a pattern.
    source = nw.from_native(frame)
    return frame_of({name: source.get_column(name).to_native() for name in names})


def cross_with_times(X: Table, times: Array) -> tuple[Array, Table]:
    """Pair every time with every row; results reshape to (times, rows)."""
    rows = np.tile(np.arange(X.shape[0]), len(times))
    return np.repeat(times, X.shape[0]), take_rows(X, rows)


def append_columns(X: Table, columns: dict[str, Column]) -> Table:
    """Return X followed by more columns."""
    return insert_columns(X, X.shape[1], columns)


def column_labels(X: Table) -> list[Any]:
    """Give a frame's column labels as they are; an array has none."""
    return X.columns.tolist() if isinstance(X, pd.DataFrame) else column_names(X) or []


def column_at(X: Table, position: int) -> Column:
    """Give a column as X's library holds it."""
    if isinstance(X, PackedTable):
        return X.values(position)
    if isinstance(X, pd.DataFrame):
        return X[X.columns[position]]
    if is_frame(X):
        frame = nw.from_native(X)
        return frame.get_column(frame.columns[position]).to_native()
    return X[:, [position]].toarray()[:, 0] if sparse.issparse(X) else X[:, position]


def take_cells(column: Column, rows: Array) -> Column:
    """Copy a column's cells at the given positions; pandas' numbers come bare."""
    if isinstance(column, pd.Series) and _is_numpy_number(column.dtype):
        column = column.to_numpy()
    if isinstance(column, pd.Series | np.ndarray):
        return take_values(column, rows)
    return nw.from_native(column, series_only=True)[rows].to_native()


def assemble_rows(
    X: Table, rows: Array, replaced: dict[Any, Column], appended: dict[str, Column]
) -> Table:
    """Copy some rows of X, with some of its columns replaced and others appended."""
    if isinstance(X, pd.DataFrame) and X.shape[1] <= _NARROW and appended:
        # Each step of pandas costs more than the copying, so the frame is built once.
        cells = {
            str(label): replaced[label] if label in replaced else take_cells(own, rows)
            for label, own in X.items()
        }
        return pd.DataFrame(cells | appended, pd.RangeIndex(len(rows)), copy=False)
    taken = take_rows(X, rows)
    return append_columns(replace_columns(taken, replaced), appended)


def frame_of(columns: dict[Any, Column]) -> Table:
    """Put columns of one library into a frame of that library."""
    first = next(iter(columns.values()))
    if isinstance(first, pd.Series | np.ndarray):
        return pd.DataFrame(columns, copy=False)
    backend = nw.from_native(first, series_only=True).implementation
    return nw.from_dict(columns, backend=backend).to_native()


def replace_columns(X: Table, columns: dict[Any, Column]) -> Table:
    """Return a frame with some columns swapped for others of its library."""
    if not columns:
        return X
    if isinstance(X, pd.DataFrame):
        X = X.copy(deep=False)
        for label, column in _labelled(columns, X.index).items():
            X[label] = column
        return X
    return frame_of(dict(_native_columns(X)) | columns)


def insert_columns(X: Table, position: int, columns: dict[str, Column]) -> Table:
    """Return X with more columns before `position`: arrays, or its library's own."""
    if not columns:
        return X
    if isinstance(X, PackedTable):
        return X.splice(position, position, columns)
    if isinstance(X, pd.DataFrame):
        X = with_text_names(X)
        added = pd.DataFrame(_labelled(columns, X.index), X.index)
        if position == X.shape[1]:
            return pd.concat([X, added], axis="columns")
        parts = [X.iloc[:, :position], added, X.iloc[:, position:]]
        return pd.concat(parts, axis="columns")
    if is_frame(X):
        backend = nw.from_native(X).implementation
        own = _native_columns(X)
        new = [
            (name, nw.new_series(name, column, backend=backend).to_native())
            if isinstance(column, np.ndarray)
            else (name, column)
            for name, column in columns.items()
        ]
        return frame_of(dict(own[:position] + new + own[position:]))
    dtype = X.dtype if X.dtype in (np.float32, object) else float
    extra = np.column_stack(list(columns.values())).astype(dtype, copy=False)
    if sparse.issparse(X):
        parts = [X[:, :position], type(X)(extra), X[:, position:]]
        return sparse.hstack(parts, format="csr")
    return np.hstack([X[:, :position], extra, X[:, position:]])


def prepend_columns(X: Table, source: Table, positions: list[int]) -> Table:
    """Put some columns of a table of any kind before those of X."""
    names = column_names(source) or [f"column {k}" for k in range(source.shape[1])]
    if is_frame(X) and type(X) is type(source):
        return insert_columns(X, 0, {names[k]: column_at(source, k) for k in positions})
    values = (column for _, column in iter_columns(source, positions))
    columns = dict(zip((names[k] for k in positions), values, strict=True))
    if is_frame(X):
        if not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(read_frame(X, None, "X"))
        return insert_columns(X, 0, columns)
    for name, column in columns.items():
        if isinstance(column, pd.Series) and column.dtype.kind in "biufm":
            columns[name] = read_numbers(column, name)
        elif isinstance(column, pd.Series):  # text, which only objects can hold
            columns[name] = column.to_numpy(object)
            X = (X.toarray() if sparse.issparse(X) else X).astype(object)
    return insert_columns(X, 0, columns)


def _labelled(columns: dict[Any, Column], index: pd.Index) -> dict[Any, Column]:
    return {
        name: column.set_axis(index) if isinstance(column, pd.Series) else column
        for name, column in columns.items()
    }


def drop_columns(X: Table, start: int, stop: int) -> Table:
    """Return X without the columns at the positions start:stop."""
    if start == stop:
        return X
    if isinstance(X, PackedTable):
        return X.splice(start, stop, {})
    kept = [*range(start), *range(stop, X.shape[1])]
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, kept]
    if (names := column_names(X)) is None:
        return X[:, kept]
    return select_columns(X, [names[position] for position in kept], X.shape[0])


def _native_columns(X: Table) -> list[tuple[str, Column]]:
    return [(c.name, c.to_native()) for c in nw.from_native(X).iter_columns()]


def treatment_columns(time: Array, treated: Array) -> dict[str, Array]:
    """Give the columns that follow X for an outcome model or a dropout model."""
    return dict(zip(TREATMENT_COLUMNS, (time, treated.astype(float)), strict=True))


def split_treatment(X: Table) -> tuple[Table, Array, Array]:
    """Return all columns but the last two, and those two as numbers."""
    time, treated = (np.asarray(c, dtype=float) for _, c in iter_columns(X, [-2, -1]))
    return drop_columns(X, X.shape[1] - 2, X.shape[1]), time, treated


def convert_like(X: Table, template: Table) -> Table:
    """Put X in the container of `template`, which has the same columns."""
    if isinstance(template, pd.DataFrame) and isinstance(X, pd.DataFrame):
        return X.set_axis(template.columns, axis="columns")
    if type(X) is type(template) or template.shape[1] == 0:
        return X
    if sparse.issparse(template):
        return type(template)(X)
    dense = X.toarray() if sparse.issparse(X) else X
    if not is_frame(template):
        return np.asarray(dense)
    values = [np.asarray(column) for _, column in iter_columns(dense)]
    if isinstance(template, pd.DataFrame):
        return pd.DataFrame(dict(zip(template.columns, values, strict=True)))
    frame = nw.from_native(template)
    cells = [np.where(pd.isna(v), np.array(None), v).tolist() for v in values]
    data = dict(zip(frame.columns, cells, strict=True))
    return nw.from_dict(data, backend=frame.implementation).to_native()


def row_blocks(n_rows: int, size: int) -> Iterator[slice]:
    """Cut positions into consecutive blocks of at most `size`, and at least one."""
    size = max(size, 1)
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def table_blocks(X: Table, size: int) -> Iterator[tuple[slice, Table]]:
    """Yield consecutive blocks of rows, with their positions."""
    for block in row_blocks(X.shape[0], size):
        whole = block.stop - block.start == X.shape[0]
        yield block, X if whole else take_rows(X, np.arange(block.start, block.stop))


def sample_rows(X: Table, most: int) -> Array:
    """Pick positions of a few rows to probe with: scattered, and always the same."""
    n_rows = X.shape[0]
    return np.sort(np.random.default_rng(0).choice(n_rows, min(most, n_rows), False))


def block_size(n_columns: int, n_bins: int) -> int:
    """Count the rows for which a copy for every bin stays small."""
    return max(min(300_000, 4_000_000 // (n_columns + 2)) // (n_bins + 1), 1)


def new_column_like(X: Table, name: str, cell: pd.Series) -> Column:
    """Put a blank, or a flag's 0, in X's library."""
    if isinstance(X, pd.DataFrame):
        return cell
    backend = nw.from_native(X).implementation
    if not isinstance(cell.dtype, pd.CategoricalDtype):
        dtype = {"f": nw.Float64(), "i": nw.Int64(), "m": nw.Duration("us")}
        cells = [0 if cell.dtype.kind == "i" else None]
        return nw.new_series(
            name, cells, dtype[cell.dtype.kind], backend=backend
        ).to_native()
    # Every part of the column must know all the levels, as it does in pandas.
    levels = [level for level in cell.dtype.categories if isinstance(level, str)]
    text = nw.new_series(name, [None, *levels], nw.String(), backend=backend)
    if backend.is_polars() and len(levels) == len(cell.dtype.categories):
        return text.cast(nw.Enum(levels))[:1].to_native()
    return _as_categories(text)[:1]


def as_column_like(X: Table, name: Any, column: pd.Series) -> Column:
    """Put a decoded column in X's library, with X's dtype if that loses nothing."""
    if isinstance(X, pd.DataFrame):
        return column
    frame = nw.from_native(X)
    dtype, backend = frame.schema[name], frame.implementation
    if pd.api.types.infer_dtype(column) in ("floating", "timedelta"):
        column = column.infer_objects()
    is_text, kind = dtype in _TEXT, column.dtype.kind
    cells = column.to_numpy()
    if kind not in "biufm" or (kind == "f" and column.hasnans):
        cells = column.astype(object).where(column.notna(), None).tolist()
    if is_text and kind == "O" and (backend.is_polars() or str in map(type, cells)):
        cells = [cell if cell is None else str(cell) for cell in cells]
    new = nw.new_series(name, cells, backend=backend)
    if dtype == nw.Enum:
        return new.cast(nw.Enum(column.dtype.categories)).to_native()
    if dtype == nw.Categorical and kind == "O":
        return _as_categories(new)
    if column.isna().all() or (is_text and kind == "O"):
        return new.cast(dtype).to_native()
    if is_text or new.dtype == dtype:
        return new.to_native()
    with suppress(Exception):  # each library refuses a value with errors of its own
        narrow = new.cast(dtype).to_native()
        both = [read_numbers(as_series(own, name), name) for own in (column, narrow)]
        if np.array_equal(both[0], both[1], equal_nan=True):
            return narrow
    return new.to_native()


def _as_categories(column: Any) -> Column:
    if column.dtype == nw.Unknown:  # nothing but blanks
        column = column.cast(nw.String)
    if column.implementation.is_pyarrow():
        # A cast gives unsigned codes, which older Arrow cannot hand to pandas.
        return column.to_native().dictionary_encode()
    return column.cast(nw.Categorical).to_native()
