"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

BLUE, RED = "#1f5fa8", "#c0392b"


def literal(text: Any) -> str:
    """Text that Matplotlib does not take for mathematics."""
    return str(text).replace("$", r"\$")


def shades(count: int, *, ordered: bool = True) -> Any:
    import matplotlib

    if count == 1:
        return [BLUE]
    if ordered or count > 10:
        return matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))
    return [f"C{i}" for i in range(count)]


def legend_beside(ax: Any) -> None:
    ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1.2)


def legend_below(ax: Any) -> None:
    place = dict(loc="upper center", bbox_to_anchor=(0.5, -0.2))
    ax.legend(frameon=False, fontsize="small", ncols=3, columnspacing=1.2, handlelength=1.5, **place)


def scale_for(values: np.ndarray) -> str:
    """Logarithmic for a grid with equal ratios over a wide range."""
    values = np.unique(values)
    is_wide = len(values) > 2 and 0 < 20 * values[0] < values[-1]
    return "log" if is_wide and np.diff(values)[-1] > 4 * np.diff(values)[0] else "linear"


def mesh(ax: Any, values: "xr.DataArray", label: str, **style: Any) -> None:
    values = values.sortby(list(values.dims))
    x, y = (values[axis].values for axis in values.dims)

    def edges(centres: np.ndarray) -> np.ndarray:
        is_log = scale_for(centres) == "log"
        own = np.log(centres) if is_log else centres
        gaps = np.diff(own) if len(own) > 1 else np.ones(1)
        found = np.r_[own[0] - gaps[0] / 2, own + np.r_[gaps, gaps[-1]][: len(own)] / 2]
        return np.exp(found) if is_log else found

    ax.figure.colorbar(ax.pcolormesh(edges(x), edges(y), values.values.T, **style), ax=ax, label=label)
    ax.set(xlabel=literal(values.dims[0]), ylabel=literal(values.dims[1]), xscale=scale_for(x), yscale=scale_for(y))


def critical_curve(ax: Any, rate: "xr.DataArray", **style: Any) -> Any:
    """Where a rate over a grid of two is zero; None if it is nowhere."""
    rate = rate.sortby(list(rate.dims))
    if not rate.min() < 0 < rate.max():
        return None
    return ax.contour(*(rate[axis] for axis in rate.dims), rate.T, [0], linewidths=2, **style)


def new_axes(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_axis(ax: Any, data: Any, unit: str | None) -> np.ndarray:
    """The dates of a dataset or a table, or else its times, for which it labels the axis."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import ScalarFormatter

    dates = np.asarray(data.get("date", []))
    if dates.size and hasattr(dates.flat[0], "calendar"):  # xarray opens dates before 1678 as those of cftime
        dates = np.array([date.isoformat() for date in dates], "datetime64[s]")
    if dates.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.set_xlabel("date")
        return dates
    ax.set_xlabel(f"time ({unit}s)" if unit else "time")
    if isinstance(formatter := ax.xaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)  # years are written out
    return np.asarray(data["time"])


def draw_bands(ax: Any, time: np.ndarray, one: "xr.Dataset", state: str) -> None:
    """Between quantiles, or else a deviation around the mean."""
    if f"{state}_quantile" in one:
        bands = one[f"{state}_quantile"].sortby("quantile").transpose("quantile", "time")
        for i in range(len(bands) // 2):
            label = f"{100 * float(bands[i]['quantile']):g}% to {100 * float(bands[-1 - i]['quantile']):g}%"
            ax.fill_between(time, bands[i], bands[-1 - i], color=BLUE, alpha=0.15 + 0.1 * min(i, 3), lw=0, label=label)
    else:
        mean, std = one[f"{state}_mean"], one[f"{state}_std"]
        ax.fill_between(time, mean - std, mean + std, color=BLUE, alpha=0.2, lw=0, label="± 1 deviation")
