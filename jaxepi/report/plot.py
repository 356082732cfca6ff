"""Matplotlib figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.errors import JaxepiError, require_known
from ..base.estimate import wilson
from ..calibration.result import Fit, by_element
from .drawing import BLUE, RED, draw_bands, new_axes, time_axis
from .series_plots import filter_steps, forecast, legend_below, predictions
from .tables import at_point, grid_axes, literal, main_state, point_label, timeline_in

if TYPE_CHECKING:
    import xarray as xr


__all__ = [
    "density",
    "extinction_curves",
    "fan_chart",
    "filter_steps",
    "fit",
    "forecast",
    "heat_map",
    "likelihood",
    "phase_diagram",
    "predictions",
]

_MOST_CURVES = 12
_MOST_PATHS = 5


def _shades(count: int) -> Any:
    import matplotlib

    return [BLUE] if count == 1 else matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))


def _legend_beside(ax: Any) -> None:
    ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def fan_chart(result: "xr.Dataset", state: str | None = None, *, ax: Any = None) -> Any:
    """A state's quantile bands, mean and first paths, from `simulate`.

    Choose a grid point or a group with `result.sel(...)`; otherwise the middle one is drawn.
    """
    state = state or main_state(result)
    require_known([state], [str(k)[:-5] for k in result if str(k).endswith("_mean")], "state")
    mean = result[f"{state}_mean"]
    one = result.isel({axis: mean.sizes[axis] // 2 for axis in mean.dims if axis != "time"})
    ax, mean = new_axes(ax), one[f"{state}_mean"]
    time = time_axis(ax, one, result.attrs.get("time_unit"))
    draw_bands(ax, time, one, state)
    if f"{state}_paths" in one:
        paths = one[f"{state}_paths"].transpose("time", "path")[:, :_MOST_PATHS]
        ax.plot(time, paths, color="0.25", lw=0.6, alpha=0.7)[0].set_label("sample paths")
    ax.plot(time, mean, color=RED, lw=2, label="mean")
    ax.set(ylabel=literal(state), title=literal(point_label(mean)))
    ax.margins(x=0)
    legend_below(ax)
    return ax


def extinction_curves(result: "xr.Dataset", *, ax: Any = None) -> Any:
    """The probability of extinction over time with its 95% band, for up to twelve grid points."""
    if "extinct" not in result:
        raise JaxepiError("This result has no extinction probabilities. Run it with extinct_below.")
    ax, points = new_axes(ax), result.clipped.size
    chosen = np.unique(np.linspace(0, points - 1, min(points, _MOST_CURVES)).round().astype(int))
    time = time_axis(ax, result, result.attrs.get("time_unit"))
    for index, colour in zip(chosen, _shades(len(chosen))):
        one = at_point(result[["extinct", "extinct_low", "extinct_high", "clipped"]], index)
        ax.fill_between(time, one.extinct_low, one.extinct_high, color=colour, alpha=0.25, lw=0)
        ax.plot(time, one.extinct, color=colour, label=literal(point_label(one.extinct)))
    least_top = 0 if result.extinct.max() > 0 else 0.01  # or the band around "never" would fill the figure
    ax.set(ylabel="probability of extinction", ylim=(0, np.clip(ax.get_ylim()[1], least_top, 1.02)))
    ax.set_title(f"Infected at or below {result.attrs['extinct_below']:g}" if "extinct_below" in result.attrs else "")
    ax.margins(x=0)
    if points > 1:
        _legend_beside(ax)
    return ax


def _mesh(ax: Any, values: "xr.DataArray", label: str, **style: Any) -> "xr.DataArray":
    values = values.sortby(list(values.dims))
    x, y = values.dims
    mesh = ax.pcolormesh(values[x], values[y], values.T, shading="nearest", **style)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    return values


def heat_map(result: "xr.Dataset", field: str | None = None, *, ax: Any = None) -> Any:
    """A field at the last time over a grid of two: by default `extinct`, or else the infected mean."""
    axes = grid_axes(result)
    if len(axes) != 2:
        raise JaxepiError(f"A heat map needs a grid of two, not {len(axes)}. Choose with result.sel(...).")
    field = field or ("extinct" if "extinct" in result else f"{main_state(result)}_mean")
    require_known([field], map(str, result), "field")
    values, ax = result[field].isel(time=-1, missing_dims="ignore"), new_axes(ax)
    label = "probability of extinction" if field == "extinct" else literal(field)
    _mesh(ax, values.sum([axis for axis in values.dims if axis not in axes], skipna=False), label)
    ax.set_title(f"At {timeline_in(result).moment(float(result.time[-1]))}")
    return ax


def phase_diagram(rates: "xr.Dataset", *, ax: Any = None) -> Any:
    """The invasion rate over a grid of one or two, from `invasion_grid`, and where it is zero."""
    from matplotlib.colors import CenteredNorm

    rate = rates.invasion_rate.squeeze()
    if rate.ndim not in (1, 2):
        raise JaxepiError(f"A phase diagram needs a grid of one or two, not {rate.ndim}. Choose with rates.sel(...).")
    ax = new_axes(ax)
    if rate.ndim == 2:
        rate = _mesh(ax, rate, "invasion rate", cmap="RdBu_r", norm=CenteredNorm())
        if rate.min() < 0 < rate.max():
            ax.contour(*(rate[axis] for axis in rate.dims), rate.T, [0], colors="k", linewidths=2)
        ax.set_title("Persistence (red), extinction (blue) and the critical curve", fontsize="medium")
        return ax
    (axis,) = rate.dims
    rate, stderr = rate.sortby(axis), rates.invasion_rate_stderr.squeeze().sortby(axis)
    x, y = rate[axis].values, rate.values
    for where, colour, label in ((y >= 0, RED, "persistence"), (y <= 0, BLUE, "extinction")):
        ax.fill_between(x, y, 0, where=where, interpolate=True, color=colour, alpha=0.2, lw=0, label=label)
    ax.errorbar(x, y, 2 * stderr, color="k", marker=".")
    ax.axhline(0, color="0.5", lw=0.8)
    for i in np.flatnonzero((y[:-1] > 0) != (y[1:] > 0)):
        critical = x[i] + (x[i + 1] - x[i]) * y[i] / (y[i] - y[i + 1])
        ax.axvline(critical, color="k", ls=":", label=f"critical, near {critical:.3g}")
    ax.set(xlabel=literal(axis), ylabel="invasion rate")
    ax.legend(frameon=False, fontsize="small")
    return ax


def density(law: "xr.Dataset", state: str, *, ax: Any = None) -> Any:
    """A state's long-run density, from `stationary`; for an array, each element's."""
    require_known([state], [str(k)[:-8] for k in law if str(k).endswith("_density")], "state")
    ax, x = new_axes(ax), law[state].values
    densities = law[f"{state}_density"].transpose(..., state).values.reshape(-1, len(x))
    for values in densities:
        ax.fill_between(x, values, step="mid", color=BLUE, alpha=0.4, lw=0)
    mass = np.cumsum(densities.sum(0))  # the last thousandth is a tail too thin to see
    right = x[min(np.searchsorted(mass, 0.999 * mass[-1]) + 1, len(x) - 1)]
    ax.set(xlabel=literal(state), ylabel="density", xlim=(x[0], right), ylim=(0, None))
    return ax


def fit(result: Fit, *, ax: Any = None) -> Any:
    """Observed shares with their 95% intervals, and the fitted probabilities, from `calibrate`.

    For a case series, it is `predictions`.
    """
    if result.log_likelihood is not None:
        return predictions(result, ax=ax)
    ax, table = new_axes(ax), result.table.sort_values("time")
    settings = [name for name in table if name in (*result.model.params, *result.model.initial)]
    groups = list(table.groupby(settings)) if settings else [((), table)]
    for (values, rows), colour in zip(groups, _shades(len(groups))):
        observed, bars = rows.observed.to_numpy(), None
        if "total" in rows:
            bars = np.abs(np.array(wilson(observed, rows.total.to_numpy())) - observed)
        time = time_axis(ax, rows, result.model.time_unit)
        ax.errorbar(time, observed, bars, fmt="o", ms=4, lw=0.8, color=colour, alpha=0.8)
        label = ", ".join(f"{name} = {value:g}" for name, value in zip(settings, values))
        ax.plot(time, rows.fitted, "_-", ms=10, color=colour, label=literal(label))
    ax.set(ylabel="share extinct", title="Observed (points) and fitted (lines)")
    if 1 < len(groups) <= _MOST_CURVES:
        _legend_beside(ax)
    return ax


def likelihood(result: Fit, name: str | None = None, *, ax: Any = None) -> Any:
    """The profile likelihood around the estimate of `name`, by default the first fitted parameter."""
    name = name or next(iter(result.profiles))
    require_known([name], result.profiles, "fitted parameter")
    estimate, *interval = by_element(result)[name]
    ax, (values, rise, cutoff) = new_axes(ax), result.profiles[name]
    ax.plot(values, rise, "o", color=BLUE, ms=4)
    # The signed root of a deviance is nearly straight, so that is what is interpolated.
    roots, places = np.sign(values - estimate) * np.sqrt(rise), np.arange(len(values))
    between = np.linspace(0, places[-1], 200)
    if spans_decades := 0 < 20 * values[0] < values[-1]:
        ax.set_xscale("log")
    dense = np.exp(np.interp(between, places, np.log(values))) if spans_decades else np.interp(between, places, values)
    ax.plot(dense, np.interp(between, places, roots) ** 2, color=BLUE)
    ax.axvline(estimate, color=RED, label=f"estimate {estimate:.4g}")
    if interval:
        ax.axhline(cutoff, color="0.4", ls="--", lw=1)
        ends = np.clip(interval, values[0], values[-1])
        ax.axvspan(*ends, color=BLUE, alpha=0.12, lw=0, label="95% interval")
    ax.set(xlabel=literal(name), ylabel="deviance above the best fit", title="Profile likelihood")
    ax.legend(frameon=False, fontsize="small")
    return ax
