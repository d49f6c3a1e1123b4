"""A FastAPI dependency, for routes that each need their own scopes."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NoReturn, overload

from fastapi import HTTPException, Response, WebSocket, WebSocketException
from fastapi.openapi.models import HTTPBearer
from fastapi.requests import HTTPConnection
from fastapi.security.base import SecurityBase

from ._guard import Guard, skip_rule
from ._verdict import Failure, Identity
from ._verifier import Verifier
from ._websocket import can_answer_with_http, close_code, must_accept_first
from .asgi import identity_or_none


async def _refuse(failure: Failure, request: HTTPConnection) -> NoReturn:
    if isinstance(request, WebSocket) and not can_answer_with_http(request.scope):
        if must_accept_first(failure):
            await request.accept()
        raise WebSocketException(close_code(failure)) from failure
    raise HTTPException(failure.status, failure.detail, failure.headers) from failure


class _Dependency(SecurityBase):
    """Being a SecurityBase puts a bearer scheme in the OpenAPI document, and so an Authorize button in /docs."""

    def __init__(self, guard: Guard[HTTPConnection], skips: Callable[[HTTPConnection], bool]) -> None:
        self.model = HTTPBearer(description="An API key, which starts with stra_")
        self.scheme_name = "StrathonApiKey"
        self._guard = guard
        self._skips = skips

    async def __call__(self, request: HTTPConnection, response: Response) -> Identity | None:
        if self._skips(request):
            return identity_or_none(request.scope)
        peer = request.client.host if request.client else None
        try:
            charge = await self._guard.admit_async(request, request.scope, request.headers.getlist, peer)
        except Failure as failure:
            await _refuse(failure, request)
        response.headers.update(charge.identity.headers)
        return charge.identity


@overload
def require_key(
    verifier: Verifier,
    *,
    scopes: Sequence[str] = (),
    trusted_proxies: Sequence[str] = (),
    cost: int | Callable[[HTTPConnection], int] = 1,
    skip: None = None,
) -> Callable[[HTTPConnection, Response], Awaitable[Identity]]: ...


@overload
def require_key(
    verifier: Verifier,
    *,
    scopes: Sequence[str] = (),
    trusted_proxies: Sequence[str] = (),
    cost: int | Callable[[HTTPConnection], int] = 1,
    skip: Callable[[HTTPConnection], bool],
) -> Callable[[HTTPConnection, Response], Awaitable[Identity | None]]: ...


def require_key(
    verifier: Verifier,
    *,
    scopes: Sequence[str] = (),
    trusted_proxies: Sequence[str] = (),
    cost: int | Callable[[HTTPConnection], int] = 1,
    skip: Callable[[HTTPConnection], bool] | None = None,
) -> Callable[[HTTPConnection, Response], Awaitable[Identity | None]]:
    """For `Depends`. A route that returns a Response of its own should add `identity.headers` to it.

    For a skipped request, the dependency gives the identity from an earlier guard, or None.
    """
    return _Dependency(Guard(verifier, scopes, trusted_proxies, cost), skip_rule(skip))
