import re
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address
from urllib.parse import unquote

_WITH_PORT = re.compile(r"\[(.+)\](?::\d+)?|([\d.]+):\d+")


@lru_cache(maxsize=4096)
def _parse(peer: str) -> str:
    text = unquote(peer.strip().removeprefix("ipv4:").removeprefix("ipv6:"))
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return ""
    return str(address.ipv4_mapped or address if isinstance(address, IPv6Address) else address)


def bare_address(peer: str | None) -> str:
    """The address in `192.0.2.1:5000`, `[::1]:5000`, `ipv4:192.0.2.1:5000` and the like. Empty if there is none."""
    return _parse(peer) if peer and len(peer) <= 100 else ""


def client_address(peer: str | None, forwarded_for: str, trusted: Sequence[IPv4Network | IPv6Network]) -> str:
    """Each trusted proxy vouches for the X-Forwarded-For entry to its left. Earlier entries could be forged."""
    address = bare_address(peer)
    hops = forwarded_for.split(",") if forwarded_for else []
    while hops and address and any(ip_address(address) in network for network in trusted):
        address = bare_address(hops.pop())
    return address
