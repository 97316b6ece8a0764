"""Dead servers, restarted servers and bad paths."""

import errno
import os
import random
import socket

import pytest
import trio
import trio.testing

from cbfs.errors import AuthError, UnavailableError
from cbfs.transport import client, outbound
from cbfs.transport.certificate import Certificate


def drop_all(data, to_server):
    return True


def drop_none(data, to_server):
    return False


async def crash_and_restart(network, server, link, **options):
    """The old server's farewell never arrives, as if it had been killed."""
    link.drops = drop_all
    await server.stop()
    await trio.testing.wait_all_tasks_blocked()
    await network.server(port=server.endpoint.port, **options)
    link.drops = drop_none


@pytest.fixture
def endless_patience(monkeypatch):
    monkeypatch.setattr(client, "SILENCE_TIMEOUT", 1000)


async def test_a_closed_port_fails_without_waiting_for_the_deadline(default_network):
    server = await default_network.server()
    channel = default_network.channel(server)
    await channel.call(b"x", timeout=30)
    await server.stop()
    with pytest.raises(UnavailableError, match="refused"):
        await channel.call(b"x", timeout=1000)
    await default_network.server(port=server.endpoint.port)
    assert await channel.call(b"x", timeout=30) == b"x"


async def test_a_server_that_never_answers_fails_at_the_deadline(default_network):
    link = default_network.link(await default_network.server(), drop_all)
    channel = default_network.channel(link)
    with pytest.raises(UnavailableError, match="did not answer"):
        await channel.call(b"x", timeout=0.05)
    link.drops = drop_none
    assert await channel.call(b"x", timeout=30) == b"x"


@pytest.mark.usefixtures("endless_patience")
async def test_a_call_after_a_crash_reconnects_and_greets_again(network):
    greetings = []

    async def greet(raw_call):
        greetings.append(await raw_call(b"hello"))

    server = await network.server()
    link = network.link(server)
    channel = network.channel(link, greet=greet)
    await channel.call(b"x", timeout=30)
    await crash_and_restart(network, server, link)
    assert await channel.call(b"y", timeout=30) == b"y"
    assert len(greetings) == 2


@pytest.mark.usefixtures("endless_patience")
async def test_a_call_that_was_being_handled_during_a_crash_is_sent_again(network):
    entered = trio.Event()

    async def hang(payload):
        entered.set()
        await trio.sleep_forever()

    async def crash():
        await entered.wait()
        await crash_and_restart(network, server, link)

    server = await network.server(hang)
    link = network.link(server)
    network.nursery.start_soon(crash)
    assert await network.channel(link).call(b"x", timeout=30) == b"x"


async def test_a_silent_connection_is_replaced_and_the_pin_checked_again(default_network, monkeypatch):
    monkeypatch.setattr(outbound, "PING_INTERVAL", 0.02)
    monkeypatch.setattr(client, "SILENCE_TIMEOUT", 0.1)
    server = await default_network.server()
    link = default_network.link(server)
    channel = default_network.channel(link)
    await channel.call(b"x", timeout=30)
    await crash_and_restart(default_network, server, link, certificate=Certificate.generate())
    with pytest.raises(AuthError):
        await channel.call(b"x", timeout=30)


async def test_an_expired_connection_is_replaced(network, monkeypatch):
    for name in {network.client_engine, network.server_engine}:
        monkeypatch.setattr(f"cbfs.transport.engines.{name}._SHARED.idle_timeout", 0.1)
    server = await network.server()
    async with trio.open_nursery() as owner:
        channel = client.Channel(owner, server.endpoint, engine=network.client_engine)
        await channel.call(b"x", timeout=30)
        await network.until(lambda: not owner.child_tasks)
        assert await channel.call(b"y", timeout=30) == b"y"
        channel.close()


@pytest.mark.parametrize(("up", "down", "least"), [(65535, 65535, 15000), (1472, 1472, 1400), (65535, 1210, 1100)])
async def test_datagrams_are_as_large_as_the_path_allows(network, up, down, least):
    link = network.link(await network.server(), lambda data, to_server: len(data) > (down, up)[to_server])
    payload = os.urandom(100_000)
    assert await network.channel(link).call(payload, timeout=30) == payload
    assert min(link.largest.values()) > least


async def test_lost_datagrams_are_made_good(network):
    chance = random.Random(1)
    link = network.link(await network.server(), lambda data, _: len(data) > 9000 or chance.random() < 0.05)
    payload = os.urandom(400_000)
    assert await network.channel(link).call(payload, timeout=60) == payload


async def test_datagrams_go_singly_where_the_kernel_cannot_segment(default_network, monkeypatch):
    refused = []

    def sendmsg(sock, buffers, *rest):
        if len(buffers) > 1:
            refused.append(len(buffers))
            raise OSError(errno.EIO, "no segmentation")
        return socket.SocketType.sendmsg(sock, buffers, *rest)

    monkeypatch.setattr(socket.socket, "sendmsg", sendmsg)
    monkeypatch.setattr("cbfs.transport.engines.qh3.MAX_DATAGRAM_SIZE", 1452)
    payload = os.urandom(100_000)
    assert await default_network.channel(await default_network.server()).call(payload, timeout=30) == payload
    assert refused


async def test_runs_of_small_datagrams_survive_batching(network, monkeypatch):
    monkeypatch.setattr(f"cbfs.transport.engines.{network.client_engine}.MAX_DATAGRAM_SIZE", 1452)
    payload = os.urandom(300_000)
    assert await network.channel(await network.server()).call(payload, timeout=30) == payload
