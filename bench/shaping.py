"""A home connection: a computer, a router that limits the rate each way, and the cluster's side of it.

The computer and the router each have a network namespace, which lasts as long as a process that holds it.
"""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from bench.processes import background, run, wait_until

FAR_ADDRESS = "192.0.2.1"
"""In the caller's namespace."""

_BURST_BYTES = 6000


def _entering(pid: int) -> list[str]:
    return ["nsenter", f"--net=/proc/{pid}/ns/net"]


@dataclass(frozen=True)
class Line:
    computer: list[str]
    """A command that runs another on the computer."""
    _router: list[str]

    def limit(self, megabits: float, queue_seconds: float) -> None:
        """The rate counts whole Ethernet frames. What does not fit in the queue is dropped."""
        shape = f"root tbf rate {megabits}mbit burst {_BURST_BYTES} latency {queue_seconds}s"
        for device in ("lan", "wan"):
            run([*self._router, *f"tc qdisc replace dev {device} {shape}".split()])

    def offered_bytes(self) -> tuple[int, int]:
        """What the computer and the far side have sent, with headers and with all that the router then dropped."""
        devices = json.loads(run([*self._router, "ip", "-json", "-stats", "link"]))
        received = {device["ifname"]: device["stats64"]["rx"]["bytes"] for device in devices}
        return received["lan"], received["wan"]


@contextmanager
def home_line() -> Iterator[Line]:
    with ExitStack() as stack:

        def new_namespace() -> int:
            # `cat` ends when its input closes, which happens even if this process is killed.
            pid = stack.enter_context(background(["unshare", "--net", "cat"])).pid
            wait_until(lambda: os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net"))
            return pid

        computer_pid, router_pid = new_namespace(), new_namespace()
        computer, router = _entering(computer_pid), _entering(router_pid)
        run(f"ip link add name far type veth peer name wan netns {router_pid}".split())
        stack.callback(run, ["ip", "link", "delete", "far"])
        run([*router, *f"ip link add name lan type veth peer name eth0 netns {computer_pid}".split()])
        for prefix, device, address in (
            ([], "far", FAR_ADDRESS),
            (router, "wan", "192.0.2.2"),
            (router, "lan", "198.51.100.1"),
            (computer, "eth0", "198.51.100.2"),
        ):
            run([*prefix, *f"ip address add {address}/24 dev {device}".split()])
            # As on a wire, each packet of a batch travels alone and has headers of its own.
            run([*prefix, *f"ip link set dev {device} up gso_max_segs 1".split()])
        run([*router, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"])
        run(["ip", "route", "add", "198.51.100.0/24", "via", "192.0.2.2"])
        run([*computer, "ip", "route", "add", "default", "via", "198.51.100.1"])
        yield Line(computer, router)
