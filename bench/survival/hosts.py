"""The machines of the cluster: a network namespace each on one bridge or, failing that, a loopback address each."""

import itertools
import secrets
from dataclasses import dataclass

from bench.processes import run

_BRIDGE = "hub"


@dataclass(frozen=True)
class Host:
    name: str
    address: str
    is_namespace: bool

    @property
    def prefix(self) -> list[str]:
        """Runs a command there. `ip netns exec` would also hide its mounts from everything else."""
        return ["nsenter", f"--net=/run/netns/{self.name}"] if self.is_namespace else []

    def set_link(self, state: str) -> None:
        """At the bridge's end, so that the host keeps its routes and its packets vanish."""
        run(["ip", "link", "set", "dev", self.name, state])


class Network:
    """With namespaces, it must be made inside those of `isolation`, and ends with them."""

    def __init__(self, *, in_namespaces: bool) -> None:
        self._in_namespaces = in_namespaces
        self._numbers = itertools.count(2)
        # Drawn by lot on loopback, so that two runs at once keep apart.
        self._subnet = "192.0.2" if in_namespaces else f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
        if in_namespaces:
            run(["ip", "link", "add", "name", _BRIDGE, "up", "type", "bridge"])
            run(["ip", "address", "add", f"{self._subnet}.1/24", "dev", _BRIDGE])

    def add(self, name: str) -> Host:
        host = Host(name, f"{self._subnet}.{next(self._numbers)}", self._in_namespaces)
        if host.is_namespace:
            run(["ip", "netns", "add", name])
            run(f"ip link add name {name} up master {_BRIDGE} type veth peer name eth0 netns {name}".split())
            for change in (f"address add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                run([*host.prefix, "ip", *change.split()])
        return host
