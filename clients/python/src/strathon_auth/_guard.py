"""What all the adapters share."""

from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Generic, TypedDict, TypeVar, cast

from ._address import client_address
from ._verdict import Identity
from ._verifier import Verifier, check_cost, check_scopes

Request = TypeVar("Request")
# Gives every value of the header that has this name.
Headers = Callable[[str], Sequence[str]]
# Lives as long as one request, and holds the two entries below. No request header can produce an entry with their
# names.
RequestState = MutableMapping[str, object]
IDENTITY = "strathon_auth.identity"
CHARGES = "strathon_auth.charges"


@dataclass(slots=True)
class Charge:
    """What a request has paid to one verifier with one credential, and the answer to the last payment."""

    cost: int
    identity: Identity


class _Charges(dict[tuple[Verifier, str | None], Charge]):
    def __repr__(self) -> str:
        # Error pages print the scope or the environ, and hide only the entries that they know to be secret.
        return "<charges>"


class _VerifyArguments(TypedDict, total=False):
    authorization: str | None
    scopes: Sequence[str]
    client_ip: str
    cost: int
    refresh: bool


def skip_rule(skip: Callable[[Request], bool] | None) -> Callable[[Request], bool]:
    """Only True skips, because a coroutine or a stray string is truthy too. An exception fails the request."""
    if skip is not None and not callable(skip):
        raise TypeError("skip must be a function that returns True for what needs no key")
    return lambda request: skip is not None and skip(request) is True


def missing_limit_headers(identity: Identity, response_headers: Headers) -> dict[str, str]:
    """The RateLimit fields, unless a later guard or the handler has already put this key's in the response."""
    fields = identity.headers
    return {} if not fields or fields["ratelimit-policy"] in response_headers("ratelimit-policy") else fields


def _charges(state: RequestState) -> _Charges:
    return cast(_Charges, state.setdefault(CHARGES, _Charges()))


class Guard(Generic[Request]):
    """The check that all adapters share. Invalid options raise here, because later they would drop a check."""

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

    def admit(self, request: Request, state: RequestState, headers: Headers, peer: str | None) -> Charge:
        arguments = self._arguments(request, state, headers, peer)
        return self._record(state, arguments, self._verifier.verify(**arguments))

    async def admit_async(self, request: Request, state: RequestState, headers: Headers, peer: str | None) -> Charge:
        arguments = self._arguments(request, state, headers, peer)
        return self._record(state, arguments, await self._verifier.verify_async(**arguments))

    def _arguments(self, request: Request, state: RequestState, headers: Headers, peer: str | None) -> _VerifyArguments:
        """Every guard checks its own scopes and address, but spends only what earlier guards have not."""
        try:
            cost = self._cost(request) if callable(self._cost) else self._cost
        except Exception:  # noqa: BLE001 - a function that raises gives no cost, and the verifier refuses that
            cost = -1
        # Two different Authorization headers count as none, because a proxy and a receiver could each use a different
        # one.
        credentials = set(headers("authorization"))
        authorization = credentials.pop() if len(credentials) == 1 else None
        earlier = _charges(state).get((self._verifier, authorization))
        arguments: _VerifyArguments = {
            "authorization": authorization,
            "scopes": self._scopes,
            "client_ip": client_address(peer, ",".join(headers("x-forwarded-for")), self._proxies),
            "cost": max(0, check_cost(cost) - earlier.cost) if earlier else cost,
        }
        if earlier and arguments["cost"] == 0:
            arguments["refresh"] = True
        return arguments

    def _record(self, state: RequestState, arguments: _VerifyArguments, identity: Identity) -> Charge:
        charge = _charges(state).setdefault((self._verifier, arguments["authorization"]), Charge(0, identity))
        if "refresh" not in arguments:
            charge.cost += arguments["cost"]
            charge.identity = identity
        state[IDENTITY] = charge.identity
        return charge
