import gc
import os
import sys
from dataclasses import replace

import pytest
import trio

from cbfs.errors import AuthError, InvalidError, UnavailableError
from cbfs.transport import client, outbound
from cbfs.transport.certificate import Certificate
from cbfs.transport.client import Channel
from cbfs.transport.endpoint import Fingerprint
from cbfs.transport.frames import MAX_PAYLOAD_SIZE, MAX_SHARD_SIZE, Reset


class Gate:
    """A handler that holds every request but b"pass" until it is opened."""

    def __init__(self):
        self.opened = trio.Event()
        self.entered = self.inside = 0

    async def __call__(self, payload):
        if payload != b"pass":
            self.entered += 1
            self.inside += 1
            try:
                await self.opened.wait()
            finally:
                self.inside -= 1
        return payload[:8]


async def call(channel, payload):
    return await channel.call(payload, timeout=60)


async def test_payloads_of_every_size_come_back_whole(network):
    channel = network.channel(await network.server())

    async def check(size):
        payload = os.urandom(size)
        assert await call(channel, payload) == payload

    async with trio.open_nursery() as calls:
        for size in (0, 1, 1200, 70_000, MAX_SHARD_SIZE, MAX_PAYLOAD_SIZE):
            calls.start_soon(check, size)


async def test_ipv6_works(network):
    if not os.path.exists("/proc/net/if_inet6"):
        pytest.skip("this kernel has no IPv6")
    channel = network.channel(await network.server(host="::1"))
    assert await call(channel, bytes(200_000)) == bytes(200_000)


async def test_a_host_name_is_resolved(default_network):
    server = await default_network.server()
    assert await call(default_network.channel(replace(server.endpoint, host="localhost")), b"x") == b"x"


async def test_a_payload_that_is_too_big_is_refused(default_network):
    with pytest.raises(InvalidError):
        await call(default_network.channel(await default_network.server()), bytes(MAX_PAYLOAD_SIZE + 1))


async def test_an_unknown_engine_is_refused(default_network, monkeypatch):
    server = await default_network.server()
    monkeypatch.setenv("CBFS_QUIC", "other")
    with pytest.raises(InvalidError, match="CBFS_QUIC"):
        Channel(default_network.nursery, server.endpoint)


async def test_nothing_is_sent_to_a_server_with_another_certificate(network):
    gate, greeted = Gate(), []
    server = await network.server(gate)

    async def greet(raw_call):
        greeted.append(True)

    channel = network.channel(replace(server.endpoint, fingerprint=Fingerprint.random()), greet=greet)
    with pytest.raises(AuthError, match=str(server.endpoint.fingerprint)):
        await call(channel, b"secret")
    assert not greeted
    assert not gate.entered


async def test_the_pinned_certificate_is_no_use_without_its_key(network):
    gate = Gate()
    impostor = Certificate(network.certificate.certificate_pem, Certificate.generate().key_pem)
    with pytest.raises(AuthError):
        await network.channel(await network.server(gate, certificate=impostor)).call(b"secret", timeout=5)
    assert not gate.entered


async def test_the_greeting_runs_once_and_first(network):
    seen = []

    async def record(payload):
        seen.append(payload)
        return payload

    async def greet(raw_call):
        assert await raw_call(b"hello") == b"hello"

    channel = network.channel(await network.server(record), greet=greet)
    async with trio.open_nursery() as calls:
        for _ in range(100):
            calls.start_soon(call, channel, b"call")
    assert seen == [b"hello"] + [b"call"] * 100


async def test_a_failed_greeting_fails_the_waiting_calls_and_is_tried_again(default_network):
    failures = [AuthError("wrong relay")]

    async def greet(raw_call):
        await raw_call(b"hello")
        if failures:
            raise failures.pop()

    async def refused():
        with pytest.raises(AuthError, match="wrong relay"):
            await call(channel, b"x")

    channel = default_network.channel(await default_network.server(), greet=greet)
    async with trio.open_nursery() as calls:
        calls.start_soon(refused)
        calls.start_soon(refused)
    assert await call(channel, b"x") == b"x"


async def test_a_missed_deadline_cancels_the_handler_and_spares_the_connection(network):
    gate = Gate()
    channel = network.channel(await network.server(gate))
    await call(channel, b"pass")
    with pytest.raises(UnavailableError, match="did not answer"):
        await channel.call(b"held", timeout=0.05)
    await network.until(lambda: gate.entered and not gate.inside)
    assert await call(channel, b"pass") == b"pass"


async def test_a_slow_handler_is_waited_for_and_runs_once(network, monkeypatch):
    monkeypatch.setattr(outbound, "PING_INTERVAL", 0.03)
    monkeypatch.setattr(client, "SILENCE_TIMEOUT", 0.3)
    gate, sent = Gate(), []
    link = network.link(await network.server(gate), lambda data, to_server: to_server and sent.append(data))
    async with trio.open_nursery() as calls:
        calls.start_soon(call, network.channel(link), b"held")
        await network.until(lambda: gate.entered)
        sent.clear()
        await network.until(lambda: len(sent) > 15)
        gate.opened.set()
    assert gate.entered == 1


@pytest.mark.parametrize(
    ("size", "room"),
    [(1, client.MAX_CALLS_IN_FLIGHT), (MAX_SHARD_SIZE, client.MAX_BYTES_IN_FLIGHT // MAX_SHARD_SIZE)],
)
async def test_callers_wait_for_room_and_cancelling_frees_it(default_network, size, room):
    gate = Gate()
    channel = default_network.channel(await default_network.server(gate))
    async with trio.open_nursery() as calls:
        for _ in range(room + 3):
            calls.start_soon(call, channel, bytes(size))
        await default_network.until(lambda: gate.inside == room)
        with pytest.raises(UnavailableError):
            await channel.call(bytes(size), timeout=0.05)
        assert gate.entered == room
        calls.cancel_scope.cancel()
    assert await call(channel, b"pass") == b"pass"


async def test_a_small_call_does_not_wait_for_room_behind_large_ones(default_network):
    gate = Gate()
    channel = default_network.channel(await default_network.server(gate))
    async with trio.open_nursery() as calls:
        for _ in range(12):
            calls.start_soon(call, channel, bytes(MAX_SHARD_SIZE))
        await default_network.until(lambda: gate.inside == client.MAX_BYTES_IN_FLIGHT // MAX_SHARD_SIZE)
        assert await channel.call(b"pass", timeout=5) == b"pass"
        calls.cancel_scope.cancel()


@pytest.mark.slow
async def test_many_calls_some_cancelled_leave_nothing_behind(network):
    greetings = []

    async def handler(payload):
        if payload == b"held":
            await trio.sleep_forever()
        return payload

    async def greet(raw_call):
        greetings.append(True)

    async def work(count):
        for number in range(count):
            if number % 10:
                assert await call(channel, b"%d" % number) == b"%d" % number
            else:
                with trio.move_on_after(number % 3 / 1000 + 0.0001):
                    await call(channel, b"held")

    async def blocks_after(count):
        async with trio.open_nursery() as workers:
            for _ in range(20):
                workers.start_soon(work, count // 20)
        await call(channel, b"last")
        gc.collect()
        return sys.getallocatedblocks()

    channel = network.channel(await network.server(handler), greet=greet)
    warm = await blocks_after(400)
    is_default = network.client_engine == network.server_engine == "qh3"
    count, allowance = (10_000, 1000) if is_default else (2000, 1500)
    assert await blocks_after(count) - warm < allowance
    assert len(greetings) == 1


async def test_closing_fails_calls_tells_the_server_and_ends_the_tasks(network):
    gate = Gate()
    server = await network.server(gate)

    async def fails():
        with pytest.raises(UnavailableError, match="closed"):
            await call(channel, b"held")

    async with trio.open_nursery() as owner:
        channel = Channel(owner, server.endpoint, engine=network.client_engine)
        owner.start_soon(fails)
        await network.until(lambda: gate.inside)
        channel.close()
    await network.until(lambda: not gate.inside)
    await fails()


@pytest.mark.parametrize("steps", range(8))
async def test_closing_while_connecting_fails_the_call(default_network, steps):
    channel = default_network.channel(await default_network.server(Gate()))

    async def fails():
        with pytest.raises(UnavailableError, match="closed"):
            await call(channel, b"held")

    async with trio.open_nursery() as calls:
        calls.start_soon(fails)
        for _ in range(2 * steps):
            await trio.lowlevel.checkpoint()
        channel.close()


async def test_cancelling_the_nursery_tells_the_server_and_releases_the_socket(network):
    gate = Gate()
    server = await network.server(gate)
    gc.collect()
    descriptors = set(os.listdir("/proc/self/fd"))

    async def fails():
        with pytest.raises(UnavailableError, match="closed"):
            await call(channel, b"held")

    async with trio.open_nursery() as outsider:
        async with trio.open_nursery() as owner:
            channel = Channel(owner, server.endpoint, engine=network.client_engine)
            outsider.start_soon(fails)
            await network.until(lambda: gate.inside)
            owner.cancel_scope.cancel()
        assert len(os.listdir("/proc/self/fd")) <= len(descriptors)
    await network.until(lambda: not gate.inside)


async def test_an_idle_connection_sets_no_timer_but_its_expiry(network):
    await call(network.channel(await network.server()), b"x")
    with trio.fail_after(30):
        while True:
            await trio.sleep(0.05)
            deadlines = trio.lowlevel.current_statistics().seconds_to_next_deadline
            if deadlines > 5:
                break


async def test_a_cancellation_that_arrives_with_the_close_is_no_failure(network, caplog):
    gate = Gate()
    channel = network.channel(await network.server(gate))
    async with trio.open_nursery() as callers:
        callers.start_soon(call, channel, b"held")
        await network.until(lambda: gate.inside)
        # Both datagrams are sent before the server has a turn, so that it reads them in one batch.
        channel._attempt.connection.abort(0, Reset.CANCELLED)
        channel._attempt.connection.end("the test is over")
        callers.cancel_scope.cancel()
    await network.until(lambda: not gate.inside)
    assert [record for record in caplog.records if record.exc_info] == []
