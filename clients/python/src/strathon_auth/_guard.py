"""What all the adapters share."""

from collections.abc import Callable, Sequence
from ipaddress import ip_network
from typing import Generic, TypedDict, TypeVar

from ._address import client_address
from ._verdict import Identity
from ._verifier import Verifier, check_cost, check_scopes

Request = TypeVar("Request")
# Gives every value of the header that has this name.
Headers = Callable[[str], Sequence[str]]


class _Ask(TypedDict):
    authorization: str | None
    scopes: Sequence[str]
    client_ip: str
    cost: int


class Guard(Generic[Request]):
    """A mistake in the options raises now, since at run time it would drop a check."""

    def __init__(
        self,
        verifier: Verifier,
        scopes: Sequence[str],
        trusted_proxies: Sequence[str],
        cost: int | Callable[[Request], int],
    ) -> None:
        self._verifier = verifier
        self._scopes = check_scopes(scopes)
        self._proxies = [ip_network(entry, strict=False) for entry in trusted_proxies]
        self._cost = cost if callable(cost) else check_cost(cost)

    def _ask(self, request: Request, headers: Headers, peer: str | None) -> _Ask:
        try:
            cost = self._cost(request) if callable(self._cost) else self._cost
        except Exception:  # noqa: BLE001 - a function that raises gives no cost, and the verifier refuses that
            cost = -1
        # Two that differ count as none: a proxy and a receiver could each believe another one.
        credentials = set(headers("authorization"))
        return {
            "authorization": credentials.pop() if len(credentials) == 1 else None,
            "scopes": self._scopes,
            "client_ip": client_address(peer, ",".join(headers("x-forwarded-for")), self._proxies),
            "cost": cost,
        }

    def admit(self, request: Request, headers: Headers, peer: str | None) -> Identity:
        return self._verifier.verify(**self._ask(request, headers, peer))

    async def admit_async(self, request: Request, headers: Headers, peer: str | None) -> Identity:
        return await self._verifier.verify_async(**self._ask(request, headers, peer))
