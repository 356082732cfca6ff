"""Keeps each filter's result in a file. A search is a function of those, so it goes on by replaying them."""

import contextlib
import json
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

from ...base.errors import JaxepiError
from ...base.locks import locked

FORMAT = 1


class Journal:
    """Each line has the format, a question and its answer. Without a file it keeps nothing."""

    def __init__(self, file: TextIO | None = None) -> None:
        self._file, self._writing = file, threading.Lock()
        self._answers: dict[str, list[float]] = {}
        if file is None:
            return
        file.seek(0)
        for line in file:
            with contextlib.suppress(ValueError, TypeError):  # a line that an interruption has cut short
                version, question, answer = json.loads(line)
                if version == FORMAT:
                    self._answers[question] = [float(number) for number in answer]
        file.write("\n")

    def answer(self, question: str, compute: Callable[[], list[float]]) -> list[float]:
        if question in self._answers:
            return self._answers[question]
        answer = compute()
        if self._file is not None:
            with self._writing:
                self._file.write(json.dumps([FORMAT, question, answer]) + "\n")
                self._file.flush()
        return answer


@contextlib.contextmanager
def opened(folder: Path | None, study: Callable[[], str]) -> Iterator[Journal]:
    """Each `study`, a digest, has a file of its own."""
    if folder is None:
        yield Journal()
        return
    with locked(folder), contextlib.ExitStack() as stack:
        path = folder / f"fit-{study()}.jsonl"
        try:
            file = stack.enter_context(open(path, "a+", errors="replace"))
        except OSError as error:
            raise JaxepiError(f"Cannot write to {path}: {error.strerror}. Choose another folder.") from None
        yield Journal(file)
