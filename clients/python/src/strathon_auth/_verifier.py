import concurrent.futures
import contextlib
import logging
import os
import re
import ssl
import threading
import time
from collections.abc import Callable, Sequence

from ._address import bare_address
from ._event_loops import wait_for
from ._leases import Leases
from ._service import Service
from ._verdict import Failure, Identity, unavailable

_BEARER = re.compile(r"[ \t]*bearer[ \t]\s*(\S.*)", re.IGNORECASE | re.DOTALL)
_KEY = re.compile(r"stra_[\w-]{7,507}", re.ASCII)
_WARN_EVERY_SECONDS = 10


def check_scopes(scopes: Sequence[str]) -> tuple[str, ...]:
    if isinstance(scopes, str):
        raise TypeError(f'scopes must be a list, such as ["{scopes}"]')
    return tuple(scopes)


def check_cost(cost: object) -> int:
    if type(cost) is int and 0 <= cost < 2**53:
        return cost
    raise Failure("invalid_argument", f"cost: must be a whole number from 0 to {2**53 - 1}")


def _key_in(authorization: str | None) -> str:
    match = _BEARER.match(authorization or "")
    if not match:
        raise Failure("unauthenticated", "Missing or malformed Authorization header")
    key = match[1].rstrip()
    if not _KEY.fullmatch(key):
        raise Failure("unauthenticated", "Invalid API key")
    return key


class Verifier:
    """Verifies API keys with the service, and caches the answers.

    Create one and share it. It is safe across threads, event loops and forks.

    `endpoint` defaults to STRATHON_ENDPOINT, or http://localhost:4318. `tls` is for a private CA or a client
    certificate. `on_error` is called with the Failure behind each 503, and replaces the default rate-limited warning in
    the log.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        timeout: float = 2.0,
        max_cache_entries: int = 200_000,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Failure], object] | None = None,
    ) -> None:
        url = (endpoint or os.environ.get("STRATHON_ENDPOINT") or "http://localhost:4318").strip().strip("\"'")
        if not re.fullmatch(r"https?://[^?#@\s]+", url):
            raise ValueError("endpoint: must be a URL such as http://localhost:4318, with no query")
        self._endpoint = url.rstrip("/")
        self._timeout = timeout
        self._on_error = on_error or self._warn_sparingly
        self._quiet_until = 0.0
        self._open: Callable[[], Leases] = lambda: Leases(Service(self._endpoint, timeout, tls), max_cache_entries)
        self._leases: dict[tuple[int, object], Leases] = {}

    def verify(
        self,
        authorization: str | None,
        *,
        scopes: Sequence[str] = (),
        client_ip: str | None = None,
        cost: int = 1,
        refresh: bool = False,
    ) -> Identity:
        """Verifies the key in an Authorization header, which you pass unchanged, and returns the caller's identity.

        Raises a Failure if the key is refused or cannot be verified.

        Set `refresh` for a request that was already verified. The scopes and the address are checked again, but nothing
        is spent or counted in usage.
        """
        pending = self._begin(authorization, scopes, client_ip, cost, refresh)
        if isinstance(pending, Identity):
            return pending
        try:
            verdict = pending.result(self._timeout)
        except concurrent.futures.TimeoutError:
            pending.cancel()
            verdict = self._timed_out()
        return self._conclude(verdict)

    async def verify_async(
        self,
        authorization: str | None,
        *,
        scopes: Sequence[str] = (),
        client_ip: str | None = None,
        cost: int = 1,
        refresh: bool = False,
    ) -> Identity:
        """Like `verify`, for asyncio and trio. It never blocks the event loop."""
        pending = self._begin(authorization, scopes, client_ip, cost, refresh)
        if isinstance(pending, Identity):
            return pending
        return self._conclude(await wait_for(pending, self._timeout) or self._timed_out())

    def close(self) -> None:
        """Stops renewing leases, reports the remaining usage, and drops the connections.

        A process that exits normally reports its usage without this.
        """
        self._own_leases().close()

    def _own_leases(self) -> Leases:
        """Starts afresh after a fork, and after gevent has replaced the locks with its own."""
        # Not `register_at_fork`, which a server that forks in C does not run.
        owner = (os.getpid(), threading.Lock)
        leases = self._leases.get(owner)
        if leases is None:
            # Racing threads agree on one value without a lock, because a forked child could inherit a lock that is
            # held.
            leases = self._leases.setdefault(owner, self._open())
            self._leases = {owner: leases}
        return leases

    def _begin(
        self, authorization: str | None, scopes: Sequence[str], client_ip: str | None, cost: int, refresh: bool
    ) -> Identity | concurrent.futures.Future[Identity | Failure]:
        key = _key_in(authorization)
        return self._own_leases().verify(key, bare_address(client_ip), check_scopes(scopes), check_cost(cost), refresh)

    def _timed_out(self) -> Failure:
        return unavailable(TimeoutError(f"no answer within {self._timeout} s"))

    def _conclude(self, verdict: Identity | Failure) -> Identity:
        if isinstance(verdict, Identity):
            return verdict
        if verdict.code == "unavailable":
            # An error in the application's callback must not change the answer.
            with contextlib.suppress(Exception):
                self._on_error(verdict)
        raise verdict

    def _warn_sparingly(self, failure: Failure) -> None:
        if time.monotonic() < self._quiet_until:
            return
        self._quiet_until = time.monotonic() + _WARN_EVERY_SECONDS
        # Whatever is at the endpoint may have echoed the request.
        reason = _KEY.sub("stra_...", repr(failure.__cause__))[:300]
        logging.getLogger("strathon_auth").warning("cannot verify keys at %s: %s", self._endpoint, reason)
