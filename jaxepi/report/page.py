"""One self-contained HTML page for a run, a threshold or a fit. All user text is escaped."""

import base64
import datetime
import inspect
import io
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from ..base.plain import plain
from ..base.version import __version__
from ..model.model import Model, structure_of, timeline_of
from ..model.stages import with_totals

_MOST_ROWS = 200
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: .2rem } h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae1; font-size: 1.2rem }
.lead { font-size: 1.15rem; margin-top: 0 } .scroll, pre { overflow-x: auto }
.warnings { background: #fff4dc; border-left: 4px solid #d98c00; padding: .6rem 1rem .6rem 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { white-space: nowrap; padding: .2rem .8rem; text-align: left; border-bottom: 1px solid #e6e9ee }
pre { background: #f4f6f9; padding: .8rem; font-size: .88rem } img { width: 100%; max-width: 30.5rem }
footer { color: #66707d; font-size: .85rem; margin-top: 2rem }
"""


def png(draw: Callable[..., Any], *args: Any) -> bytes:
    """The figure that `draw(*args, ax=ax)` makes, without pyplot and its windows."""
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(6.4, 4.2), layout="constrained"), io.BytesIO()
    draw(*args, ax=figure.subplots())
    figure.savefig(file, format="png", dpi=150, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return escape(
            np.array2string(value, precision=5, threshold=40, separator=", ") if value.ndim else f"{value:.6g}"
        )
    if isinstance(value, datetime.date):
        value = plain(value)
    return escape(f"{value:.6g}" if isinstance(value, float) else str(value))


def table(content: Any) -> str:
    """From a DataFrame, or from a dict of names and values."""
    if isinstance(content, Mapping):
        rows = [f"<tr><th>{_cell(name)}</th><td>{_cell(value)}</td></tr>" for name, value in content.items()]
    else:
        rows = ["<tr>" + "".join(f"<th>{_cell(name)}</th>" for name in content) + "</tr>"]
        for row in content.head(_MOST_ROWS).itertuples(index=False):
            rows.append("<tr>" + "".join(f"<td>{_cell(value)}</td>" for value in row) + "</tr>")
    more = f"<p>The first {_MOST_ROWS} of {len(content):,} rows.</p>" if len(content) > len(rows) else ""
    return f'<div class="scroll"><table>{"".join(rows)}</table></div>{more}'


def bullets(items: Sequence[Any], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{_cell(item)}</li>" for item in items) + "</ul>" if items else ""


def settings_of(result: Any) -> dict[str, Any]:
    """A dataset's attributes, but for those that a page shows elsewhere."""
    elsewhere = ("model", "equations", "params", "initial", "infected", "calculus", "warnings")
    return {name: value for name, value in result.attrs.items() if name not in elsewhere}


def _equations(model: Model) -> str:
    if description := structure_of(model).description:
        return description
    try:
        return "\n".join(dict.fromkeys(inspect.getsource(f) for f in (model.drift, model.diffusion) if f is not None))
    except (OSError, TypeError):
        return "The equations are Python functions whose source is not at hand."


def page(
    model: Model,
    lead: str,
    warnings: Sequence[str],
    figures: Mapping[str, bytes],
    sections: Mapping[str, str],
    settings: Mapping[str, Any],
) -> str:
    """`sections` holds HTML from `table` and `bullets`, by heading."""
    images = "".join(
        f'<img alt="{escape(name.removesuffix(".png").replace("_", " "))}" '
        f'src="data:image/png;base64,{base64.b64encode(data).decode()}">'
        for name, data in figures.items()
    )
    facts = {"infected": ", ".join(model.infected) or "none named", "calculus": model.calculus}
    facts |= timeline_of(model).attributes
    values = {**model.params, **{f"{name}(0)": value for name, value in with_totals(model, model.initial).items()}}
    parts = {
        "Warnings": bullets(warnings, "warnings") or "<p>None.</p>",
        "Figures": images,
        **sections,
        "Model": f"<pre>{escape(_equations(model))}</pre>" + table(values | facts),
        "Settings": table(settings),
    }
    body = "".join(f"<h2>{escape(heading)}</h2>{content}\n" for heading, content in parts.items() if content)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(model.name)}</title><style>{_STYLE}</style></head>\n"
        f'<body><h1>{escape(model.name)}</h1><p class="lead">{escape(lead)}</p>\n{body}'
        f"<footer>Made by jaxepi {__version__}.</footer></body></html>\n"
    )
