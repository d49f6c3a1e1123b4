"""The answers that may be reused, in bounded memory."""

import threading
from dataclasses import dataclass

from ._renewal import Stamp
from ._verdict import Identity

MAX_SHORT_LIVED = 10_000
_SWEEP_EVERY_SECONDS = 10
_UNUSED_SECONDS = 60
# Roughly what a string takes besides its characters.
_BYTES_PER_STRING = 60


@dataclass(slots=True)
class Entry:
    """`expires_at` is on the database's clock, and the other times are on the monotonic one."""

    identity: Identity
    lease_end: float
    stamp: Stamp | None
    expires_at: float
    reverify_at: float
    used_at: float
    weight: int = 1
    is_refreshing: bool = False

    def is_renewed(self, now: float) -> bool:
        return self.stamp is not None and now < self.reverify_at and self.stamp.covers(now, self.expires_at)


def _weight(identity: Identity) -> int:
    """One for each started KiB of what can vary in size."""
    texts = [identity.name, *identity.scopes]
    for metadata in (identity.metadata, identity.project_metadata):
        if metadata:
            texts += (*metadata, *metadata.values())
    return 1 + (sum(map(len, texts)) + _BYTES_PER_STRING * len(texts)) // 1024


class Cache:
    """Never evicts a valid answer for a new one, because keys used in rotation would then always miss.

    An answer that has no stamp, or for which there is no room, lasts only for its own lease.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._lock = threading.Lock()
        self._kept: dict[bytes, Entry] = {}
        self._kept_weight = 0
        self._short_lived: dict[bytes, Entry] = {}
        self._short_lived_weight = 0
        self._next_sweep = 0.0

    def __len__(self) -> int:
        return len(self._kept) + len(self._short_lived)

    def get(self, digest: bytes) -> Entry | None:
        return self._kept.get(digest) or self._short_lived.get(digest)

    def put(self, digest: bytes, entry: Entry, now: float) -> None:
        entry.weight = _weight(entry.identity)
        with self._lock:
            self._remove(digest)
            if now >= self._next_sweep:
                self._sweep(now, is_full=self._kept_weight + entry.weight > self._capacity)
            if entry.stamp and self._kept_weight + entry.weight <= self._capacity:
                self._kept[digest] = entry
                self._kept_weight += entry.weight
                return
            if self._short_lived_weight + entry.weight > min(self._capacity, MAX_SHORT_LIVED):
                self._short_lived, self._short_lived_weight = {}, 0
            entry.stamp = None
            self._short_lived[digest] = entry
            self._short_lived_weight += entry.weight

    def remove(self, digest: bytes) -> None:
        with self._lock:
            self._remove(digest)

    def _remove(self, digest: bytes) -> None:
        if entry := self._kept.pop(digest, None):
            self._kept_weight -= entry.weight
        elif entry := self._short_lived.pop(digest, None):
            self._short_lived_weight -= entry.weight

    def _sweep(self, now: float, is_full: bool) -> None:
        self._next_sweep = now + _SWEEP_EVERY_SECONDS
        for digest in [
            digest
            for digest, entry in self._kept.items()
            if now >= entry.reverify_at
            or (entry.stamp and entry.stamp.is_forgotten)
            or (is_full and now >= entry.used_at + _UNUSED_SECONDS)
        ]:
            self._remove(digest)
