"""The lease rule: an answer holds for the same key, scopes and address, from before its request was sent."""

import hashlib
import os
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass, field

from ._batcher import Batcher
from ._service import Grant, Service
from ._usage import Reporter
from ._verdict import Failure, Identity, unavailable

_MAX_LEASE_SECONDS = 0.5
_REFRESH_AHEAD_SECONDS = 0.15

# The key's digest, the caller's address and the scopes.
_Id = tuple[bytes, str, tuple[str, ...]]


@dataclass
class _Lease:
    identity: Identity
    until: float
    is_refreshing: bool = False


@dataclass
class _Question:
    id: _Id
    request: dict[str, object] = field(repr=False)
    answer: Future[Identity | Failure] = field(default_factory=Future)


class Leases:
    """Belongs to one process: threads, locks and connections do not survive a fork."""

    def __init__(self, service: Service, capacity: int) -> None:
        self.pid = os.getpid()
        self._service = service
        self._capacity = capacity
        self._reporter = Reporter(service)
        self._lock = threading.Lock()
        self._held: dict[_Id, _Lease] = {}
        # Keys that were last seen under a limit travel apart, so that their draws hold up no other key.
        self._limited: set[bytes] = set()
        self._batchers = {False: Batcher(self._send), True: Batcher(self._send)}

    def verify(
        self, key: str, address: str, scopes: tuple[str, ...], cost: int, refresh: bool
    ) -> Identity | Future[Identity | Failure]:
        """A request that finds no lease is sent for itself, so the service counts it and spends for it."""
        id = (hashlib.sha256(key.encode()).digest(), address, scopes)
        lease = self._held.get(id)
        left = lease.until - time.monotonic() if lease else 0
        if lease is None or left <= 0:
            return self._ask(id, {"key": key, "refresh": True} if refresh else {"key": key, "cost": str(cost)})
        if left < _REFRESH_AHEAD_SECONDS and not lease.is_refreshing:
            lease.is_refreshing = True
            self._ask(id, {"key": key, "refresh": True})
        if not refresh:
            self._reporter.add(key, lease.identity.key_id, 1, cost)
        return lease.identity

    def _ask(self, id: _Id, request: dict[str, object]) -> Future[Identity | Failure]:
        digest, address, scopes = id
        question = _Question(id, request | {"clientIp": address, "requiredScopes": scopes})
        try:
            self._batchers[digest in self._limited].add(question)
        except (OverflowError, RuntimeError) as error:
            question.answer.set_result(unavailable(error))
        return question.answer

    def _send(self, batch: list[_Question]) -> None:
        questions = [question for question in batch if question.answer.set_running_or_notify_cancel()]
        sent_at = time.monotonic()
        try:
            verdicts = self._service.verify([question.request for question in questions]) if questions else []
        except Exception as error:  # noqa: BLE001 - all that is not a verdict is an outage
            verdicts = [unavailable(error) for _ in questions]
        for question, verdict in zip(questions, verdicts, strict=True):
            self._note(question.id, verdict, sent_at)
            question.answer.set_result(verdict.identity if isinstance(verdict, Grant) else verdict)

    def _note(self, id: _Id, verdict: Grant | Failure, sent_at: float) -> None:
        with self._lock:
            if len(self._held) >= self._capacity:
                self._held = {}
            if len(self._limited) >= self._capacity:
                self._limited = set()
            if (verdict.identity if isinstance(verdict, Grant) else verdict).limits:
                self._limited.add(id[0])
            elif isinstance(verdict, Grant):
                self._limited.discard(id[0])
                self._held[id] = _Lease(verdict.identity, sent_at + min(verdict.lease_seconds, _MAX_LEASE_SECONDS))

    def close(self) -> None:
        self._reporter.close()
        self._service.close()
