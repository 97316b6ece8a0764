"""Two qh3 connections joined in memory, on a clock that the test moves."""

import random

import pytest

from cbfs.transport import packets
from cbfs.transport.certificate import Certificate
from cbfs.transport.engines import qh3
from cbfs.transport.frames import Reset

ADDRESS = ("127.0.0.1", 1)
STEP = 0.0005


class Pair:
    def __init__(self, size):
        self.now = 1.0
        self.client = qh3.client(size)
        self.client.connect(ADDRESS, self.now)
        opening = [datagram.ljust(size, b"\0") for datagram, _ in self.client.datagrams_to_send(self.now)]
        accept = qh3.acceptor(Certificate.generate(), lambda _: bytes(packets.TOKEN_SIZE))
        self.server = accept(packets.destination_id(opening[0]), size)
        self.waiting = {self.server: opening, self.client: []}

    def transmit(self, end):
        other = self.client if end is self.server else self.server
        self.waiting[other] += [datagram for datagram, _ in end.datagrams_to_send(self.now)]

    def turn(self, end, most=32):
        """Yields the events of one wake-up, and then transmits."""
        if end.get_timer() is not None and end.get_timer() <= self.now:
            end.handle_timer(self.now)
            self.transmit(end)
        arrived, self.waiting[end] = self.waiting[end][:most], self.waiting[end][most:]
        end.receive_many_datagrams(arrived, ADDRESS, self.now)
        yield from iter(end.next_event, None)
        assert not end.closure()
        self.transmit(end)

    def shake_hands(self):
        unfinished = {self.client, self.server}
        for _ in range(2000):
            self.now += STEP
            for end in (self.server, self.client):
                if qh3.events.HandshakeCompleted in [type(event) for event in self.turn(end)]:
                    unfinished.remove(end)
            if not unfinished:
                return
        pytest.fail("the handshake did not finish")


def test_a_server_outwaits_a_client_that_stalls_in_the_handshake():
    pair = Pair(qh3.MAX_DATAGRAM_SIZE)
    for _ in range(60):
        list(pair.turn(pair.server))
        pair.now += 0.1
    pair.shake_hands()


@pytest.mark.parametrize(
    ("refused", "cancelled", "stalled"), [(0.4, 0, 0), (0, 0.3, 0), (0, 0, 0.05), (0.3, 0.1, 0.05)]
)
def test_streams_may_end_while_the_window_keeps_their_frames_back(refused, cancelled, stalled):
    for seed in range(12):
        size = (1452, 16000)[seed % 2]
        pair = Pair(size)
        pair.shake_hands()
        exchange(pair, size, random.Random(seed), refused, cancelled, stalled)


def exchange(pair, size, chance, refused, cancelled, stalled):
    client, server = pair.client, pair.server
    calls, is_refused, wakes, settled = set(), {}, {client: 0, server: 0}, 0
    while settled < 150:
        pair.now += STEP
        assert pair.now < 30, "the calls are stuck"
        for end in (server, client):
            if wakes[end] > pair.now:
                continue
            if chance.random() < stalled:
                wakes[end] = pair.now + 0.06
            for event in pair.turn(end, chance.randint(1, 32)):
                is_reset = type(event) is qh3.events.StreamReset
                if not is_reset and type(event) is not qh3.events.StreamDataReceived:
                    continue
                stream = event.stream_id
                if end is client:
                    if stream in calls and (is_reset or event.end_stream):
                        calls.remove(stream)
                        settled += 1
                        if is_reset:
                            client.abort_stream(stream, Reset.BUSY)
                elif not is_refused.get(stream):
                    is_refused[stream] = is_reset or (stream not in is_refused and chance.random() < refused)
                    if is_refused[stream]:
                        server.abort_stream(stream, Reset.BUSY)
                    elif event.end_stream and server.can_send_stream_data(stream):
                        server.send_stream_data(stream, bytes(chance.choice([10, 10, 3 * size])), end_stream=True)
        if calls and chance.random() < cancelled:
            calls.remove(stream := chance.choice(sorted(calls)))
            client.abort_stream(stream, Reset.CANCELLED)
        while len(calls) < 24 and client.can_open_stream():
            calls.add(stream := client.get_next_available_stream_id())
            client.send_stream_data(stream, bytes(chance.choice([10, size, 6 * size])), end_stream=True)
            pair.transmit(client)
