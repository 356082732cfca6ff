"""A finished ledger as a labelled dataset, and the doubts that its numbers raise."""

import json
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..base.version import __version__
from ..model.model import Model
from ..paths.schemes import strong_order
from .job import Job, Variable
from .ledger import Ledger

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
Z95 = 1.959964


def wilson(p: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's 95% interval. It is a little wide for bridge weights, which vary less than 0 and 1."""
    k = Z95**2 / count
    centre, half = (p + k / 2) / (1 + k), np.sqrt(k * p * (1 - p) + k * k / 4) / (1 + k)
    return np.where(p == 0, 0, np.clip(centre - half, 0, p)), np.where(p == 1, 1, np.clip(centre + half, p, 1))


def _source(function: Any) -> str:
    if hasattr(function, "source"):
        return function.source
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}" + ("" if named is function else f" {function!r:.200}")


def describe(model: Model) -> dict[str, Any]:
    """A model as netCDF attributes."""
    return {
        "model": model.name,
        "equations": _source(model.drift),
        "params": json.dumps({name: np.asarray(value).tolist() for name, value in model.params.items()}),
        "initial": json.dumps({name: np.asarray(value).tolist() for name, value in model.initial.items()}),
        "infected": json.dumps(model.infected),
        "calculus": model.calculus,
        "format_version": FORMAT,
        "jaxepi_version": __version__,
        "jax_version": jax.__version__,
    }


def _attributes(job: Job) -> dict[str, Any]:
    plain = {name: getattr(job, name) for name in ("t_end", "dt", "steps", "paths", "seed", "dtype", "keep_paths")}
    return {
        **describe(job.model),
        **plain,
        "scheme": job.scheme.name,
        "strong_order": strong_order(job.model, job.scheme),
        "grid": json.dumps(list(job.design.dimensions)),
        **({} if job.level is None else {"extinct_below": job.level}),
    }


def _fields(ledger: Ledger, v: Variable) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """A variable's fields, each with the dimensions that follow its own, as [point, row, ...]."""
    job = ledger.job
    mean, std = ledger.mean[:, v.rows], ledger.spread[:, v.rows] / np.sqrt(max(job.paths - 1, 1))
    if v.source == "step error":
        name = "extinct_step_error" if v.name == "extinct" else f"{v.name}_mean_step_error"
        return {name: ((), mean), f"{name}_stderr": ((), std / np.sqrt(job.paths))}
    if v.source == "extinct":
        # A side segment can put a time between two steps a hair above the next.
        p = np.maximum.accumulate(np.where(mean > 1 - 1e-12, 1, np.maximum(mean, 0)), axis=1)
        low, high = wilson(p, job.paths)
        stderr = np.maximum(std / np.sqrt(job.paths), 1 / (job.paths + 1))  # seeing none proves no zero
        return {
            "extinct": ((), p),
            "extinct_stderr": ((), stderr),
            "extinct_low": ((), low),
            "extinct_high": ((), high),
        }
    fields: dict[str, Any] = {f"{v.name}_mean": ((), mean), f"{v.name}_std": ((), std)}
    if job.quantiles:
        found = ledger.quantiles[:, :, v.rows]
        np.copyto(found, np.nan, where=~np.isfinite(mean)[:, None, :, None])
        fields[f"{v.name}_quantile"] = ("quantile",), found[:, 0]
        fields[f"{v.name}_quantile_error"] = ("quantile",), found[:, 1]
    if job.kept:
        fields[f"{v.name}_paths"] = ("path",), ledger.kept[:, v.rows]
    return fields


def make_dataset(ledger: Ledger) -> "xr.Dataset":
    import xarray as xr

    job, design = ledger.job, ledger.job.design
    axes, data = tuple(design.dimensions), {}
    coordinates = design.coordinates()
    for v in job.variables:
        coordinates |= {axis: np.asarray(labels) for axis, labels in v.coordinates.items()}
        for name, (extra, values) in _fields(ledger, v).items():
            data[name] = (
                (*axes, *v.coordinates, *extra),
                values.reshape(design.shape + v.shape + values.shape[2:]),
            )
    for name, counts in zip(("clipped", "failed"), ledger.flags.T):
        data[name] = axes, counts.reshape(design.shape)
    if job.quantiles:
        coordinates["quantile"] = np.array(job.quantiles)
    if job.kept:
        coordinates["path"] = np.arange(job.kept)
    return xr.Dataset(data, coordinates, _attributes(job))


def _step_note(result: "xr.Dataset", job: Job) -> str | None:
    """About the quantity whose step bias most clearly exceeds its Monte Carlo error."""
    found = []
    for name in [f"{state}_mean" for state in job.model.states] + ["extinct"] * (job.level is not None):
        bias, doubt = np.abs(result[f"{name}_step_error"].values), result[f"{name}_step_error_stderr"].values
        value = np.abs(result[name].values)
        if name == "extinct":
            noise = result.extinct_stderr.values
        else:
            noise = result[name.removesuffix("mean") + "std"].values / np.sqrt(job.paths)
        # Early on the paths have hardly spread, so a bias is set against the largest error over time.
        noise = np.maximum(noise, 1e-4 * value).max(len(job.design.shape), keepdims=True)
        excess = np.where(bias > 4 * doubt, bias / np.where(noise > 0, noise, np.inf), 0)
        worst = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
        found.append((excess[worst], name, bias[worst]))
    ratio, name, bias = max(found)
    if not ratio > 1:
        return None
    return (
        f"The step dt = {job.dt:g} biases {name} by up to {bias:.2g}, which is {ratio:.1f} times its Monte Carlo "
        f"error. Use dt = {job.dt / ratio / 2:.1g} or less."
    )


def doubts(result: "xr.Dataset", job: Job) -> list[str]:
    notes, total = [], job.paths * job.design.points
    if failed := int(result.failed.sum()):
        notes.append(
            f"{failed:,} of {total:,} paths failed: they stopped being finite, and statistics are NaN from then on. "
            "The model blows up, takes the root of a negative number, or needs a smaller dt."
        )
    if clipped := int(result.clipped.sum()):
        if job.model._structure.logged == tuple(k for k in job.model.states if k not in job.model.signed):
            cause = "The step is too coarse: use a smaller dt, or scheme='log-milstein'."
        elif job.model._structure.rough:
            cause = "That is how demographic noise empties a state; check_step shows if dt is too coarse for it."
        else:
            cause = "The model's own noise can take a state below zero, or the step dt is too coarse."
        notes.append(f"{clipped:,} of {total:,} paths went negative and were held at zero (clipped). {cause}")
    if unbounded := [str(k) for k in result if str(k).endswith("_quantile_error") and np.isinf(result[k].values).any()]:
        notes.append(f"Some quantiles lie outside the range of the first paths, and have no bound: see {unbounded[0]}.")
    if job.check_step and (note := _step_note(result, job)):
        notes.append(note)
    return notes
