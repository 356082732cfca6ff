"""Study files: a model, its values and the settings of a run, in TOML."""

import dataclasses
import importlib.util
import inspect
import os
import re
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from ..base import checks, files
from ..base.built_ins import BUILT_INS
from ..base.entries import EntryError
from ..base.errors import JaxepiError, hint, require_known
from ..ensemble.simulate import simulate
from ..language.arrays import Groups, names_a_file
from ..language.flows import from_flows
from ..model.model import Model, timeline_of

MOST_BYTES = 4 * 2**20
MOST_VALUES = 10**7  # along one dimension of a grid
_BARE_KEY = re.compile(r"^([ \t]{0,40})([\w>→-][\w>→: -]{0,200})=", re.MULTILINE)
_TABLES = ("params", "initial", "run", "grid")
_MODEL_KEYS = [k for k in inspect.signature(from_flows).parameters if k not in _TABLES]
_RUN_KEYS = [k for k in inspect.signature(simulate).parameters if k not in ("model", "grid", "checkpoint", "progress")]


@dataclasses.dataclass(frozen=True)
class Study:
    """`settings` are keywords of `simulate`, the grid included: `simulate(study.model, **study.settings)`."""

    model: Model
    settings: dict[str, Any]


def parse_values(text: str, name: str, model: Model) -> np.ndarray:
    """A grid's values from "0.1,0.2,0.4", "low:high:count" or "low:high:count:log". They may be days' dates."""
    text = re.sub(r"\d{4}-\d\d-\d\d", lambda date: repr(timeline_of(model).without_dates(date[0], name)), text)
    parts = text.strip().removesuffix(":log").split(":")
    try:
        if len(parts) == 1:
            return np.array([float(part) for part in text.strip("[] ").split(",")])
        low, high, count = map(float, parts)
    except ValueError:
        raise JaxepiError(
            f"Cannot read the values {text!r} of {name}. "
            f"Write 0.1,0.2,0.4 or low:high:count, with :log for equal ratios."
        ) from None
    ends = [
        checks.number(end, f"Each end of {name}", positive=text.endswith("log"), signed=not text.endswith("log"))
        for end in (low, high)
    ]
    space = np.geomspace if text.strip().endswith(":log") else np.linspace
    values = space(ends[0], ends[1], checks.count(count, f"The number of values of {name}", high=MOST_VALUES))
    return np.array([float(f"{value:.13g}") for value in values]) if len(values) < 10**4 else values  # 0.3, not 0.30…04


def _python_model(reference: str, folder: Path) -> Model:
    """This runs the file."""
    file, _, name = (reference + ":model" * reference.endswith(".py")).rpartition(":")
    path = folder / file
    spec = importlib.util.spec_from_file_location(f"_jaxepi_study_{path.stem}", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise JaxepiError(
            f"Cannot find the Python file {path}. In a study file, its path counts from that file's folder."
        )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
        require_known([name], [k for k in vars(module) if not k.startswith("__")], "name", str(path))
        found = getattr(module, name)
        found = found() if callable(found) else found
    except JaxepiError:
        raise
    except Exception as error:
        raise JaxepiError(f"Running {path} failed: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    if not isinstance(found, Model):
        raise JaxepiError(f"{name!r} in {path} must be a jaxepi.Model, or a function that returns one.")
    return found


def _from_files(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    return Groups(dict(model.groups), [*model.params, *model.initial]).read(values)


def _named_model(name: str, folder: Path, values: dict[str, Any]) -> Model:
    if re.search(r"\.py(:\w+)?$", name):
        model = _python_model(name, folder)
        return model.replace(**_from_files(model, values))
    require_known([name], BUILT_INS, "built-in model")
    return getattr(models, name)(**values)


def _beside(path: Path, series: Any) -> Any:
    if isinstance(series, dict) and "file" in series:
        return series | {"file": _beside(path, series["file"])}
    return path.parent / series.strip() if isinstance(series, str) else series


def _study(data: dict[str, Any], path: Path, overrides: Mapping[str, Any]) -> Study:
    require_known(data, ["model", *_TABLES], "key", "the study")
    for key in _TABLES:
        if not isinstance(data.setdefault(key, {}), dict):
            raise JaxepiError(f"{key} must be a table: put its entries under a line [{key}].")
    for key in ("params", "initial"):
        data[key] = {k: path.parent / v.strip() if names_a_file(v) else v for k, v in data[key].items()}
    require_known(data["run"], _RUN_KEYS, "key", "[run]")
    if isinstance(described := data.get("model"), str):
        model = _named_model(described, path.parent, {**data["params"], **data["initial"], **overrides})
    elif isinstance(described, dict):
        require_known(described, _MODEL_KEYS, "key", "[model]")
        if isinstance(series := described.get("series"), dict):
            described["series"] = {name: _beside(path, entry) for name, entry in series.items()}
        model = from_flows(
            params=data["params"], initial=data["initial"], **{"name": files.legible(path.stem), **described}
        )
        model = model.replace(**_from_files(model, overrides))
    else:
        raise JaxepiError('There is no model. Add a [model] table, or a first line such as model = "sis".')
    settings = dict(data["run"])
    require_known(data["grid"], [*model.params, *model.initial], "parameter or state", "[grid]")
    if data["grid"]:
        settings["grid"] = {k: parse_values(v, k, model) if isinstance(v, str) else v for k, v in data["grid"].items()}
    if isinstance(settings.get("rows"), str):
        settings["rows"] = path.parent / settings["rows"]
    return Study(model, settings)


def _line_of(error: JaxepiError, lines: list[str]) -> int | None:
    """Where in the file the fault is, if the error tells."""
    key, text, within = (error.key, error.text, error.within) if isinstance(error, EntryError) else ("", "", ())
    if unknown := re.match(r"Unknown (?:key|keyword|parameter or state) '([^']+)'", str(error)):
        key = unknown[1]

    def find(name: str, text: str, first: int) -> int | None:
        entry = re.compile(rf"""(?:^|[{{,\[.])\s*["']?{re.escape(name)}["']?\s*[=\].]""")
        found = (
            i for i, line in enumerate(lines) if i >= first and entry.search(line.partition("#")[0]) and text in line
        )
        return next(found, None)

    place = None
    for name in within:
        place = own if (own := find(name, "", place or 0)) is not None else place
    found = find(key, text.split("\n")[0], place or 0) if key else None
    return place if found is None else found


def _located(error: JaxepiError, path: Path, lines: list[str]) -> JaxepiError:
    place = _line_of(error, lines)
    if place is None:
        return JaxepiError(f"{path}: {error}")
    line = lines[place].strip()
    is_quoted = isinstance(error, EntryError) and error.text
    return JaxepiError(f"{path}, line {place + 1}: {error}" + ("" if is_quoted else f" The line is `{line:.200}`"))


def _quoted(found: re.Match[str]) -> str:
    """TOML wants quotes around β and around S -> I as keys, and people leave them out."""
    needed = not found[2].isascii() or "->" in found[2]
    return f'{found[1]}"{found[2].strip()}"=' if needed else found[0]


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_BARE_KEY.sub(_quoted, text))
    except (ValueError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        advice = 'Put flows and expressions in plain double quotes, as in "S -> I" = "beta * S * I".'
        if "overwrite" in str(error) or "twice" in str(error):
            advice = 'A key may stand only once; tell two flows apart by a label, as in "I -> R: treated".'
        elif re.search(r"=\s*\d+,\d", line):
            advice = "Write decimals with a point, and no thousands separators."
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise JaxepiError(
            f"{path} is not valid TOML: {cause}{f' in `{line:.200}`' if line else ''}. {advice}"
        ) from None


def open_study(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Study:
    """`load_study`, with other values for some parameters or initial values."""
    path, name = Path(source), os.fspath(source)
    if name in BUILT_INS or re.search(r"\.py(:\w+)?$", name):
        return Study(_named_model(name, Path(), dict(overrides)), {})
    if not path.exists() and not path.suffix:
        raise JaxepiError(f"{name!r} is no study file and no built-in model. {hint(name, BUILT_INS)}")
    text = files.decode(files.read_bytes(path, MOST_BYTES), path).replace("\xa0", " ").rstrip("\x1a")
    data = _parsed(text, path)
    try:
        return _study(data, path, overrides)
    except JaxepiError as error:
        raise _located(error, path, text.split("\n")) from error.__cause__


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, or take a built-in's name. A study that names a Python file runs that file."""
    return open_study(path, {})
