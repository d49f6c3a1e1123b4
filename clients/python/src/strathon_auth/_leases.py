"""The lease rule: an answer is valid for one key, scopes and address, and its lease starts when it was requested."""

import hashlib
import random
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from math import inf

from ._batcher import Batcher
from ._cache import MAX_SHORT_LIVED, Cache, Entry
from ._renewal import Renewer
from ._service import Grant, Service
from ._usage import Reporter
from ._verdict import Failure, Identity, unavailable

_REFRESH_AHEAD_SECONDS = 0.15
# The time differs for each key, so that a fleet does not come back all at once.
_REVERIFY_AFTER_SECONDS = (480, 600)
_MAX_LIMITED = 10_000
# Not the shared generator, whose sequence the application may have seeded and depend on.
_random = random.Random()


@dataclass
class _Question:
    # A digest of the key, the caller's address and the scopes.
    digest: bytes
    key_digest: bytes
    request: dict[str, object] = field(repr=False)
    answer: Future[Identity | Failure] = field(default_factory=Future)


class Leases:
    """Belongs to one process: threads, locks and connections do not survive a fork."""

    def __init__(self, service: Service, capacity: int) -> None:
        self._service = service
        self._cache = Cache(capacity)
        self._renewer = Renewer(service)
        self._reporter = Reporter(service, capacity + MAX_SHORT_LIVED)
        # Keys known to have a limit go in separate batches, so that waiting for permits delays no other key.
        self._limited: set[bytes] = set()
        self._batchers = {False: Batcher(self._send), True: Batcher(self._send)}

    def verify(
        self, key: str, address: str, scopes: tuple[str, ...], cost: int, refresh: bool
    ) -> Identity | Future[Identity | Failure]:
        """A request with no cached answer is sent to the service, which counts it and spends its cost."""
        # Neither a key nor an address can contain a space.
        digest = hashlib.sha256(f"{key} {address} {scopes!r}".encode()).digest()
        entry = self._cache.get(digest)
        now = time.monotonic()
        self._renewer.note_request(now)
        if entry is None or not entry.is_renewed(now):
            if entry is None or now >= entry.lease_end:
                return self._ask(digest, key, address, scopes, {"refresh": True} if refresh else {"cost": str(cost)})
            if entry.lease_end - now < _REFRESH_AHEAD_SECONDS and not entry.is_refreshing:
                entry.is_refreshing = True
                self._ask(digest, key, address, scopes, {"refresh": True})
        entry.used_at = now
        if not refresh:
            self._reporter.add(key, entry.identity.key_id, 1, cost)
        return entry.identity

    def _ask(
        self, digest: bytes, key: str, address: str, scopes: tuple[str, ...], charge: dict[str, object]
    ) -> Future[Identity | Failure]:
        request = {"key": key, "clientIp": address, "requiredScopes": scopes, **charge}
        question = _Question(digest, hashlib.sha256(key.encode()).digest(), request)
        try:
            self._batchers[question.key_digest in self._limited].add(question)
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
            self._note(question, verdict, sent_at)
            question.answer.set_result(verdict.identity if isinstance(verdict, Grant) else verdict)

    def _note(self, question: _Question, verdict: Grant | Failure, sent_at: float) -> None:
        if (verdict.identity if isinstance(verdict, Grant) else verdict).limits:
            if len(self._limited) >= _MAX_LIMITED:
                self._limited = set()
            self._limited.add(question.key_digest)
            self._cache.remove(question.digest)
        elif isinstance(verdict, Grant):
            self._limited.discard(question.key_digest)
            self._cache.put(question.digest, self._entry(verdict, sent_at), sent_at)
        elif verdict.code != "unavailable":
            self._cache.remove(question.digest)

    def _entry(self, grant: Grant, sent_at: float) -> Entry:
        expiry = grant.identity.expires_at
        return Entry(
            grant.identity,
            lease_end=sent_at + grant.lease_seconds,
            stamp=self._renewer.hold(grant.stamp) if grant.stamp else None,
            expires_at=expiry.timestamp() if expiry else inf,
            reverify_at=sent_at + _random.uniform(*_REVERIFY_AFTER_SECONDS),
            used_at=sent_at,
        )

    def close(self) -> None:
        self._renewer.close()
        self._reporter.close()
        self._service.close()
