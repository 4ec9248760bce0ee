"""Put a pandas column in the library, and the dtype, of the user's X."""

from typing import Any

import narwhals as nw
import pandas as pd

from .._utils.typing import Column, Table


def new_column_like(X: Table, name: str, cell: pd.Series) -> Column:
    """Put a blank, or a flag's 0, in X's library."""
    if isinstance(X, pd.DataFrame):
        return cell
    kinds = {"f": nw.Float64(), "i": nw.Int64(), "m": nw.Duration("us")}
    dtype, backend = (
        kinds.get(cell.dtype.kind, nw.String()),
        nw.from_native(X).implementation,
    )
    cells = [0 if cell.dtype.kind == "i" else None]
    return nw.new_series(name, cells, dtype, backend=backend).to_native()


def as_column_like(X: Table, name: Any, column: pd.Series) -> Column:
    """Put a decoded column in X's library, with X's dtype where it fits."""
    if isinstance(X, pd.DataFrame):
        return column
    column = (
        column.infer_objects()
        if pd.api.types.infer_dtype(column) == "floating"
        else column
    )
    frame, cells = nw.from_native(X), column.to_numpy()
    dtype, backend = frame.schema[name], frame.implementation
    if column.dtype.kind not in "biuf" or column.hasnans:
        cells = column.astype(object).where(column.notna(), None).tolist()
    if dtype == nw.String and column.dtype.kind == "O":
        cells = [cell if cell is None else str(cell) for cell in cells]
    new = nw.new_series(name, cells, backend=backend)
    if dtype == nw.Enum:
        dtype = nw.Enum(column.dtype.categories)
    fits = new.dtype != dtype and _can_hold(dtype, column.dropna())
    if fits and dtype == nw.Categorical and backend.is_pyarrow():
        # A cast gives unsigned codes, which older Arrow cannot hand to pandas.
        return new.to_native().dictionary_encode()
    return (new.cast(dtype) if fits else new).to_native()


def _can_hold(dtype: Any, values: pd.Series) -> bool:
    if dtype == nw.Enum or len(values) == 0:
        return True
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        return dtype == nw.Categorical or dtype == nw.Duration
    if dtype.is_integer() or dtype == nw.Boolean:
        narrow = "bool" if dtype == nw.Boolean else str(dtype).lower()
        return values.dtype.kind in "biuf" and (values.astype(narrow) == values).all()
    return values.dtype.kind in "biuf"
