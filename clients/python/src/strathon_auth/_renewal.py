"""Renews the leases of all cached answers with one call. An answer is valid while the service confirms its stamp."""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from ._service import MAX_LEASE_SECONDS, Service, Unimplemented

_MAX_STAMPS = 2048
_KEEP_RENEWING_SECONDS = 15
_MIN_PAUSE_SECONDS = 0.05
_PAUSE_AFTER_FAILURE_SECONDS = 0.25
_PAUSE_IF_UNIMPLEMENTED_SECONDS = 5


@dataclass(slots=True)
class Stamp:
    """Shared by all the answers that carry it. Its times are on the monotonic clock."""

    received_at: float
    # When the latest renewal ends, and what turns a time on the database's clock into one on ours. They are one value
    # so that another thread never reads half of a renewal.
    cover: tuple[float, float] = (-inf, 0)
    is_forgotten: bool = False

    def covers(self, now: float, expires_at: float) -> bool:
        until, clock_offset = self.cover
        return now < until and now < expires_at + clock_offset


class Renewer:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._lock = threading.Lock()
        self._stamps: dict[str, Stamp] = {}
        self._requested_at = -inf
        self._is_running = False
        self._closed = threading.Event()
        self._lock_kind = threading.Lock

    def hold(self, value: str) -> Stamp | None:
        """Gives None if there is no room for another stamp."""
        with self._lock:
            if value not in self._stamps and len(self._stamps) < _MAX_STAMPS:
                self._stamps[value] = Stamp(time.monotonic())
            stamp = self._stamps.get(value)
        self._start()
        return stamp

    def note_request(self, now: float) -> None:
        self._requested_at = now
        if not self._is_running and self._stamps:
            self._start()

    def _is_needed(self) -> bool:
        # gevent has patched since this was made. A native thread that went on under it could crash Python at exit.
        if threading.Lock is not self._lock_kind:
            return False
        is_busy = time.monotonic() < self._requested_at + _KEEP_RENEWING_SECONDS
        return is_busy and bool(self._stamps) and not self._closed.is_set()

    def _start(self) -> None:
        # A process that is out of threads must not fail the request: the next one tries again.
        with self._lock, suppress(RuntimeError):
            if not self._is_running and self._is_needed():
                threading.Thread(target=self._run, name="strathon-auth-renewal", daemon=True).start()
                self._is_running = True

    def _run(self) -> None:
        while True:
            with self._lock:
                if not self._is_needed():
                    self._is_running = False
                    return
            self._closed.wait(self.renew())

    def renew(self) -> float:
        """Makes one call, and gives the seconds to wait before the next."""
        with self._lock:
            held = list(self._stamps.items())
        sent_at = time.monotonic()
        try:
            renewal = self._service.renew([value for value, _ in held])
        except Unimplemented:
            return _PAUSE_IF_UNIMPLEMENTED_SECONDS
        except Exception:  # noqa: BLE001 - requests are then verified one by one, and those report the outage
            return _PAUSE_AFTER_FAILURE_SECONDS
        until = sent_at + renewal.lease_seconds
        # The database's clock was read when the whole lease began.
        cover = (until, until - MAX_LEASE_SECONDS - renewal.database_time)
        with self._lock:
            for value, stamp in held:
                if value in renewal.current:
                    stamp.cover = max(stamp.cover, cover)
                # Until a lease has passed, a stamp may be missing only because the replica's last read is older than
                # it.
                elif sent_at > stamp.received_at + MAX_LEASE_SECONDS:
                    stamp.is_forgotten = True
                    del self._stamps[value]
        return max(0, sent_at + max(_MIN_PAUSE_SECONDS, renewal.lease_seconds / 2) - time.monotonic())

    def close(self) -> None:
        self._closed.set()
