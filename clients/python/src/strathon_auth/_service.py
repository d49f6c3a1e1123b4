"""The service's RPCs, in Connect's JSON over HTTP/1.1."""

import json
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from types import MappingProxyType
from typing import TypedDict

import urllib3
from urllib3.exceptions import ConnectTimeoutError, ProtocolError

from ._verdict import Failure, Identity, LimitState, unavailable

MAX_BATCH = 500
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
    limits: list[_LimitJson]
    code: str
    message: str
    retryAfterSeconds: int


@dataclass(frozen=True)
class Grant:
    identity: Identity
    lease_seconds: float


class NotServed(Exception):
    """The service certainly did not act on the call."""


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


def _verdict(result: Mapping[str, _VerdictJson]) -> Grant | Failure:
    fields = result.get("identity") or result["refusal"]
    limits = tuple(map(_limit, fields.get("limits", ())))
    if "identity" not in result:
        if fields["code"] not in _VERDICTS:
            return unavailable(ValueError(fields["message"]))
        return Failure(fields["code"], fields["message"], limits, fields.get("retryAfterSeconds"))
    identity = Identity(
        key_id=fields["keyId"],
        project_id=fields["projectId"],
        project_slug=fields.get("projectSlug", ""),
        project_metadata=MappingProxyType(fields.get("projectMetadata", {})),
        key_prefix=fields["keyPrefix"],
        name=fields.get("name", ""),
        scopes=tuple(fields.get("scopes", ())),
        metadata=MappingProxyType(fields.get("metadata", {})),
        expires_at=_time(fields["expiresAt"]) if "expiresAt" in fields else None,
        limits=limits,
    )
    return Grant(identity, fields.get("leaseMs", 0) / 1000)


class Service:
    def __init__(self, endpoint: str, timeout: float, tls: ssl.SSLContext | None) -> None:
        self._endpoint = endpoint
        self._pool = urllib3.PoolManager(maxsize=10, timeout=timeout, retries=False, ssl_context=tls)

    def _call(self, method: str, request: object) -> bytes:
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
            raise ValueError(f"{method} answered HTTP {response.status}")
        return response.data

    def verify(self, requests: Sequence[object]) -> list[Grant | Failure]:
        """One verdict for each request. Raises if the service cannot tell."""
        try:
            data = self._call("ApiKeyService/BatchVerifyKeys", {"requests": requests})
        except ProtocolError:
            # It may have crossed a restart.
            data = self._call("ApiKeyService/BatchVerifyKeys", {"requests": requests})
        verdicts = [_verdict(result) for result in json.loads(data)["results"]]
        if len(verdicts) != len(requests):
            raise ValueError("the results do not match the requests")
        return verdicts

    def report(self, reports: Sequence[object]) -> None:
        self._call("UsageService/ReportUsage", {"reports": reports})

    def close(self) -> None:
        self._pool.clear()
