"""Tables of measurements over time: read, checked, and matched to a model."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import JaxepiError, hint
from ..base.tables import TIME_COLUMNS, Table, element, label_of, match_names, refuse_where, table_of
from ..ensemble.rows import elements
from ..model.laws import LAWS
from ..model.model import Model, followers, require_signs, structure_of, timeline_of
from ..model.observables import Observable


class Cohort(NamedTuple):
    """One independent series."""

    label: str | None
    rows: np.ndarray  # of the table, by time
    settings: dict[str, float]


class Cases(NamedTuple):
    elapsed: np.ndarray  # of each row
    values: dict[str, np.ndarray]  # of the observables that it has, as [row, ...], with NaN where one is missing
    where: list[str]  # each row is, for messages
    cohorts: list[Cohort]
    notes: list[str]


def read_for(model: Model, source: Any) -> Table:
    observed = [each.name for each in structure_of(model).observables]
    return table_of(source, [*TIME_COLUMNS, *observed, "cohort", "extinct", "total", "probability"])


def _headers(model: Model, table: Table) -> dict[str, dict[tuple[str, ...], str]]:
    """For each observable that the table has, the header of each of its elements."""
    observed = [each.name for each in structure_of(model).observables]
    parts = {header: (header, ()) if header in observed else element(header) for header in table.columns}
    own_names = {*model.params, *model.initial}
    names = match_names(dict.fromkeys(k for k, _ in parts.values() if k not in own_names), observed, table.source)
    return {name: {own: k for k, (base, own) in parts.items() if base == written} for written, name in names.items()}


def has_cases(model: Model, table: Table) -> bool:
    """Rather than extinctions."""
    counts_extinctions = match_names(table.columns, ["extinct", "probability"], table.source)
    return bool(structure_of(model).observables) and bool(_headers(model, table) or not counts_extinctions)


def _column(table: Table, header: str, observable: Observable) -> np.ndarray:
    is_count = observable.law is not None and LAWS[observable.law].is_discrete
    values = table.measurements(header, whole=is_count)
    if is_count:
        refuse_where(values < 0, table.columns[header], f"{header} is negative, but {observable.law} gives counts.")
    if observable.law in ("lognormal", "gamma"):
        problem = f"{header} is not positive, which {observable.law} cannot give. Leave it empty, or use another law."
        refuse_where(values <= 0, table.columns[header], problem)
    return values


def _values(model: Model, table: Table, observable: Observable, headers: dict[tuple[str, ...], str]) -> np.ndarray:
    name, shape = observable.name, observable.shape
    if shape and () in headers:
        first = ",".join("1" * len(shape))
        raise JaxepiError(f"{table.source}: {name} has the shape {shape}. Give each element a column: {name}[{first}].")
    missing = np.full(len(next(iter(table.columns.values()))), np.nan)
    wanted = elements(name, shape, headers, model, table.source)
    columns = [_column(table, headers[own], observable) if own in headers else missing for own in wanted]
    return np.stack(columns, -1).reshape(-1, *shape)


def _setting(model: Model, table: Table, header: str, name: str, rows: np.ndarray) -> float:
    column = table.values(header, timeline_of(model), blank=True)[rows]
    cells, known = [table.columns[header][row] for row in rows], column[~np.isnan(column)]
    current = {**model.params, **model.initial}[name]
    if not known.size:
        refuse_where(np.array([np.ndim(current) or name in followers(model)]), cells, f"{header} is empty. Fill it.")
        return math.nan
    problem = f"{header} changes within a series. Add a `cohort` column, or make it one of the model's series."
    refuse_where(~np.isnan(column) & (column != known[0]), cells, problem)
    require_signs(model, {name: known[0]})
    return float(known[0])


def _cohorts(model: Model, table: Table, time: str, elapsed: np.ndarray, names: dict[str, str]) -> list[Cohort]:
    header = next(iter(match_names(table.columns, ["cohort"], table.source)), None)
    labels = [label_of(cell.value) for cell in table.columns[header]] if header else [None] * len(elapsed)
    cohorts = []
    for label in dict.fromkeys(labels):
        rows = np.flatnonzero([own == label for own in labels])
        rows = rows[np.argsort(elapsed[rows], kind="stable")]
        problem = "this time is there twice. Keep one row, or label the series in a `cohort` column."
        refuse_where(np.diff(elapsed[rows]) == 0, [table.columns[time][row] for row in rows[1:]], problem)
        cohorts.append(Cohort(label, rows, {name: _setting(model, table, k, name, rows) for k, name in names.items()}))
    return cohorts


def _notes(model: Model, cases: Cases, unused: list[str]) -> list[str]:
    notes = [f"Not used, as nothing in the model has the name: the columns {', '.join(map(repr, unused))}."] * bool(
        unused
    )
    for each in structure_of(model).observables:
        values = cases.values.get(each.name, np.zeros(0))
        if (each.counters or each.marks) and values.size and np.nansum(np.abs(values[cases.elapsed == 0])):
            notes.append(
                f"{each.name} is a change, but has a value at the very start. Let t_start be one interval earlier."
            )
    return notes


def match_cases(model: Model, table: Table, fitted: Collection[str] = ()) -> Cases:
    observables, timeline = {each.name: each for each in structure_of(model).observables}, timeline_of(model)
    if not (headers := _headers(model, table)):
        advice = hint(next(iter(observables)), table.columns).replace("Known", "Its columns")
        raise JaxepiError(
            f"{table.source} has no column for what the model observes, {', '.join(observables)}. {advice}"
        )
    time = table.time_header(timeline)
    elapsed = table.times(time, timeline) - timeline.start
    refuse_where(
        elapsed < 0, table.columns[time], f"{time} is before the model's start, {timeline.label(0)}. Set t_start."
    )
    used = {time, *(header for own in headers.values() for header in own.values())}
    used.update(match_names(table.columns, ["cohort", *TIME_COLUMNS], table.source))
    others = [header for header in table.columns if header not in used]
    names = match_names(others, [*model.params, *model.initial], table.source)
    for header in (header for header, name in names.items() if name in fitted):
        raise JaxepiError(f"{names[header]!r} is to be fitted, but the column {header!r} sets it. Drop one of the two.")
    values = {name: _values(model, table, observables[name], own) for name, own in headers.items()}
    if all(np.isnan(own).all() for own in values.values()):
        raise JaxepiError(f"{table.source} has no value of {', '.join(values)}. Fill some cells.")
    cases = Cases(
        elapsed, values, [cell.where for cell in table.columns[time]], _cohorts(model, table, time, elapsed, names), []
    )
    return cases._replace(notes=_notes(model, cases, [header for header in others if header not in names]))
