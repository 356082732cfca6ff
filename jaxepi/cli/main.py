"""The `jaxepi` command."""

import contextlib
import gc
import inspect
import os
import platform
import sys
from pathlib import Path
from typing import Any, NoReturn

import click
import jax

from .. import models as built_ins
from ..base import checks
from ..base.errors import JaxepiError, require_known
from ..base.progress import progress_bar
from ..base.version import __version__
from ..ensemble.hosts import HostLost
from ..papers import PAPERS
from ..papers.record import Record
from ..report.tables import write_csv
from . import analyses, output
from .doctor import doctor
from .fits import calibrate
from .forecasts import forecast
from .options import flags
from .run import run


@click.group(commands=[run, analyses.threshold, analyses.extinction, calibrate, forecast, doctor])
@click.version_option(__version__, prog_name="jaxepi")
def commands() -> None:
    """Stochastic epidemic models: ensembles, thresholds, fits and forecasts."""


@commands.command()
@flags("json")
def models(json: bool) -> None:
    """List the built-in models and their defaults."""
    found = {}
    for name, make in built_ins._BUILT_INS.items():
        model, about = make(), str(inspect.getdoc(make))
        found[name] = {"about": about, "params": model.params, "initial": model.initial}
        if not json:
            click.echo(f"{name}: {about.splitlines()[0]}")
            for title, values in (("parameters", model.params), ("start", model.initial)):
                click.echo(f"  {title:<11}" + " ".join(f"{key}={value:.4g}" for key, value in values.items()))
    if json:
        click.echo(output.as_json({"models": found}))


@commands.command()
@click.argument("name", required=False)
@flags("out", "overwrite", "json")
def reproduce(name: str | None, **given: Any) -> None:
    """Compute the examples and figures of the papers behind the built-ins, or of the model NAME."""
    names = [name] if name else list(PAPERS)
    require_known(names, PAPERS, "paper's model")
    tables = {}
    with (
        output.shown_warnings(),
        output.fresh_folder(given, "reproduce", *(f"{k}[-.]*" for k in names)) as folder,
        progress_bar(len(names), "papers", True) as bar,
        jax.default_device(checks.host_device()),  # the papers' runs are small, and some need float64
    ):
        for paper in names:
            PAPERS[paper](record := Record())
            output.write(folder, {f"{paper}-{title}": data for title, data in record.figures.items()})
            tables[paper] = record.table()
            write_csv(tables[paper], folder / f"{paper}.csv")
            bar.update()
    if given["json"]:
        click.echo(output.as_json({"papers": tables, "out": folder}))
        return
    for paper, table in tables.items():
        click.echo(f"\n{paper}\n  {'':<58}{'reference':>10}  {'from':<9}{'ours':<20}agree")
        for row in table.itertuples():
            reference = "" if row.source == "none" else row.reference
            click.echo(f"  {row.quantity:<58}{reference:>10}  {row.source:<9}{row.ours:<20}{row.agree}")
    click.echo(f"\nTables and figures are in {folder}")


def _cache_compiled_code() -> None:
    """Keep compiled code between commands, for each host, unless the user has set up JAX's cache."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxepi", platform.node())
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(message, err=True)
    if jax.distributed.is_initialized() and status != 2:  # an orderly exit would wait for the other processes
        os._exit(status)
    sys.exit(status)


def main() -> None:
    """The console script: `dispatch`, with the settings that belong to a whole process."""
    # The libraries' objects live to the end; collecting them would add a second to every command.
    gc.freeze()
    gc.set_threshold(50_000)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    _cache_compiled_code()
    try:
        dispatch(sys.argv[1:])
    finally:
        gc.freeze()


def dispatch(args: list[str]) -> None:
    try:
        commands.main(args, "jaxepi", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        _fail(error.format_message(), 2)
    except click.ClickException as error:
        _fail(f"Error: {error.format_message()}", 2)
    except JaxepiError as error:
        _fail(f"Error: {error}", 2)
    except OSError as error:
        _fail(
            f"Error: {error}. Files are written whole or not at all; mend the cause and run the command again.",
            1,
        )
    except HostLost as error:
        _fail(f"Error: {error}", 1)
    except click.Abort:
        _fail("Interrupted. A `run`, or a fit to a case series, goes on when the command is given again.", 130)
