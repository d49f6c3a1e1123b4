"""ASGI middleware, for Starlette, FastAPI, Django and the rest. A WebSocket is checked once, when it opens."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping, Sequence
from functools import partial
from typing import cast

from ._guard import IDENTITY, Guard, missing_limit_headers, skip_rule
from ._verdict import Failure, Identity
from ._verifier import Verifier
from ._websocket import can_answer_with_http, close_code, must_accept_first

Scope = MutableMapping[str, object]
Receive = Callable[[], Awaitable[Scope]]
Send = Callable[[Scope], Awaitable[None]]
_RawHeaders = Iterable[tuple[bytes, bytes]]


def identity_of(scope: Mapping[str, object]) -> Identity:
    """Returns the caller's identity, given the scope or Starlette's request.

    Raises KeyError if no guard has verified it.
    """
    return cast(Identity, scope[IDENTITY])


def identity_or_none(scope: Mapping[str, object]) -> Identity | None:
    """Like `identity_of`, but returns None if no guard has verified the request, as when it was skipped."""
    return cast(Identity | None, scope.get(IDENTITY))


def _values(headers: _RawHeaders, wanted: str) -> list[str]:
    return [value.decode("latin-1") for name, value in headers if name.lower() == wanted.encode()]


def _encode(headers: Mapping[str, str]) -> _RawHeaders:
    return [(name.encode(), value.encode()) for name, value in headers.items()]


async def _refuse(failure: Failure, scope: Scope, send: Send) -> None:
    if not can_answer_with_http(scope):
        if must_accept_first(failure):
            await send({"type": "websocket.accept"})
        return await send({"type": "websocket.close", "code": close_code(failure)})
    prefix = "websocket.http" if scope["type"] == "websocket" else "http"
    status, headers, body = failure.http_answer()
    # The server sets its own, and some would send both.
    del headers["content-length"]
    await send({"type": f"{prefix}.response.start", "status": status, "headers": _encode(headers)})
    await send({"type": f"{prefix}.response.body", "body": body})


class RequireKey:
    """Requires a valid key, or responds with 401, 403, 429 or 503. A `cost` or `skip` function gets the scope."""

    def __init__(
        self,
        app: Callable[[Scope, Receive, Send], Awaitable[None]],
        verifier: Verifier,
        *,
        scopes: Sequence[str] = (),
        trusted_proxies: Sequence[str] = (),
        cost: int | Callable[[Scope], int] = 1,
        skip: Callable[[Scope], bool] | None = None,
    ) -> None:
        self._app = app
        self._guard = Guard(verifier, scopes, trusted_proxies, cost)
        self._skips = skip_rule(skip)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or self._skips(scope):
            return await self._app(scope, receive, send)

        headers = partial(_values, cast(_RawHeaders, scope["headers"]))
        client = cast(tuple[str, int] | None, scope.get("client"))
        try:
            charge = await self._guard.admit_async(scope, scope, headers, client[0] if client else None)
        except Failure as failure:
            return await _refuse(failure, scope, send)

        async def send_with_limits(message: Scope) -> None:
            if message["type"] in ("http.response.start", "websocket.accept"):
                own = list(cast(_RawHeaders, message.get("headers") or ()))
                missing = missing_limit_headers(charge.identity, partial(_values, own))
                message = {**message, "headers": [*own, *_encode(missing)]}
            await send(message)

        # The scope is not copied, so that an outer middleware sees what the router adds to it, such as "route".
        await self._app(scope, receive, send_with_limits if charge.identity.limits else send)
