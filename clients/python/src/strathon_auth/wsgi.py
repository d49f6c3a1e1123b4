"""WSGI middleware, for Flask, Django and the rest."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from http import HTTPStatus
from typing import cast

from ._guard import Guard
from ._verdict import Failure, Identity
from ._verifier import Verifier

Environ = dict[str, object]
StartResponse = Callable[..., object]

_IDENTITY = "strathon_auth.identity"


def identity_of(environ: Mapping[str, object]) -> Identity:
    """Raises KeyError if the request did not pass through RequireKey."""
    return cast(Identity, environ[_IDENTITY])


class RequireKey:
    """Lets a request through, or answers 401, 403, 429 or 503. A `cost` function gets the environ."""

    def __init__(
        self,
        app: Callable[..., Iterable[bytes]],
        verifier: Verifier,
        *,
        scopes: Sequence[str] = (),
        trusted_proxies: Sequence[str] = (),
        cost: int | Callable[[Environ], int] = 1,
    ) -> None:
        self._app = app
        self._guard = Guard(verifier, scopes, trusted_proxies, cost)

    def __call__(self, environ: Environ, start_response: StartResponse) -> Iterable[bytes]:
        # The server joins repeated headers with a comma, and two credentials so joined are no key.
        def headers(name: str) -> list[str]:
            return [str(environ.get("HTTP_" + name.upper().replace("-", "_"), ""))]

        try:
            identity = self._guard.admit(environ, headers, str(environ.get("REMOTE_ADDR", "")))
        except Failure as failure:
            status, fields, body = failure.http_answer()
            start_response(f"{status} {HTTPStatus(status).phrase}", list(fields.items()))
            return [body]

        def start_with_limits(status: str, own: list[tuple[str, str]], exc_info: object = None) -> object:
            return start_response(status, [*own, *identity.headers.items()], exc_info)

        environ[_IDENTITY] = identity
        return self._app(environ, start_with_limits)
