"""ASGI middleware, for Starlette, FastAPI, Django and the rest. A WebSocket is checked once, when it opens."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import cast

from ._guard import Guard
from ._verdict import Failure, Identity
from ._verifier import Verifier

Scope = MutableMapping[str, object]
Receive = Callable[[], Awaitable[Scope]]
Send = Callable[[Scope], Awaitable[None]]
_RawHeaders = Iterable[tuple[bytes, bytes]]

_IDENTITY = "strathon_auth.identity"
_POLICY_VIOLATION = 1008
_TRY_AGAIN_LATER = 1013


def identity_of(scope: Mapping[str, object]) -> Identity:
    """Takes the scope, or Starlette's request. Raises KeyError if it did not pass through RequireKey."""
    return cast(Identity, scope[_IDENTITY])


def _encode(headers: Mapping[str, str]) -> _RawHeaders:
    return [(name.encode(), value.encode()) for name, value in headers.items()]


async def _refuse(failure: Failure, scope: Scope, send: Send) -> None:
    prefix = "websocket.http" if scope["type"] == "websocket" else "http"
    if prefix != "http" and "websocket.http.response" not in cast(Scope, scope.get("extensions") or {}):
        # Closing before accepting is a 403, which would pass an outage or a limit off as a bad key.
        final = failure.status in (401, 403)
        if not final:
            await send({"type": "websocket.accept"})
        return await send({"type": "websocket.close", "code": _POLICY_VIOLATION if final else _TRY_AGAIN_LATER})
    status, headers, body = failure.http_answer()
    # The server sets its own, and some would send both.
    del headers["content-length"]
    await send({"type": f"{prefix}.response.start", "status": status, "headers": _encode(headers)})
    await send({"type": f"{prefix}.response.body", "body": body})


class RequireKey:
    """Lets a request through, or answers 401, 403, 429 or 503. A `cost` function gets the scope."""

    def __init__(
        self,
        app: Callable[[Scope, Receive, Send], Awaitable[None]],
        verifier: Verifier,
        *,
        scopes: Sequence[str] = (),
        trusted_proxies: Sequence[str] = (),
        cost: int | Callable[[Scope], int] = 1,
    ) -> None:
        self._app = app
        self._guard = Guard(verifier, scopes, trusted_proxies, cost)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)

        def headers(wanted: str) -> list[str]:
            raw = cast(_RawHeaders, scope["headers"])
            return [value.decode("latin-1") for name, value in raw if name.lower() == wanted.encode()]

        client = cast(tuple[str, int] | None, scope.get("client"))
        try:
            identity = await self._guard.admit_async(scope, headers, client[0] if client else None)
        except Failure as failure:
            return await _refuse(failure, scope, send)

        async def send_with_limits(message: Scope) -> None:
            if message["type"] in ("http.response.start", "websocket.accept"):
                own = cast(_RawHeaders, message.get("headers") or ())
                message = {**message, "headers": [*own, *_encode(identity.headers)]}
            await send(message)

        await self._app({**scope, _IDENTITY: identity}, receive, send_with_limits if identity.limits else send)
