"""A model's tables as JSON, for a result's attributes, and as text, for reports."""

import json
from collections.abc import Mapping
from typing import Any


def as_json(tables: Mapping[str, Any]) -> str:
    def named(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", None) or str(value)

    return json.dumps({title: table for title, table in tables.items() if table}, default=named, ensure_ascii=False)


def _entry(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_entry(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list) and len(value) > 12:
        return f"[{value[0]}, {value[1]}, ..., {value[-1]}] ({len(value):,} values)"
    return str(value)


def as_text(written: str) -> str:
    lines = []
    for title, table in json.loads(written).items():
        if isinstance(table, dict):
            lines += [f"{title}:", *(f"  {key} = {_entry(value)}" for key, value in table.items())]
        else:
            lines.append(f"{title}: {table}")
    return "\n".join(lines)
