"""Worker processes without Dask, for a job so short that importing and starting Dask would be a good part of it.

As on a cluster, a task that kills its process takes nothing else with it.
"""

import multiprocessing
import os
import pickle
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle


class ForkedWorkers:
    """Up to `count` processes of the fork server that `start_method` has started. Each starts when it is needed."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._processes: dict[Connection, Any] = {}
        self._idle: list[Connection] = []

    @contextmanager
    def open(self) -> Iterator[None]:
        """End the processes with the context."""
        try:
            yield
        finally:
            for pipe in list(self._processes):
                self._end(pipe)

    def results(
        self, task: Callable[[Any], Any], items: Sequence[Any], on_death: Callable[[int], None]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each item's index and result, as they come. One whose worker dies runs again, unless `on_death` raises."""
        waiting, busy, pickled = deque(range(len(items))), dict[Connection, int](), cloudpickle.dumps(task)
        try:
            while waiting or busy:
                while waiting and len(busy) < self.count:
                    pipe = self._idle.pop() if self._idle else self._start()
                    busy[pipe] = waiting.popleft()
                    with suppress(ConnectionError):  # A dead worker is found out below.
                        pipe.send((pickled, items[busy[pipe]]))
                for pipe in busy.keys() & wait(list(busy)):
                    try:
                        result, error = pipe.recv()
                    except (EOFError, OSError):
                        self._end(pipe)
                        waiting.appendleft(busy.pop(pipe))
                        on_death(waiting[0])
                        continue
                    self._idle.append(pipe)
                    index = busy.pop(pipe)
                    if error:
                        raise error
                    yield index, result
        finally:
            for pipe in busy:
                self._end(pipe)

    def _start(self) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            process = multiprocessing.get_context("forkserver").Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
        self._processes[ours] = process
        return ours

    def _end(self, pipe: Connection) -> None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()


def _serve(pipe: Connection) -> None:
    threading.Thread(target=_end_with_driver, daemon=True).start()
    with suppress(EOFError, ConnectionError):  # The driver has gone.
        while True:
            pipe.send_bytes(_answer(*pipe.recv()))


def _answer(task: bytes, item: Any) -> bytes:
    try:
        return cloudpickle.dumps((pickle.loads(task)(item), None))
    except Exception as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")
        return cloudpickle.dumps((None, error))


def _end_with_driver() -> None:
    """A killed driver's lock is free, so its workers must write no more."""
    if driver := multiprocessing.parent_process():
        driver.join()
        os._exit(1)
