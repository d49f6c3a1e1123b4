"""WSGI middleware, for Flask, Django and the rest."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from http import HTTPStatus
from typing import cast

from ._guard import CHARGES, IDENTITY, Guard, missing_limit_headers, skip_rule
from ._verdict import Failure, Identity
from ._verifier import Verifier

Environ = dict[str, object]
StartResponse = Callable[..., object]


def identity_of(environ: Mapping[str, object]) -> Identity:
    """Returns the caller's identity. Raises KeyError if no guard has verified the request."""
    return cast(Identity, environ[IDENTITY])


def identity_or_none(environ: Mapping[str, object]) -> Identity | None:
    """Like `identity_of`, but returns None if no guard has verified the request, as when it was skipped."""
    return cast(Identity | None, environ.get(IDENTITY))


def _inherit_from_asgi(environ: Environ) -> None:
    """Under a2wsgi, the request may already have passed an ASGI guard."""
    if isinstance(scope := environ.get("asgi.scope"), dict):
        for name in scope.keys() & (IDENTITY, CHARGES):
            environ.setdefault(name, scope[name])


class RequireKey:
    """Requires a valid key, or responds with 401, 403, 429 or 503. A `cost` or `skip` function gets the environ."""

    def __init__(
        self,
        app: Callable[..., Iterable[bytes]],
        verifier: Verifier,
        *,
        scopes: Sequence[str] = (),
        trusted_proxies: Sequence[str] = (),
        cost: int | Callable[[Environ], int] = 1,
        skip: Callable[[Environ], bool] | None = None,
    ) -> None:
        self._app = app
        self._guard = Guard(verifier, scopes, trusted_proxies, cost)
        self._skips = skip_rule(skip)

    def __call__(self, environ: Environ, start_response: StartResponse) -> Iterable[bytes]:
        _inherit_from_asgi(environ)
        if self._skips(environ):
            return self._app(environ, start_response)

        # The server joins repeated headers with a comma, and two credentials so joined are no key.
        def headers(name: str) -> list[str]:
            return [str(environ.get("HTTP_" + name.upper().replace("-", "_"), ""))]

        try:
            charge = self._guard.admit(environ, environ, headers, str(environ.get("REMOTE_ADDR", "")))
        except Failure as failure:
            status, fields, body = failure.http_answer()
            start_response(f"{status} {HTTPStatus(status).phrase}", list(fields.items()))
            return [body]

        def start_with_limits(status: str, own: list[tuple[str, str]], exc_info: object = None) -> object:
            missing = missing_limit_headers(charge.identity, lambda wanted: [v for n, v in own if n.lower() == wanted])
            return start_response(status, [*own, *missing.items()], exc_info)

        return self._app(environ, start_with_limits)
