"""How to refuse a WebSocket on a server that cannot answer it with an HTTP status, such as Daphne."""

from collections.abc import Mapping
from typing import cast

from ._verdict import Failure

_POLICY_VIOLATION = 1008


def can_answer_with_http(scope: Mapping[str, object]) -> bool:
    extensions = cast(Mapping[str, object], scope.get("extensions") or {})
    return scope["type"] != "websocket" or "websocket.http.response" in extensions


def must_accept_first(failure: Failure) -> bool:
    """Closing before accepting gives a 403, which would make an outage or a limit look like a bad key."""
    return failure.status not in (401, 403)


def close_code(failure: Failure) -> int:
    """Once a socket is open, Daphne sends only 1000 and the codes from 3000 up."""
    return 4000 + failure.status if must_accept_first(failure) else _POLICY_VIOLATION
