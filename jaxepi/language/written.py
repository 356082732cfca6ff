"""A model's tables as JSON, for a result's attributes and for reports."""

import json
from collections.abc import Mapping
from typing import Any


def as_json(tables: Mapping[str, Any]) -> str:
    def named(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", None) or str(value)

    return json.dumps({title: table for title, table in tables.items() if table}, default=named, ensure_ascii=False)
