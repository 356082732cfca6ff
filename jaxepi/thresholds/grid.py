"""The invasion rate over a grid, for phase diagrams."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import checks
from ..base.errors import JaxepiError, suggests_keywords, warn
from ..base.progress import progress_bar
from ..ensemble.design import make_design
from ..ensemble.results import describe
from ..model.model import Model, require_model
from ..paths.averages import place
from ..paths.noise import seed_words
from ..xla.devices import DeviceThreads
from .invasion import invasion, is_exact

if TYPE_CHECKING:
    import xarray as xr

MOST_POINTS = 10**6


@suggests_keywords
def invasion_grid(
    model: Model,
    *,
    grid: Mapping[str, Any] | None = None,
    rows: Any = None,
    paths: int = 256,
    seed: int = 0,
    dtype: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """`invasion_rate` and `invasion_rate_stderr` at each of `simulate`'s parameter sets, on the same noise."""
    import xarray as xr

    require_model(model, infected_for="invasion_grid")
    design, count, key = (
        make_design(model, grid, rows),
        checks.count(paths, "paths", 2, 2**30),
        seed_words(seed),
    )
    if design.points > MOST_POINTS:
        raise JaxepiError(f"The grid has {design.points:,} points, and the limit is {MOST_POINTS:,}. Use fewer.")
    precision, placement, refusals = checks.float_type(dtype), place(model, count, sharded=False), []

    def rate(point: int) -> tuple[float, float]:
        own = model.replace(**{name: values[0] for name, values in design.at(model, np.array([point])).items()})
        try:
            found = invasion(own, key, count, is_exact(own), placement)
        except JaxepiError as error:
            refusals.append(error)
            return np.nan, np.nan
        return float(found.rate), float(found.stderr)

    found = []
    with DeviceThreads(precision) as threads, progress_bar(design.points, "points", progress) as bar:
        for pair in threads.map(rate, range(design.points)):
            found.append(pair)
            bar.update()
    if len(refusals) == design.points:
        raise refusals[0]
    if refusals:
        warn(f"{len(refusals)} of {design.points} points have no rate, and are NaN. {refusals[0]}")
    names, values = ("invasion_rate", "invasion_rate_stderr"), np.array(found).T.reshape(2, *design.shape)
    data = {name: (tuple(design.dimensions), value) for name, value in zip(names, values)}
    return xr.Dataset(data, design.coordinates(), describe(model) | {"paths": count, "dtype": precision})
