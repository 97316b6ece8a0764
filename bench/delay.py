"""Slowing the path to relays, with no help from the kernel or the product.

A process forwards datagrams after a delay, and each relay is registered again at that process's port.
"""

import select
import socket
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import trio

from appliance.cluster.embedded.plan import HOST, Plan
from bench.home import ScratchHome
from cbfs.auth.credentials import Identity
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import RegisterRelay, possession_claim
from cbfs.home.connection import ledgers_of, network_of
from cbfs.home.layout import Home
from relay.keys import RelayKeys

_LONGEST_LIFE = 7200
_SO_RCVBUFFORCE = 33


def _new_socket() -> socket.socket:
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**25)
    udp.bind((HOST, 0))
    udp.setblocking(False)
    return udp


def _forward(fronts: dict[socket.socket, int], one_way: float) -> None:
    """Each client gets a socket of its own towards the relay, by which the answers find their way back."""
    towards_relay: dict[tuple[socket.socket, Any], socket.socket] = {}
    towards_client: dict[socket.socket, tuple[socket.socket, Any]] = {}
    waiting: deque[tuple[float, socket.socket, Any, bytes]] = deque()
    end = time.monotonic() + _LONGEST_LIFE
    while (now := time.monotonic()) < end:
        while waiting and waiting[0][0] <= now:
            _, sender, address, data = waiting.popleft()
            with suppress(OSError):
                sender.sendto(data, address)
        for ready in select.select([*fronts, *towards_client], [], [], waiting[0][0] - now if waiting else 1)[0]:
            with suppress(OSError):
                while True:
                    data, source = ready.recvfrom(65536)
                    if ready in fronts and (ready, source) not in towards_relay:
                        towards_client[towards_relay.setdefault((ready, source), _new_socket())] = (ready, source)
                    route = towards_client.get(ready) or (towards_relay[ready, source], (HOST, fronts[ready]))
                    waiting.append((time.monotonic() + one_way, *route, data))


async def _list_at(home: Home, ports: Sequence[int]) -> None:
    plan, network = Plan(home), network_of(home)
    for index, port in enumerate(ports):
        keys = RelayKeys.load_or_create(plan.relay_directory(index))
        async with LedgerClient.open(
            lambda: ledgers_of(home), Identity(keys.wallet, keys.delegated, network)
        ) as ledger:
            [old] = [relay.profile for relay in await ledger.relays() if relay.profile.node_id == keys.node_id]
            possession = keys.identity.sign(possession_claim(network.chain_id, keys.wallet.address))
            moved = replace(old.endpoint, port=port)
            await ledger.submit(
                RegisterRelay(old.identity_key, possession, moved, old.capacity_bytes, 0, old.region_hint)
            )


@contextmanager
def delayed_relays(scratch: ScratchHome, count: int, round_trip: float) -> Iterator[None]:
    """Adds `round_trip` seconds to the path to the first `count` relays."""
    scratch.run("up")
    if not count:
        yield
        return
    home = Home(scratch.path)
    fronts = {_new_socket(): relay["port"] for relay in Plan(home).relays[:count]}
    process = get_context("fork").Process(target=_forward, args=(fronts, round_trip / 2))
    process.start()
    try:
        trio.run(_list_at, home, [front.getsockname()[1] for front in fronts])
        yield
    finally:
        trio.run(_list_at, home, list(fronts.values()))
        process.kill()
        process.join()
        for front in fronts:
            front.close()
