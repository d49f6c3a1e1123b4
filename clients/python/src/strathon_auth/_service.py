"""The service's RPCs, in Connect's JSON over HTTP/1.1."""

import json
import os
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from functools import lru_cache
from typing import TypedDict

import urllib3
from urllib3.exceptions import ConnectTimeoutError, ProtocolError

from ._connections import open_pool
from ._verdict import Failure, Identity, LimitState, unavailable

MAX_BATCH = 500
MAX_LEASE_SECONDS = 0.5
_VERDICTS = ("unauthenticated", "permission_denied", "resource_exhausted")


class _LimitJson(TypedDict, total=False):
    amount: str
    per: str
    project: bool
    remaining: str
    windowSeconds: int
    resetSeconds: int


class _VerdictJson(TypedDict, total=False):
    """The fields of an identity and of a refusal. Those that hold their default are left out."""

    keyId: str
    projectId: str
    projectSlug: str
    projectMetadata: dict[str, str]
    keyPrefix: str
    name: str
    scopes: list[str]
    metadata: dict[str, str]
    expiresAt: str
    leaseMs: int
    stamp: str
    limits: list[_LimitJson]
    code: str
    message: str
    retryAfterSeconds: int


@dataclass(frozen=True)
class Grant:
    identity: Identity
    lease_seconds: float
    # None for an answer that cannot be renewed.
    stamp: str | None


@dataclass(frozen=True)
class Renewal:
    current: frozenset[str]
    lease_seconds: float
    database_time: float


class _Rejected(ValueError):
    """The service could not read the call, and did not act on it."""


class Unimplemented(ValueError):
    """The service is too old to have the RPC."""


class NotServed(Exception):
    """The service certainly did not act on the call."""


_ERRORS: dict[int, type[ValueError]] = {400: _Rejected, 404: Unimplemented, 501: Unimplemented}


def _limit(fields: _LimitJson) -> LimitState:
    return LimitState(
        amount=int(fields.get("amount", 0)),
        per=fields["per"],
        project=fields.get("project", False),
        remaining=int(fields.get("remaining", 0)),
        window_seconds=fields.get("windowSeconds"),
        reset_seconds=fields.get("resetSeconds"),
    )


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text.removesuffix("Z")).replace(tzinfo=timezone.utc)


def _lease_seconds(milliseconds: int) -> float:
    return min(milliseconds / 1000, MAX_LEASE_SECONDS)


# Most keys of a fleet have the same project and scopes. These two let their answers share one copy.
@lru_cache(maxsize=4096)
def _shared_text(text: str) -> str:
    return text


@lru_cache(maxsize=256)
def _shared_scopes(*scopes: str) -> tuple[str, ...]:
    return scopes


def _verdict(result: Mapping[str, _VerdictJson]) -> Grant | Failure:
    fields = result.get("identity") or result["refusal"]
    limits = tuple(map(_limit, fields.get("limits", ())))
    if "identity" not in result:
        if fields["code"] not in _VERDICTS:
            return unavailable(ValueError(fields["message"]))
        return Failure(fields["code"], fields["message"], limits, fields.get("retryAfterSeconds"))
    identity = Identity(
        key_id=fields["keyId"],
        project_id=_shared_text(fields["projectId"]),
        project_slug=_shared_text(fields.get("projectSlug", "")),
        project_metadata=fields.get("projectMetadata", {}),
        key_prefix=fields["keyPrefix"],
        name=fields.get("name", ""),
        scopes=_shared_scopes(*fields.get("scopes", ())),
        metadata=fields.get("metadata", {}),
        expires_at=_time(fields["expiresAt"]) if "expiresAt" in fields else None,
        limits=limits,
    )
    stamp = fields.get("stamp", "0")
    return Grant(identity, _lease_seconds(fields.get("leaseMs", 0)), stamp if stamp != "0" else None)


class Service:
    def __init__(self, endpoint: str, timeout: float, tls: ssl.SSLContext | None) -> None:
        self._endpoint = endpoint
        self._timeout = timeout
        self._tls = tls
        self._pid = os.getpid()
        self._pool: urllib3.PoolManager | None = None

    def is_inherited(self) -> bool:
        return self._pid != os.getpid()

    def _call(self, method: str, request: object) -> bytes:
        # Green threads live on in a forked child, where they would repeat the parent's calls on its connections.
        if self.is_inherited():
            raise RuntimeError("these connections belong to the parent process")
        # It is opened here because loading the system's certificates would hold up an event loop.
        if self._pool is None:
            self._pool = open_pool(self._endpoint, self._timeout, self._tls)
        url = f"{self._endpoint}/strathon.auth.v1.{method}"
        try:
            response = self._pool.request("POST", url, json=request, redirect=False)
        except Exception as error:
            # If one connection is dead, the idle ones probably are.
            self._pool.clear()
            if isinstance(error, ConnectTimeoutError):
                raise NotServed(str(error)) from error
            raise
        if response.status == 503 and "retry-after" in response.headers:
            raise NotServed("the service cannot reach its database")
        if response.status != 200:
            raise _ERRORS.get(response.status, ValueError)(f"{method} answered HTTP {response.status}")
        return response.data

    def verify(self, requests: Sequence[object]) -> list[Grant | Failure]:
        """One verdict for each request. Raises if the service cannot tell."""
        try:
            data = self._call("ApiKeyService/BatchVerifyKeys", {"requests": requests})
        except ProtocolError:
            # The service may have been restarting.
            data = self._call("ApiKeyService/BatchVerifyKeys", {"requests": requests})
        verdicts = [_verdict(result) for result in json.loads(data)["results"]]
        if len(verdicts) != len(requests):
            raise ValueError("the results do not match the requests")
        return verdicts

    def renew(self, stamps: Sequence[str]) -> Renewal:
        """Raises if the reply has no time, since it could not cover a key that expires."""
        reply = json.loads(self._call("ApiKeyService/RenewLeases", {"stamps": stamps}))
        lease_seconds = _lease_seconds(reply.get("leaseMs", 0))
        return Renewal(frozenset(reply.get("current", ())), lease_seconds, _time(reply["now"]).timestamp())

    def report(self, reports: Sequence[Mapping[str, object]]) -> None:
        try:
            self._call("UsageService/ReportUsage", {"reports": reports})
        except _Rejected:
            # An older replica rejects the field `used`. The next call may reach a newer one, so this is not remembered.
            reports = [{name: value for name, value in report.items() if name != "used"} for report in reports]
            self._call("UsageService/ReportUsage", {"reports": reports})

    def close(self) -> None:
        if self._pool:
            self._pool.clear()
