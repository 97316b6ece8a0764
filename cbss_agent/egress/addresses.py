"""Which addresses a job may reach: the public internet, and whatever else the runner's operator lists."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from cbfs.errors import AuthError, InvalidError
from cbfs.text import printable

_GLOBAL_UNICAST = ip_network("2000::/3")
_NAT64 = ip_network("64:ff9b::/96")
# What `is_global` says of these depends on the release of Python.
_SPECIAL = tuple(map(ip_network, ("192.0.0.0/24", "192.88.99.0/24", "2001::/23", "2002::/16", "3fff::/20")))


class AddressGuard:
    def __init__(self, allowed: Sequence[str] = ()) -> None:
        self._allowed = [_network(text) for text in allowed]

    def check(self, address: str | IPv4Address | IPv6Address) -> None:
        try:
            parsed = ip_address(address)
        except ValueError:
            raise InvalidError(f"{printable(str(address))} is not an IP address") from None
        if not self._permits(parsed):
            raise AuthError(
                f"{printable(str(parsed))} is not a public address, and this runner's --allow-network lacks it"
            )

    def _permits(self, address: IPv4Address | IPv6Address) -> bool:
        if isinstance(address, IPv6Address) and (inner := _embedded(address)) is not None:
            if address.ipv4_mapped is not None and self._is_listed(inner):
                return True
            # Allowing a NAT64 or 6to4 prefix must not allow the private networks behind it.
            return self._is_listed(address) and self._permits(inner)
        return self._is_listed(address) or _is_public(address)

    def _is_listed(self, address: IPv4Address | IPv6Address) -> bool:
        return any(address in network for network in self._allowed)


def _network(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(text)
    except ValueError:
        raise InvalidError(
            f"'{printable(text)}' is not an address or a network; write one such as 10.1.2.3 or 10.1.0.0/16"
        ) from None


def _embedded(address: IPv6Address) -> IPv4Address | None:
    if address in _NAT64:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour


def _is_public(address: IPv4Address | IPv6Address) -> bool:
    if address.version == 6 and address not in _GLOBAL_UNICAST:
        return False
    return address.is_global and not address.is_multicast and not any(address in each for each in _SPECIAL)
