"""Results as tables, and as text that is safe in a spreadsheet."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import files
from .parts import grid_axes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_ROWS = 100_000


def summary_table(result: "xr.Dataset", *, last_only: bool = False) -> "pd.DataFrame":
    """A row for each grid point and time, or for the last time alone if that would be too many."""
    import pandas as pd

    if last_only or result.clipped.size * result.sizes["time"] > _MOST_ROWS:
        result = result.isel(time=[-1])
    index, columns = [*grid_axes(result), "time"], {}
    sizes = {axis: result.sizes[axis] for axis in index}
    coordinates = [
        *index[:-1],
        *(k for k, c in result.coords.items() if c.dims in (("row",), ("time",)) and k != "time"),
        "time",
    ]
    for name in map(str, (*coordinates, *result.data_vars)):
        if name.endswith(("_paths", "_quantile_error")) and name not in result.coords:
            continue
        extra = [axis for axis in result[name].dims if axis not in index]
        values = result[name].variable.set_dims(sizes | {axis: result.sizes[axis] for axis in extra}).values
        for place in np.ndindex(values.shape[len(index) :]):
            labels = ",".join(str(result[axis].values[i]) for axis, i in zip(extra, place))
            columns[f"{name}[{labels}]" if extra else name] = values[..., *place].ravel()
    return pd.DataFrame(columns)


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    safe = table.apply(lambda column: column if column.dtype.kind in "biufM" else column.map(_as_text))
    with files.atomic(path) as partial:
        safe.rename(columns=_as_text).to_csv(partial, index=False, float_format="%.8g")
