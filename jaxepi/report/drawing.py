"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

BLUE, RED = "#1f5fa8", "#c0392b"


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

    if "date" in data and np.asarray(data["date"]).dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.set_xlabel("date")
        return np.asarray(data["date"])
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
