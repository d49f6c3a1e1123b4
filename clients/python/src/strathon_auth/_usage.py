"""Tells the service about the requests that it did not see. A count may be lost in a fault, but is never sent twice."""

import atexit
import threading
import weakref
from contextlib import suppress
from dataclasses import dataclass

from ._service import NotServed, Service

_REPORT_AFTER_SECONDS = 2
_MAX_REPORTS_PER_CALL = 1000
_MIN_CAPACITY = 100_000


@dataclass(slots=True)
class _Counts:
    key: str
    key_id: str
    accepted: int
    cost: int

    def report(self) -> dict[str, object]:
        report = {"key": self.key, "keyId": self.key_id, "accepted": self.accepted, "used": True}
        if self.cost != self.accepted:
            report["cost"] = str(min(self.cost, 2**53))
        return report


class Reporter:
    """While the service is unreachable, it buffers counts for at least `capacity` keys, and drops the rest."""

    def __init__(self, service: Service, capacity: int) -> None:
        self._service = service
        self._capacity = max(capacity, _MIN_CAPACITY)
        self._lock = threading.Lock()
        self._sending = threading.Lock()
        self._unsent: dict[str, _Counts] = {}
        self._timer: threading.Timer | None = None
        _reporters.add(self)

    def add(self, key: str, key_id: str, accepted: int, cost: int) -> None:
        with self._lock:
            counts = self._unsent.get(key_id)
            if counts is not None:
                counts.accepted += accepted
                counts.cost += cost
            elif len(self._unsent) < self._capacity:
                self._unsent[key_id] = _Counts(key, key_id, accepted, cost)
            if self._timer is None:
                timer = threading.Timer(_REPORT_AFTER_SECONDS, self._flush)
                timer.daemon = True
                # A process that is out of threads must not fail the request: the next one tries again.
                with suppress(RuntimeError):
                    timer.start()
                    self._timer = timer

    def _take(self) -> list[_Counts]:
        with self._lock:
            if self._timer:
                self._timer.cancel()
            unsent, self._unsent, self._timer = self._unsent, {}, None
        return list(unsent.values())

    def _flush(self) -> None:
        with self._sending:
            waiting = self._take()
            while waiting:
                batch = waiting[-_MAX_REPORTS_PER_CALL:]
                del waiting[-_MAX_REPORTS_PER_CALL:]
                try:
                    self._service.report([counts.report() for counts in batch])
                except Exception as error:  # noqa: BLE001 - that includes a service too old to have the RPC
                    for counts in (batch if isinstance(error, NotServed) else []) + waiting:
                        self.add(counts.key, counts.key_id, counts.accepted, counts.cost)
                    return

    def close(self) -> None:
        """Sends the remaining counts, and drops any that fail. A forked child leaves this to its parent."""
        if not self._service.is_inherited():
            self._flush()
            self._take()


_reporters: weakref.WeakSet[Reporter] = weakref.WeakSet()


@atexit.register
def _report_at_exit() -> None:
    for reporter in list(_reporters):
        reporter.close()
