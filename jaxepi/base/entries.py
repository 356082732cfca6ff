"""Errors about one entry of a model's tables, which a study file can trace to its line."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from .errors import JaxepiError, UnknownName

MOST_ENTRIES = 500


class EntryError(JaxepiError):
    """`text` is the entry's value, if that is text. `within` are the names of the tables around it, from outside in."""

    def __init__(self, message: str, key: str = "", text: str = "", within: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.key, self.text, self.within = key, text, within


@contextlib.contextmanager
def quoting(key: str, text: Any) -> Iterator[None]:
    try:
        yield
    except (EntryError, UnknownName):
        raise
    except (JaxepiError, TypeError, ValueError, IndexError) as error:
        cause = str(error) if isinstance(error, JaxepiError) else f"Its shapes do not fit: {str(error).splitlines()[0]}"
        shown = f'"{text:.200}"' if isinstance(text, str) else repr(text) if type(text) in (int, float) else "..."
        raise EntryError(f'In "{key}" = {shown}: {cause}', key, text if isinstance(text, str) else "") from None


@contextlib.contextmanager
def pointing_at(key: str) -> Iterator[None]:
    """`quoting` for errors that name the entry themselves."""
    try:
        yield
    except (EntryError, UnknownName):
        raise
    except JaxepiError as error:
        raise EntryError(str(error), key) from None


@contextlib.contextmanager
def inside(name: str, title: str = "") -> Iterator[None]:
    """For the entries of the table `name`. Their errors begin with its `title`."""
    try:
        with pointing_at(name):
            yield
    except EntryError as error:
        raise EntryError(
            f"{title}: {error}" if title else str(error), error.key, error.text, (name, *error.within)
        ) from None


def table(value: Any, name: str, most: int = MOST_ENTRIES) -> dict[str, Any]:
    """An empty one for None."""
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise JaxepiError(f"{name} must be a table (a dict) from names to values, not {value!r:.60}.")
    if value is not None and len(value) > most:
        raise JaxepiError(f"{name} has {len(value)} entries, and the limit is {most}. Use array states.")
    return dict(value or {})
