import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from ._service import MAX_BATCH

_MAX_THREADS = 4
_MAX_WAITING = 20_000
_IDLE_SECONDS = 10
# A request can wait in the service for its limit's permits. Others queue behind it for at most this long.
_MAX_QUEUE_SECONDS = 0.05

T = TypeVar("T")


class Batcher(Generic[T]):
    """Groups the items that arrive while its threads are busy. An item that arrives when it is idle is sent at once."""

    def __init__(self, send: Callable[[list[T]], None]) -> None:
        self._send = send
        self._queue: deque[T] = deque()
        self._changed = threading.Condition()
        self._threads = 0
        self._sending = 0
        self._is_timer_set = False

    def add(self, item: T) -> None:
        with self._changed:
            if len(self._queue) >= _MAX_WAITING:
                raise OverflowError(f"more than {_MAX_WAITING} verifications are waiting")
            if self._sending == self._threads < _MAX_THREADS:
                threading.Thread(target=self._work, name="strathon-auth", daemon=True).start()
                self._threads += 1
            elif self._sending == _MAX_THREADS and not self._is_timer_set:
                timer = threading.Timer(_MAX_QUEUE_SECONDS, self._send_overdue)
                timer.daemon = True
                timer.start()
                self._is_timer_set = True
            self._queue.append(item)
            self._changed.notify()

    def _take(self) -> list[T]:
        return [self._queue.popleft() for _ in range(min(MAX_BATCH, len(self._queue)))]

    def _send_overdue(self) -> None:
        with self._changed:
            self._is_timer_set = False
            batch = self._take()
        if batch:
            self._send(batch)

    def _work(self) -> None:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self._queue, _IDLE_SECONDS):
                    self._threads -= 1
                    return
                batch = self._take()
                self._sending += 1
            try:
                self._send(batch)
            finally:
                with self._changed:
                    self._sending -= 1
