"""Bad input and full budgets cost one stream or one connection, never the server."""

import random
import socket

import pytest
import trio

from cbfs.errors import ConflictError, DecodeError, InvalidError, UnavailableError
from cbfs.transport import frames, inbound, packets
from cbfs.transport import server as server_module
from cbfs.transport.server import bind


@pytest.fixture
def headers(monkeypatch):
    """Maps a payload to the wrong header that it is to be sent under."""
    wrong, right = {}, frames.header_for
    monkeypatch.setattr(frames, "header_for", lambda payload: wrong.get(payload) or right(payload))
    return wrong


class Greetings:
    count = 0

    async def __call__(self, raw_call):
        self.count += 1


def test_a_taken_port_is_named():
    with bind("127.0.0.1", 0) as first:
        port = first.getsockname()[1]
        with pytest.raises(ConflictError, match=f"127.0.0.1:{port} is in use"):
            bind("127.0.0.1", port)


def test_a_port_out_of_range_is_refused():
    with pytest.raises(InvalidError):
        bind("127.0.0.1", 70000)


async def test_a_bad_request_costs_only_its_stream(network, headers):
    greetings = Greetings()
    channel = network.channel(await network.server(), greet=greetings)
    cases = [
        (b"version", b"\x02\0\0\0\x07", "malformed"),
        (b"cut", b"\x01\0\0\0\x09", "malformed"),
        (b"trailing", b"\x01\0\0\0\x01", "malformed"),
        (b"huge", b"\x01\xff\0\0\0", "oversized"),
    ]
    # Enough rounds to pass the stream limit, which a stream left half open would use up.
    for payload, header, refusal in [*cases * 40, (bytes(500_000), b"\x01\xff\0\0\0", "oversized")]:
        headers[payload] = header
        with pytest.raises(InvalidError, match=refusal):
            await channel.call(payload, timeout=30)
    assert await channel.call(b"good", timeout=30) == b"good"
    assert greetings.count == 1


async def test_a_bad_reply_is_never_accepted(network, headers):
    async def handler(payload):
        return b"reply"

    channel = network.channel(await network.server(handler))
    for header in (b"\x02\0\0\0\x05", b"\x01\0\0\0\x06", b"\x01\0\0\0\x04", b"\x01\xff\0\0\0"):
        headers[b"reply"] = header
        with pytest.raises(DecodeError, match="bad reply"):
            await channel.call(b"x", timeout=30)
    headers.clear()
    assert await channel.call(b"x", timeout=30) == b"reply"


@pytest.mark.parametrize("mistake", [b"raise", b"too much"])
async def test_a_failing_handler_is_logged_once_and_fails_one_call(network, caplog, mistake):
    async def handler(payload):
        if payload == b"raise":
            raise RuntimeError("a bug")
        return bytes(frames.MAX_FRAME_SIZE) if payload == b"too much" else payload

    channel = network.channel(await network.server(handler))
    with pytest.raises(UnavailableError, match="failed to answer"):
        await channel.call(mistake, timeout=30)
    assert await channel.call(b"x", timeout=30) == b"x"
    assert [record.levelname for record in caplog.records if record.name.startswith("cbfs")] == ["ERROR"]
    caplog.clear()


async def test_garbage_datagrams_are_ignored(network):
    server = await network.server()
    greetings, chance = Greetings(), random.Random(2)
    channel = network.channel(server, greet=greetings)
    await channel.call(b"x", timeout=30)
    starts = [b"", b"\x40", b"\xc0", b"\xc0\0\0\0\0", b"\xc0\0\0\0\x01\x08", b"\xc0\0\0\0\x09\xff"]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for start in starts:
            for size in (0, 1, 4, 30, 1200, 20_000):
                sock.sendto(start + chance.randbytes(size), ("127.0.0.1", server.endpoint.port))
            assert await channel.call(b"x", timeout=30) == b"x"
    assert greetings.count == 1


async def test_an_engine_failure_drops_one_connection_and_the_call_is_repeated(network, monkeypatch, caplog):
    server = await network.server()
    unlucky, bystander = Greetings(), Greetings()
    channels = [network.channel(server, greet=greet) for greet in (unlucky, bystander)]
    for channel in channels:
        await channel.call(b"x", timeout=30)

    def fail_once(*arguments):
        monkeypatch.undo()
        raise RuntimeError("an engine bug")

    monkeypatch.setattr(inbound.Inbound, "_on_data", fail_once)
    for channel in channels:
        assert await channel.call(b"x", timeout=30) == b"x"
    assert (unlucky.count, bystander.count) == (2, 1)
    assert "an engine bug" in caplog.text


@pytest.mark.parametrize("limit", ["inbound.MAX_BYTES_PER_CONNECTION", "server.MAX_BUFFERED_BYTES"])
async def test_requests_beyond_the_budget_wait_their_turn(network, monkeypatch, limit):
    monkeypatch.setattr(f"cbfs.transport.{limit}", 250_000)
    refusals, refuse = [], inbound.Inbound._refuse
    monkeypatch.setattr(inbound.Inbound, "_refuse", lambda *call: (refusals.append(call[2]), refuse(*call)))
    inside, opened = [], trio.Event()

    async def handler(payload):
        inside.append(len(payload))
        await opened.wait()
        return b"done"

    async def upload():
        assert await channel.call(bytes(100_000), timeout=60) == b"done"

    channel = network.channel(await network.server(handler))
    async with trio.open_nursery() as calls:
        for _ in range(4):
            calls.start_soon(upload)
        await network.until(lambda: len(refusals) >= 4 and len(inside) >= 2)
        assert len(inside) == 2
        opened.set()
    assert set(refusals) == {frames.Reset.BUSY}
    assert inside == [100_000] * 4


async def test_a_request_that_stops_arriving_loses_its_claim(default_network, monkeypatch):
    monkeypatch.setattr(server_module, "MAX_BUFFERED_BYTES", 500_000)
    monkeypatch.setattr(inbound, "STALL_TIMEOUT", 0.05)
    server, large = await default_network.server(), []

    def cut_after_first_large(data, to_server):
        if large:
            return True
        if to_server and data[0] < 0x80 and len(data) > 10_000:
            large.append(data)
        return False

    stalled = default_network.channel(default_network.link(server, cut_after_first_large))
    default_network.nursery.start_soon(lambda: stalled.call(bytes(400_000), timeout=1000))
    await default_network.until(lambda: large)
    assert await default_network.channel(server).call(bytes(400_000), timeout=30) == bytes(400_000)


async def test_unfinished_handshakes_do_not_keep_a_client_out(network, monkeypatch):
    monkeypatch.setattr(server_module, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(inbound, "HANDSHAKE_TIMEOUT", 1000)
    server = await network.server()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for number in range(5):
            opening = (b"\xc0\0\0\0\x01\x08" + bytes([number]) * 8).ljust(1200, b"\0")
            sock.sendto(opening, ("127.0.0.1", server.endpoint.port))
    assert await network.channel(server).call(b"x", timeout=30) == b"x"


def test_answers_outside_a_connection_never_amplify_or_loop():
    for size in (1200, 1201, 1202, 1203, 9000):
        answer = packets.answer_probe(packets.probe(bytes(8), size))
        assert size - 4 < len(answer) <= size
        assert packets.answer_probe(answer.ljust(size, b"\0")) is None
    assert packets.answer_probe(packets.probe(bytes(8), 1199)) is None
    datagram = b"\x40" + bytes(99)
    while reset := packets.stateless_reset(b"secret", datagram):
        assert len(reset) < len(datagram)
        datagram = reset
