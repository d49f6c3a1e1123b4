"""The results of a verification, and the HTTP responses that report them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from ._frozen import FrozenDict, frozen

_STATUS = {
    "invalid_argument": 400,
    "unauthenticated": 401,
    "permission_denied": 403,
    "resource_exhausted": 429,
    "unavailable": 503,
}
# An integer in a structured header has at most 15 digits.
_MAX_IN_HEADER = 10**15 - 1


@dataclass(frozen=True)
class LimitState:
    """The state of a limit after a request. The fields in seconds are None for a `total` limit."""

    amount: int
    per: str
    project: bool
    remaining: int
    window_seconds: int | None
    reset_seconds: int | None


def _limit_headers(limits: Sequence[LimitState]) -> dict[str, str]:
    policies, states = [], []
    for limit in limits:
        name = f'"project-{limit.per}"' if limit.project else f'"{limit.per}"'
        window = f";w={limit.window_seconds}" if limit.window_seconds else ""
        reset = f";t={limit.reset_seconds}" if limit.reset_seconds else ""
        policies.append(f"{name};q={min(limit.amount, _MAX_IN_HEADER)}{window}")
        states.append(f"{name};r={min(limit.remaining, _MAX_IN_HEADER)}{reset}")
    return {"ratelimit-policy": ", ".join(policies), "ratelimit": ", ".join(states)} if limits else {}


class _Compact:
    """Slots save memory in a cache of many identities. This keeps `vars()` and weak references working with them."""

    __slots__ = ("__weakref__",)

    @property
    def __dict__(self) -> dict[str, object]:  # type: ignore[override]
        return {name: getattr(self, name) for name in self.__slots__}


@dataclass(frozen=True, slots=True)
class Identity(_Compact):
    """A verified key and its project. It is immutable, because many requests share one object."""

    key_id: str
    project_id: str
    project_slug: str
    key_prefix: str
    name: str
    scopes: tuple[str, ...]
    metadata: Mapping[str, str]
    expires_at: datetime | None
    limits: tuple[LimitState, ...]
    # It comes last and has a default, so that code which builds an Identity without it keeps working.
    project_metadata: Mapping[str, str] = field(default_factory=FrozenDict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "metadata", frozen(self.metadata))
        object.__setattr__(self, "project_metadata", frozen(self.project_metadata))

    @property
    def headers(self) -> dict[str, str]:
        """The RateLimit fields for the response. Empty if the key is under no limit."""
        return _limit_headers(self.limits)


class Failure(Exception):
    """A refusal or an outage. `detail` is safe to show to the caller; an outage's reason is in `__cause__`."""

    def __init__(
        self, code: str, detail: str, limits: Sequence[LimitState] = (), retry_after_seconds: int | None = None
    ) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail
        self.status = _STATUS[code]
        self.limits = tuple(limits)
        self.retry_after_seconds = retry_after_seconds

    def __str__(self) -> str:
        return self.detail

    @property
    def headers(self) -> dict[str, str]:
        """The headers to send with the status, over any protocol."""
        headers = _limit_headers(self.limits)
        if self.retry_after_seconds is not None:
            headers["retry-after"] = str(self.retry_after_seconds)
        if self.code == "unauthenticated":
            headers["www-authenticate"] = "Bearer"
        return headers

    def http_answer(self) -> tuple[int, dict[str, str], bytes]:
        """The status, headers and body that the service itself would send."""
        body = json.dumps({"detail": self.detail}).encode()
        ours = {"content-type": "application/json", "content-length": str(len(body)), "cache-control": "no-store"}
        return self.status, ours | self.headers, body


def unavailable(cause: BaseException) -> Failure:
    failure = Failure("unavailable", "Service temporarily unavailable, try again", retry_after_seconds=1)
    failure.__cause__ = cause
    return failure
