"""Helpers for an application's own tests, which then need no service."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone

from ._verdict import Failure, Identity, LimitState
from ._verifier import Verifier, _key_in, check_cost, check_scopes

__all__ = ["FakeVerifier", "fake_identity"]


def fake_identity(
    *,
    key_id: str = "test-key",
    project_id: str = "test-project",
    project_slug: str = "test",
    key_prefix: str = "stra_test_ke",
    name: str = "Test key",
    scopes: Sequence[str] = ("*",),
    metadata: Mapping[str, str] | None = None,
    project_metadata: Mapping[str, str] | None = None,
    expires_at: datetime | None = None,
    limits: Sequence[LimitState] = (),
) -> Identity:
    """Builds an Identity with a default for every field. It has every scope unless you pass `scopes`."""
    return Identity(
        key_id=key_id,
        project_id=project_id,
        project_slug=project_slug,
        key_prefix=key_prefix,
        name=name,
        scopes=check_scopes(scopes),
        metadata=metadata or {},
        project_metadata=project_metadata or {},
        expires_at=expires_at,
        limits=tuple(limits),
    )


class FakeVerifier(Verifier):
    """Knows only `keys`, each with its Identity or the Failure to raise for it, and opens no connection.

    It checks the header, the expiry and the scopes, but enforces no limit and no address. `spent` adds up the cost
    that was charged to each key id.
    """

    def __init__(self, keys: Mapping[str, Identity | Failure]) -> None:
        for key in keys:
            try:
                _key_in(f"Bearer {key}")
            except Failure:
                raise ValueError('keys: each must be "stra_" and 7 or more letters, digits, "_" or "-"') from None
        self.keys = dict(keys)
        self.spent: Counter[str] = Counter()

    def verify(
        self,
        authorization: str | None,
        *,
        scopes: Sequence[str] = (),
        client_ip: str | None = None,
        cost: int = 1,
        refresh: bool = False,
    ) -> Identity:
        key, required, cost = _key_in(authorization), check_scopes(scopes), check_cost(cost)
        known = self.keys.get(key)
        if isinstance(known, Failure):
            raise copy.copy(known)
        if known is None or (known.expires_at and known.expires_at <= datetime.now(timezone.utc)):
            raise Failure("unauthenticated", "Invalid API key")
        for scope in required:
            if scope not in known.scopes and "*" not in known.scopes:
                raise Failure("permission_denied", f"missing required scope: {scope}")
        if not refresh:
            self.spent[known.key_id] += cost
        return known

    async def verify_async(
        self,
        authorization: str | None,
        *,
        scopes: Sequence[str] = (),
        client_ip: str | None = None,
        cost: int = 1,
        refresh: bool = False,
    ) -> Identity:
        return self.verify(authorization, scopes=scopes, client_ip=client_ip, cost=cost, refresh=refresh)

    def close(self) -> None:
        """There is nothing to report or to drop."""
