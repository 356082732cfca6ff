"""`jaxepi run`."""

import contextlib
import functools
import hashlib
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click
import jax

from ..base import files
from ..base.errors import JaxepiError, warn
from ..base.locks import locked
from ..ensemble import checkpoint, hosts, identity, pilot
from ..ensemble.design import Design, make_design
from ..ensemble.simulate import simulate
from ..model.model import Model, timeline_of
from ..report import page, plot
from ..report.tables import grid_axes, main_state, summary_table, timeline_in, write_csv
from . import cluster, output
from .options import flags, picked, study_with

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_RESULTS = ("result.nc", "summary.csv", "report.html", "fan_chart.png", "extinction.png", "heat_map.png")


def _with_rows_read(model: Model, settings: dict[str, Any]) -> tuple[dict[str, Any], Design]:
    """The settings with a file of rows replaced by its columns, so that it is read once; and their design."""
    design = make_design(model, settings.get("grid"), settings.get("rows"))
    return settings | ({"rows": design.dimensions["row"]} if "rows" in settings else {}), design


def _default_folder(model: Model, settings: dict[str, Any], design: Design) -> Path:
    """One for each study, so that the same command finds its checkpoint and no other's."""
    varied = {name: hashlib.sha256(values.tobytes()).hexdigest() for name, values in design.columns.items()}
    study = {
        **settings,
        "grid": varied,
        "rows": None,
        "values": [model.params, model.initial],
        **identity.code(model),
    }
    text = output.as_json(
        study | {"kind": [model.infected, model.signed, model.calculus], **timeline_of(model).attributes}
    )
    return output.default_folder(model.name, hashlib.sha256(text.encode()).hexdigest()[:6])


def _require_storable(model: Model, design: Design) -> None:
    for name in (*model.states, *design.columns, *dict(model.groups)):
        if "/" in name or not name.strip("."):
            raise JaxepiError(f"The name {name!r} cannot be stored in result.nc. Rename it, without a slash.")


def _require_free(folder: Path, saving: bool, overwrite: bool) -> None:
    saved = folder / "checkpoint" / checkpoint.FILE

    def check() -> dict[str, Any]:
        resumable = saving and saved.exists()
        if not (overwrite or resumable) and any((folder / name).exists() for name in _RESULTS):
            raise output.taken(folder)
        if overwrite and not saving:
            saved.unlink(missing_ok=True)  # it would vouch for results that it did not make
        return {}

    hosts.from_first(check)


def _simulated(model: Model, settings: dict[str, Any], folder: Path, saving: bool, overwrite: bool) -> "xr.Dataset":
    saved = folder / "checkpoint"
    run = functools.partial(simulate, model, checkpoint=saved if saving else None, progress=True, **settings)
    try:
        return run()
    except checkpoint.Refused as error:
        if not overwrite:
            raise JaxepiError(f"{error} Or add --overwrite to replace it and the results in {folder}.") from None
    if hosts.is_first():
        (saved / checkpoint.FILE).unlink()
    return run()


@contextlib.contextmanager
def _checking_step(model: Model, design: Design, settings: dict[str, Any]) -> Iterator[None]:
    """The pilot runs beside the block, so that both compile at once. Among hosts it runs first, to keep their order."""

    def check() -> None:
        if note := pilot.step_note(model, design, settings):
            warn(f"{note} --no-check-step turns this check off.")

    with ThreadPoolExecutor(1) as pool:
        checked = pool.submit(check)
        if jax.process_count() > 1:
            checked.result()
        yield
        checked.result()


class _Finding(NamedTuple):
    """What both the report and the terminal show."""

    lead: str
    headline: "pd.DataFrame"
    warnings: list[str]


def _lead(result: "xr.Dataset") -> str:
    points = result.clipped.size
    level = result.attrs.get("extinct_below")
    at_each = f" at each of {points:,} points" if points > 1 else ""
    extinct = "" if level is None else f"; extinct at {level:g}"
    steps = "event by event" if result.scheme == "exact" else f"by {result.scheme} at dt = {result.attrs['dt']:g}"
    return f"{result.paths:,} paths{at_each} to {timeline_in(result).moment(result.t_end)}, {steps}{extinct}."


def _headline(result: "xr.Dataset") -> "pd.DataFrame":
    """The main numbers at the last time."""
    state, table = main_state(result), summary_table(result, last_only=True)
    wanted = [f"{state}_mean", f"{state}_std", "extinct", "extinct_low", "extinct_high", "extinct_step_error"]
    wanted += ["peak_mean", "peak_time_mean", "final_size_mean", "clipped", "failed"]
    if f"{state}_mean" not in table:  # an array state
        groups = [axis for axis in result[f"{state}_mean"].dims if axis not in (*grid_axes(result), "time")]
        table[wanted[0]] = result[wanted[0]].isel(time=-1).sum(groups, skipna=False).values.ravel()
    return table[[*table.columns[: list(table.columns).index("time") + 1], *(name for name in wanted if name in table)]]


def _write(model: Model, result: "xr.Dataset", folder: Path, finding: _Finding) -> None:
    """`result.nc` comes last, so that a folder that has it is complete."""
    try:
        drawn: dict[str, Any] = {"fan_chart.png": plot.fan_chart}
        if "extinct" in result:
            drawn["extinction.png"] = plot.extinction_curves
        if len(grid_axes(result)) == 2:
            drawn["heat_map.png"] = plot.heat_map
        figures = {name: page.png(draw, result) for name, draw in drawn.items()}
        sections = {"Results at the last time": page.table(finding.headline)}
        html = page.page(model, finding.lead, finding.warnings, figures, sections, page.settings_of(result))
        output.write(folder, figures | {"report.html": html})
        for stale in set(_RESULTS[3:]) - set(figures):
            (folder / stale).unlink(missing_ok=True)
        write_csv(summary_table(result), folder / "summary.csv")
    finally:
        with files.atomic(folder / "result.nc") as partial:
            partial.write_bytes(result.to_netcdf(engine="h5netcdf"))


def _earlier_paths(path: Path) -> int | None:
    import h5py

    if not path.exists():
        return None
    try:
        with h5py.File(path) as file:
            return int(file.attrs["paths"].item())
    except (OSError, KeyError):
        raise output.taken(path.parent) from None


@click.command()
@click.argument("study")
@flags("set", "grid", "rows", "paths", "t-end", "dt", "seed", "extinct-below", "scheme", "dtype")
@flags("check-step/--no-check-step", "outcomes", "out", "overwrite", "json")
@click.option("--no-checkpoint", is_flag=True, help="Do not save progress.")
@click.option("--distributed", is_flag=True, help="Be one process of a job on many hosts.")
@click.option("--coordinator", metavar="HOST:PORT", help="The address of process 0, without cluster detection.")
@click.option("--processes", type=click.IntRange(1), help="The job's number of processes.")
@click.option("--process-id", type=click.IntRange(0), help="This process's number, from 0.")
def run(study: str, no_checkpoint: bool, distributed: bool, **given: Any) -> None:
    """Simulate STUDY, a TOML file or a built-in's name.

    The same command goes on after an interruption, and with more --paths it extends the run in --out.
    """
    job = [given.pop(name) for name in ("coordinator", "processes", "process_id")]
    with output.shown_warnings() as warnings, contextlib.ExitStack() as stack:
        if distributed or job != [None] * 3:
            stack.enter_context(cluster.libraries_to_standard_error())
            cluster.join(*job)
        loaded = study_with(study, given)
        model = loaded.model
        settings, design = _with_rows_read(model, picked(loaded))
        _require_storable(model, design)
        piloted = "check_step" not in settings  # given either way, it is the user's choice
        if given["check_step"] is False:  # the same study, and so the same folder, as without the flag
            del settings["check_step"]
        folder = given["out"] or _default_folder(model, settings, design)
        hosts.from_first(lambda: stack.enter_context(locked(folder)) or {})
        _require_free(folder, not no_checkpoint, given["overwrite"])
        with _checking_step(model, design, settings) if piloted else contextlib.nullcontext():
            result = _simulated(model, settings, folder, not no_checkpoint, given["overwrite"])
        if not hosts.is_first():
            return
        finding = _Finding(_lead(result), _headline(result), warnings)
        earlier = None if given["overwrite"] else _earlier_paths(folder / "result.nc")
        if earlier not in (None, result.paths):
            with files.atomic(folder / f"result-{earlier}-paths.nc") as partial:
                shutil.copyfile(folder / "result.nc", partial)
        if earlier != result.paths:
            _write(model, result, folder, finding)
    _tell(result, folder, finding, given["json"])


def _tell(result: "xr.Dataset", folder: Path, finding: _Finding, as_json: bool) -> None:
    lead, table, warnings = finding
    written = [name for name in _RESULTS if (folder / name).exists()]
    if as_json:
        settings = {
            k: result.attrs.get(k)
            for k in ("model", "paths", "t_end", "dt", "seed", "scheme", "dtype", "extinct_below")
        }
        click.echo(
            output.as_json(
                settings | {"results": table, "warnings": warnings, "out": os.fspath(folder), "files": written}
            )
        )
        return
    click.echo(f"{result.model}: {lead}")
    click.echo(table.to_string(index=False, max_rows=24, min_rows=12, float_format="{:.4g}".format))
    click.echo(f"Results and figures are in {folder}: {', '.join(written)}")
