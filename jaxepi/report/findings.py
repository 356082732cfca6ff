"""What a run found, in sentences and in rounded tables."""

from typing import TYPE_CHECKING

import numpy as np

from ..base.digits import figures, percent, rounded, with_error
from .parts import (
    OUTCOMES,
    at_point,
    group_axes,
    label_of,
    main_state,
    moment,
    outcomes_in,
    timeline_in,
    total_mean,
    varied_axes,
    zeros,
)

if TYPE_CHECKING:
    import xarray as xr

_BEYOND_NOISE = 6  # standard errors between the least and the largest of a grid's results


def _last(result: "xr.Dataset", field: str) -> tuple[np.ndarray, np.ndarray]:
    """A field at the last time and its standard error, at each grid point."""
    last = result.isel(time=-1)
    pair = (last.extinct, last.extinct_stderr) if field == "extinct" else total_mean(last, field.removesuffix("_mean"))
    return pair[0].values.ravel(), pair[1].values.ravel()


def _varies(result: "xr.Dataset", field: str) -> bool:
    values, errors = _last(result, field)
    known = np.isfinite(values)
    return bool(known.any() and np.ptp(values[known]) > _BEYOND_NOISE * errors[known].max())


def main_field(result: "xr.Dataset") -> str:
    """What a grid's report is about: the first of the outcomes, extinction and the infected that it changes."""
    fields = [f"{name}_mean" for name in outcomes_in(result)[:1]] + ["extinct"] * ("extinct" in result)
    fields.append(f"{main_state(result)}_mean")
    return next((field for field in fields if _varies(result, field)), fields[0])


def chance(one: "xr.Dataset", label: str = "") -> str:
    """Of extinction, at one point and time."""
    return percent(one.extinct.item(), one.extinct_low.item(), one.extinct_high.item(), label)


def _subject(result: "xr.Dataset", field: str) -> str:
    name = field.removesuffix("_mean")
    if field == "extinct":
        return f"The chance that the infection has died out by {moment(result)}"
    if name in outcomes_in(result):
        return f"The mean {OUTCOMES[name]}"
    return f"The mean of {name}{' over all groups' * bool(group_axes(result, name))} at {moment(result)}"


def _short(one: "xr.Dataset", field: str) -> str:
    if field == "extinct":
        return chance(one.isel(time=-1)).partition(" (")[0]
    return rounded(*(number.item() for number in _last(one, field)))


def _over_the_grid(result: "xr.Dataset", field: str) -> str:
    values, errors = _last(result, field)
    axes, subject = varied_axes(result), _subject(result, field)
    extremes = [int(np.nanargmin(values)), int(np.nanargmax(values))]
    least, most = (_short(at_point(result, index), field) for index in extremes)
    among = f"among the {result.clipped.size:,} {'rows' if axes == ['row'] else 'points'}"
    if least == most:
        return f"{subject} is the same {among}: {most}."
    if len(axes) > 1 or axes == ["row"] or not _varies(result, field):
        return f"{subject} ranges from {least} to {most} {among}."
    x = result[axes[0]].values
    order, verb = np.argsort(x), "ranges"
    changes, noise = np.diff(values[order]), 3 * errors.max()
    if (changes >= -noise).all() or (changes <= noise).all():
        verb, extremes = "rises" if changes.sum() > 0 else "falls", [order[0], order[-1]]
    first, last = (f"{_short(at_point(result, i), field)} at {axes[0]} = {label_of(x[i].item())}" for i in extremes)
    return f"{subject} {verb} from {first} to {last}."


def _course(one: "xr.Dataset") -> str:
    """Of the main state's mean, at one point."""
    state = main_state(one)
    mean, stderr = (own.values for own in total_mean(one, state))
    top, name = int(mean.argmax()), f"The mean of {state}{' over all groups' * bool(group_axes(one, state))}"
    if 0 < top < len(mean) - 1 and mean[top] > 1.1 * max(mean[0], mean[-1]):
        return f"{name} peaks at {rounded(mean[top], stderr[top])}, around {moment(one, top)}."
    if len(mean) == 1:
        return f"{name} is {rounded(mean[0], stderr[0])} at {moment(one)}."
    first, last = rounded(mean[0], stderr[0]), rounded(mean[-1], stderr[-1])
    return f"{name} goes from {first} to {last}."


def _at_one_point(one: "xr.Dataset") -> list[str]:
    sentences = []
    if "extinct" in one:
        sentences.append(f"{_subject(one, 'extinct')} is {chance(one.isel(time=-1), '95% interval: ')}.")
    if names := outcomes_in(one)[:-1]:
        means = [f"{OUTCOMES[name]} is {_short(one, f'{name}_mean')}" for name in names]
        return [*sentences, f"On average the {', and the '.join(means)}."]
    return [*sentences, _course(one)]


def about_threshold(rates: "xr.Dataset") -> str:
    """From rates over a grid."""
    rate = rates.invasion_rate.squeeze()
    if not np.isfinite(rate).any() or not rate.ndim:
        return ""
    if not rate.min() < 0 < rate.max():
        return f"In the long run, a small infection {'grows' if rate.max() > 0 else 'dies out'} all over this grid."
    if rate.ndim > 1 or rate.dims == ("row",) or not (crossings := zeros(rate)):
        return "The grid crosses the threshold, beyond which a small infection dies out."
    where = f"{rate.dims[0]} = {' and '.join(figures(value, 3) for value in crossings)}"
    if len(crossings) > 1:
        return f"There are thresholds at {where}."
    side = "below" if rate.sortby(rate.dims[0]).dropna(rate.dims[0])[0] > 0 else "above"
    return f"The threshold is at {where}: a small infection can grow only {side} it."


def finding(result: "xr.Dataset", rates: "xr.Dataset | None") -> str:
    failed = int((result.failed > 0).sum())
    if failed == result.failed.size:
        return "Some paths failed, so the results are unknown. The warnings say why."
    if not varied_axes(result):
        return " ".join(_at_one_point(at_point(result, 0)))
    sentences = [_over_the_grid(result, main_field(result)), "" if rates is None else about_threshold(rates)]
    sentences.append(f"At {failed:,} of the points paths failed, so their results are unknown." * bool(failed))
    return " ".join(filter(None, sentences))


def method(result: "xr.Dataset") -> str:
    points, level = result.clipped.size, result.attrs.get("extinct_below")
    at_each = f" at each of {points:,} points" if points > 1 else ""
    extinct = "" if level is None else f" A path has died out once its infected total has touched {level:g}."
    steps = "event by event" if result.scheme == "exact" else f"by {result.scheme} at dt = {result.attrs['dt']:g}"
    return f"{result.paths:,} paths{at_each} to {timeline_in(result).moment(result.t_end)}, {steps}.{extinct}"


def point_columns(field: "xr.DataArray") -> dict[str, list[str]]:
    """The values at each point of a field over the grid. Of a table of rows, only the first columns."""
    columns = {}
    for axis in field.dims:
        beside = [name for name, own in field.coords.items() if own.dims == (axis,) and name != axis]
        for name in [axis, *beside[:4]]:
            values = field[name].variable.set_dims(dict(field.sizes)).values.ravel()
            columns[str(name)] = list(map(label_of, values.tolist()))
    return columns


def headline(result: "xr.Dataset") -> dict[str, list[str]]:
    """The main numbers at the last time, as columns with a row for each grid point."""
    last, columns, state = result.isel(time=-1), point_columns(result.clipped), main_state(result)

    def flat(*names: str) -> list[list[float]]:
        return [last[name].values.ravel().tolist() for name in names]

    if "extinct" in result:
        columns["died out (95% interval)"] = list(map(percent, *flat("extinct", "extinct_low", "extinct_high")))
    if "extinct_step_error" in result:
        biases = flat("extinct_step_error", "extinct_step_error_stderr")
        columns["its bias from the step"] = list(map(with_error, *biases))
    for name in (state, *outcomes_in(result)):
        label = name if name == state else OUTCOMES[name]
        columns[f"mean {label}"] = list(map(with_error, *_last(result, f"{name}_mean")))
    for name in ("clipped", "failed"):
        if last[name].any():
            columns[f"{name} paths"] = [f"{count:,}" for count in flat(name)[0]]
    return columns


def spread_of(one: "xr.Dataset", name: str, label: str = "") -> str:
    """Of one quantity at one point, time and group: its middle quantile and its outer ones, or else its deviation."""
    if one.sizes.get("quantile", 0) < 2:
        return figures(one[f"{name}_std"].item(), 2)
    levels, values = np.sort(one["quantile"].values), np.sort(one[f"{name}_quantile"].values)
    slopes = np.gradient(values, levels)  # which turn the error of a rank into that of a value
    errors = np.minimum(slopes * np.sqrt(levels * (1 - levels) / one.attrs["paths"]), np.abs(values) / 3)
    errors = np.maximum(errors, 1e-5 * np.abs(values))
    is_whole = (values == np.round(values)).all()
    shown = list(map(rounded, values, np.maximum(errors, 2) if is_whole else errors))
    return f"{shown[len(shown) // 2]} ({label}{shown[0]} to {shown[-1]})"


def outer_levels(result: "xr.Dataset") -> str:
    """Such as "5% to 95%"; or nothing, without two quantiles."""
    if result.sizes.get("quantile", 0) < 2:
        return ""
    return f"{100 * result['quantile'].values.min():g}% to {100 * result['quantile'].values.max():g}%"


def spread_title(result: "xr.Dataset") -> str:
    if not outer_levels(result):
        return "deviation"
    middle = np.sort(result["quantile"].values)[result.sizes["quantile"] // 2]
    return f"{'median' if middle == 0.5 else f'{100 * middle:g}%'} ({outer_levels(result)})"
