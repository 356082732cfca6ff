"""Progress bars, on standard error."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, unit: str, shown: bool | None, done: int = 0) -> Any:
    """With `shown=None`, a bar appears on a terminal once the work has taken two seconds."""
    return tqdm(
        total=total,
        initial=done,
        unit=" " + unit,
        unit_scale=total is not None,
        disable=None if shown is None else not shown,
        delay=0 if shown else 2,
        mininterval=0.5,
    )
