"""Tells the service about the requests that it did not see. A count may be lost in a fault, but is never sent twice."""

import threading
from contextlib import suppress
from dataclasses import dataclass

from ._service import MAX_BATCH, NotServed, Service

_REPORT_AFTER_SECONDS = 1
# While the service is away, the counts of further keys are dropped.
_MAX_UNSENT = 100_000


@dataclass
class _Counts:
    key: str
    accepted: int = 0
    cost: int = 0


class Reporter:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._lock = threading.Lock()
        self._sending = threading.Lock()
        self._unsent: dict[str, _Counts] = {}
        self._timer: threading.Timer | None = None

    def add(self, key: str, key_id: str, accepted: int, cost: int) -> None:
        with self._lock:
            counts = self._unsent.get(key_id)
            if counts is None:
                if len(self._unsent) >= _MAX_UNSENT:
                    return
                counts = self._unsent[key_id] = _Counts(key)
            counts.accepted += accepted
            counts.cost += cost
            if self._timer is None:
                timer = threading.Timer(_REPORT_AFTER_SECONDS, self._flush)
                timer.daemon = True
                # A process that is out of threads must not fail the request: the next one tries again.
                with suppress(RuntimeError):
                    timer.start()
                    self._timer = timer

    def _take(self) -> list[tuple[str, _Counts]]:
        with self._lock:
            if self._timer:
                self._timer.cancel()
            unsent, self._unsent, self._timer = self._unsent, {}, None
        return list(unsent.items())

    def _flush(self) -> None:
        with self._sending:
            waiting = self._take()
            while waiting:
                batch, waiting = waiting[:MAX_BATCH], waiting[MAX_BATCH:]
                reports = [
                    {"key": each.key, "keyId": key_id, "accepted": each.accepted, "cost": str(min(each.cost, 2**53))}
                    for key_id, each in batch
                ]
                try:
                    self._service.report(reports)
                except Exception as error:  # noqa: BLE001 - that includes a service too old to have the RPC
                    for key_id, each in (batch if isinstance(error, NotServed) else []) + waiting:
                        self.add(each.key, key_id, each.accepted, each.cost)
                    return

    def close(self) -> None:
        """Sends what there is, and drops what does not get through."""
        self._flush()
        self._take()
