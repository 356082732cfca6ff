"""The doubts that a finished study's numbers raise."""

from typing import TYPE_CHECKING

import numpy as np

from ..paths.schemes import clipping_cause
from .job import Job

if TYPE_CHECKING:
    import xarray as xr


def _step_note(result: "xr.Dataset", job: Job) -> str | None:
    """About the quantity whose step bias most clearly exceeds its Monte Carlo error."""
    worst_of_each = []
    for name in [f"{state}_mean" for state in job.model.states] + ["extinct"] * (job.level is not None):
        bias = np.abs(result[f"{name}_step_error"].values)
        doubt = result[f"{name}_step_error_stderr"].values
        value = np.abs(result[name].values)
        if name == "extinct":
            noise = result.extinct_stderr.values
        else:
            noise = result[name.removesuffix("mean") + "std"].values / np.sqrt(job.paths)
        # Early on the paths have hardly spread, so a bias is set against the largest error over time.
        noise = np.maximum(noise, 1e-4 * value).max(len(job.design.shape), keepdims=True)
        excess = np.where(bias > 4 * doubt, bias / np.where(noise > 0, noise, np.inf), 0)
        worst = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
        worst_of_each.append((excess[worst], name, bias[worst]))
    ratio, name, bias = max(worst_of_each)
    if not ratio > 1:
        return None
    return (
        f"The step dt = {job.dt:g} biases {name} by up to {bias:.2g}, which is {ratio:.1f} times its Monte Carlo "
        f"error. Use dt = {job.dt / ratio / 2:.1g} or less."
    )


def doubts(result: "xr.Dataset", job: Job) -> list[str]:
    notes = []
    total = job.paths * job.design.points
    if failed := int(result.failed.sum()):
        notes.append(
            f"{failed:,} of {total:,} paths failed: they stopped being finite, and statistics are NaN from then on. "
            "The model blows up, takes the root of a negative number, or needs a smaller dt."
        )
    if clipped := int(result.clipped.sum()):
        cause = clipping_cause(job.model)
        notes.append(f"{clipped:,} of {total:,} paths went negative and were held at zero (clipped). {cause}")
    if unbounded := [str(k) for k in result if str(k).endswith("_quantile_error") and np.isinf(result[k].values).any()]:
        notes.append(f"Some quantiles lie outside the range of the first paths, and have no bound: see {unbounded[0]}.")
    if job.check_step and (note := _step_note(result, job)):
        notes.append(note)
    return notes
