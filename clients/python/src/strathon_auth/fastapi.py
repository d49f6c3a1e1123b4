"""A FastAPI dependency, for routes that each need their own scopes."""

from collections.abc import Awaitable, Callable, Sequence

from fastapi import HTTPException, Response
from fastapi.requests import HTTPConnection

from ._guard import Guard
from ._verdict import Failure, Identity
from ._verifier import Verifier


def require_key(
    verifier: Verifier,
    *,
    scopes: Sequence[str] = (),
    trusted_proxies: Sequence[str] = (),
    cost: int | Callable[[HTTPConnection], int] = 1,
) -> Callable[[HTTPConnection, Response], Awaitable[Identity]]:
    """For `Depends`. A route that returns a Response of its own should add `identity.headers` to it."""
    guard = Guard(verifier, scopes, trusted_proxies, cost)

    async def dependency(request: HTTPConnection, response: Response) -> Identity:
        peer = request.client.host if request.client else None
        try:
            identity = await guard.admit_async(request, request.headers.getlist, peer)
        except Failure as failure:
            raise HTTPException(failure.status, failure.detail, failure.headers) from failure
        response.headers.update(identity.headers)
        return identity

    return dependency
