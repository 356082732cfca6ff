"""What the processes of a `jax.distributed` job tell each other. With one process, nothing is sent."""

import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..base.errors import JaxepiError
from .totals import Task, TaskTotals

T = TypeVar("T")
Arrays = dict[str, np.ndarray]


class HostLost(RuntimeError):
    """Another process of the job has stopped."""


def is_first() -> bool:
    return jax.process_index() == 0


def _gather(own: Arrays) -> list[Arrays]:
    """Every process's arrays. They travel as bytes, since JAX would round float64 to float32."""
    from jax.experimental.multihost_utils import process_allgather

    file = io.BytesIO()
    np.savez(file, **own)  # type: ignore[arg-type]
    data = np.frombuffer(file.getbuffer(), np.uint8)
    try:
        sizes = process_allgather(np.uint32(data.size))
        padded = 1 << int(sizes.max() - 1).bit_length()  # few sizes, so few compilations
        everyone = process_allgather(np.pad(data, (0, padded - data.size)))
    except (RuntimeError, ValueError) as error:
        raise HostLost(
            "Lost contact with another process of this job, which has probably died. Start the job again: "
            f"with a checkpoint it goes on from the last save. JAX says: {str(error).splitlines()[0]}"
        ) from error
    return [dict(np.load(io.BytesIO(row[:size].tobytes()))) for row, size in zip(everyone, sizes)]


def agree(value: Any) -> list[Any]:
    """Every process's `value`, which JSON must be able to hold."""
    if jax.process_count() == 1:
        return [value]
    return [json.loads(str(found["json"])) for found in _gather({"json": np.array(json.dumps(value))})]


def from_first(compute: Callable[[], Arrays]) -> Arrays:
    """What the first process computes, or the `JaxepiError` that it meets, in every process."""
    if jax.process_count() == 1:
        return compute()
    try:
        own = compute() if is_first() else {}
    except JaxepiError as error:
        own = {"error": np.array([str(error), type(error).__name__])}
    found = _gather(own)[0]
    if "error" in found:
        message, kind = map(str, found["error"])
        raise next((k for k in JaxepiError.__subclasses__() if k.__name__ == kind), JaxepiError)(message)
    return found


def share(tasks: Sequence[Task], work: Callable[[Sequence[Task]], Iterable[TaskTotals]]) -> Iterator[TaskTotals]:
    """The totals of all `tasks`, in order, of which this process works out its own share."""
    count, fields = jax.process_count(), TaskTotals._fields[1:]
    if count == 1:
        yield from work(tasks)
        return
    own = list(work(tasks[jax.process_index() :: count]))
    everyone = _gather({f"{i} {k}": v for i, t in enumerate(own) for k, v in zip(fields, t[1:]) if v is not None})
    for i, task in enumerate(tasks):
        yield TaskTotals(task, *(everyone[i % count].get(f"{i // count} {name}") for name in fields))  # type: ignore[arg-type]
