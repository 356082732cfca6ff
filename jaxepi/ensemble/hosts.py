"""What the processes of a `jax.distributed` job tell each other. With one process, nothing is sent."""

import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..base.errors import HostLost, JaxepiError
from .totals import Task, TaskTotals, joined

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
_PIECE = 2**24  # bytes


def is_first() -> bool:
    return jax.process_index() == 0


def _from(process: int, own: Arrays) -> Arrays:
    """The arrays of `process`, in every process.

    They travel as bytes, since JAX would round float64 to float32, and in pieces, so that a device
    holds the same little whatever their size and the number of processes.
    """
    from jax.experimental.multihost_utils import broadcast_one_to_all

    sends = jax.process_index() == process
    file = io.BytesIO()
    np.savez(file, **(own if sends else {}))  # type: ignore[arg-type]
    data = np.frombuffer(file.getbuffer(), np.uint8)

    def received(piece: np.ndarray, size: int) -> np.ndarray:
        padded = np.zeros(max(1 << (size - 1).bit_length(), 8), np.uint8)  # few sizes, so few compilations
        padded[: len(piece) * sends] = piece[: len(piece) * sends]
        return np.asarray(broadcast_one_to_all(padded.view(np.uint32), sends)).view(np.uint8)[:size]

    try:
        size = int(received(np.array([data.size], np.int64).view(np.uint8), 8).view(np.int64)[0])
        pieces = [received(data[at : at + _PIECE], min(size - at, _PIECE)) for at in range(0, size, _PIECE)]
    except (RuntimeError, ValueError) as error:
        raise HostLost(
            "Lost contact with another process of this job, which has probably died. Start the job again: "
            f"with a checkpoint it goes on from the last save. JAX says: {str(error).splitlines()[0]}"
        ) from error
    return dict(np.load(io.BytesIO(b"".join(piece.tobytes() for piece in pieces))))


def agree(value: Any) -> list[Any]:
    """Every process's `value`, which JSON must be able to hold."""
    if jax.process_count() == 1:
        return [value]
    own = {"json": np.array(json.dumps(value))}
    return [json.loads(str(_from(process, own)["json"])) for process in range(jax.process_count())]


def from_first(compute: Callable[[], Arrays]) -> Arrays:
    """What the first process computes, or the `JaxepiError` that it meets, in every process."""
    if jax.process_count() == 1:
        return compute()
    try:
        own = compute() if is_first() else {}
    except JaxepiError as error:
        own = {"error": np.array([str(error), type(error).__name__])}
    found = _from(0, own)
    if "error" in found:
        message, kind = map(str, found["error"])
        raise next((k for k in JaxepiError.__subclasses__() if k.__name__ == kind), JaxepiError)(message)
    return found


def share(tasks: Sequence[Task], work: Callable[[Sequence[Task]], Iterable[TaskTotals]]) -> Iterator[TaskTotals]:
    """The totals of all `tasks`, in order, of which this process works out its own share."""
    count = jax.process_count()
    if count == 1:
        yield from work(tasks)
        return
    first, last = (len(tasks) * process // count for process in (jax.process_index(), jax.process_index() + 1))
    parts = joined(work(tasks[first:last]))
    own = {
        f"{i} {k}": np.asarray(v) for i, part in enumerate(parts) for k, v in part._asdict().items() if v is not None
    }
    for process in range(count):  # one at a time, so that nobody holds more than two shares
        arrays = _from(process, own)
        for i in range(sum(name.endswith(" task") for name in arrays)):
            fields: list[Any] = [arrays.get(f"{i} {name}") for name in TaskTotals._fields]
            yield TaskTotals(Task(*fields[0].tolist()), *fields[1:])
