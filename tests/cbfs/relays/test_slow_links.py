"""Objects stored and fetched through QUIC on a slow line. Times are on the virtual clock."""

from collections import Counter
from functools import partial

import pytest
import trio

from cbfs.auth.tokens import Grant
from cbfs.chain.records import ListedRelay, Region, RelayProfile, RelayStatus
from cbfs.clock import wall_clock
from cbfs.codec import decode, encode
from cbfs.crypto.signing import SigningKey
from cbfs.errors import IntegrityError, UnavailableError
from cbfs.ids import Address, Nonce, VolumeId
from cbfs.objects.descriptor import ObjectName
from cbfs.objects.erasure import Erasure
from cbfs.relays.access import VolumeAccess
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import Handshake, Operation, PutShard, Request, Response, Status, handshake_hash, node_id_of
from cbfs.tasks import task_group
from cbfs.transport import frames, sender
from cbfs.transport.inbound import Inbound
from cbfs.tree.nodes import Piece
from cbfs.volume.reader import ObjectReader
from cbfs.volume.store import ObjectStore
from tests.support.slow_line import SlowLine
from tests.support.trees import noise

pytestmark = pytest.mark.slow

VOLUME = VolumeId.random()
SHORT, BLOATED = 0.1, 5.0
FAST = 100
TRICKLED = b"trickled"


class Relay:
    """It keeps shards in memory. `fault` is what it does in place of answering about one."""

    def __init__(self):
        self.key = SigningKey.random()
        self.node_id = node_id_of(self.key.public_key)
        self.fault = None
        self.oldest_token = 0.0
        self.shards = {}
        self.served = Counter()

    async def answer(self, frame):
        request, payload = decode(Request, frame), b""
        if request.auth_token:
            self.oldest_token = max(self.oldest_token, trio.current_time() - float(request.auth_token))
        if request.op is Operation.RELAY_HANDSHAKE:
            now = wall_clock()
            signature = self.key.sign(handshake_hash(self.node_id, Nonce(request.payload), now))
            payload = encode(Handshake(self.node_id, now, signature))
        elif self.fault == "withholds" and request.op is not Operation.PING:
            await trio.sleep_forever()
        elif self.fault == "trickles" and request.op is not Operation.PING:
            return TRICKLED
        elif self.fault == "refuses":
            return encode(Response(request.request_id, Status.ERR_UNAVAILABLE, b"not now"))
        elif request.op is Operation.PUT_SHARD:
            self.shards[request.shard_id, request.shard_index] = bytes(decode(PutShard, request.payload).shard)
        elif request.op is Operation.GET_SHARD:
            if (payload := self.shards.get((request.shard_id, request.shard_index))) is None:
                return encode(Response(request.request_id, Status.ERR_NOT_FOUND, b""))
        elif request.op is Operation.GET_PLACEMENT:
            return encode(Response(request.request_id, Status.ERR_NOT_FOUND, b""))
        self.served[request.op] += 1
        return encode(Response(request.request_id, Status.OK, payload))


class Site:
    """A client, and six relays at the other end of a line."""

    def __init__(self, nursery, megabits, queue):
        self.line = SlowLine(nursery, megabits, queue)
        self.members = [Relay() for _ in range(6)]
        self._listing, self._stored = [], {}
        access = VolumeAccess(Grant(VOLUME, "data"), None, wall_clock)
        self.store = ObjectStore(RelayPool(nursery, self, wall_clock), access, None, Erasure(4, 2))
        self.reader = ObjectReader(nursery, self.store, self._describe, None)

    async def relays(self):
        for relay in self.members[len(self._listing) :]:
            identity = relay.node_id, Address(bytes(Address.SIZE)), relay.key.public_key
            endpoint, region = await self.line.serve(relay.answer), Region(bytes(Region.SIZE))
            profile = RelayProfile(*identity, endpoint, 0, 2**40, 0, 0, 0, 0, region, RelayStatus.ACTIVE)
            self._listing.append(ListedRelay(profile, 100, True))
        return self._listing

    async def _describe(self, object_id):
        return self._stored[object_id]

    def served(self, operation):
        return sum(relay.served[operation] for relay in self.members)

    def holders(self, stored):
        return [next(relay for relay in self.members if relay.node_id == node) for _, node in stored.holders]

    async def seal(self, content):
        return await self.store.seal(ObjectName(VOLUME, "data", Nonce.random()), content)

    async def put(self, content):
        stored = await self.store.store(await self.seal(content))
        self._stored[stored.object_id] = stored
        return stored

    async def get(self, stored):
        return await self.reader.read(Piece(stored.object_id, 0, stored.descriptor.size_bytes))


@pytest.fixture
async def site(nursery, monkeypatch):
    async def at_once(function, *arguments, **_):
        """The virtual clock would jump while a thread worked."""
        return function(*arguments)

    async def trickle(connection, stream_id):
        for byte in frames.header_for(bytes(2**20)) + bytes(10_000):
            if connection.ended or not connection._quic.can_send_stream_data(stream_id):
                return
            connection._quic.send_stream_data(stream_id, bytes([byte]))
            connection._transmit()
            await trio.sleep(0.4)

    def send_frame(connection, stream_id, payload):
        nursery.start_soon(trickle, connection, stream_id) if payload == TRICKLED else send(
            connection, stream_id, payload
        )

    send = Inbound.send_frame
    monkeypatch.setattr(Inbound, "send_frame", send_frame)
    monkeypatch.setattr(trio.to_thread, "run_sync", at_once)
    # So that the windows drain the queue at the same moments in every run.
    monkeypatch.setattr(sender, "wall_clock", lambda: int(trio.current_time() * 1000))
    return partial(Site, nursery)


async def costs(direction, size, *actions):
    """The time and the bytes that the actions take side by side, as multiples of what `size` bytes need."""
    started, offered = trio.current_time(), direction.offered
    async with task_group() as nursery:
        for action in actions:
            nursery.start_soon(action)
    return (trio.current_time() - started) / (size / direction.rate), (direction.offered - offered) / size


@pytest.mark.parametrize(
    ("megabits", "queue", "most_sent"), [(0.25, BLOATED, 1.2), (1, SHORT, 1.15)], ids=["over-a-minute", "short-queue"]
)
async def test_transfers_take_what_the_line_needs_and_send_each_shard_once(
    site, autojump_clock, megabits, queue, most_sent
):
    site, contents, stored = site(megabits, queue), [noise(1_000_000, seed) for seed in range(2)], {}

    async def put(content):
        stored[content] = await site.put(content)

    async def get(content):
        assert await site.get(stored[content]) == content

    up = await costs(site.line.up, 3_000_000, *(partial(put, content) for content in contents))
    assert site.served(Operation.PUT_SHARD) == 12
    down = await costs(site.line.down, 2_000_000, *(partial(get, content) for content in contents))
    assert site.served(Operation.GET_SHARD) == 8
    for time, sent in (up, down):
        assert time < 1.3
        assert sent < most_sent


async def test_an_upload_keeps_the_queue_short_and_lets_a_read_pass(site, autojump_clock, nursery):
    site = site(2, BLOATED)
    small = await site.put(b"small" * 1000)
    for _ in range(10):
        nursery.start_soon(site.put, bytes(4_000_000))
    await trio.sleep(5)
    with trio.fail_after(0.5):
        await site.get(small)
    assert site.line.up.longest_wait < 0.4


async def test_a_shard_is_given_its_token_only_when_it_is_about_to_be_sent(site, autojump_clock, monkeypatch):
    async def token(*_, **__):
        return b"%f" % trio.current_time()

    site = site(1, BLOATED)
    monkeypatch.setattr(site.store.access, "_current_token", token)
    async with task_group() as uploads:
        for _ in range(3):
            uploads.start_soon(site.put, bytes(1_500_000))
    # All of them take 57 s, and each 19 s.
    assert max(relay.oldest_token for relay in site.members) < 45


async def test_a_queue_that_others_keep_full_is_not_taken_for_dead_relays(site, autojump_clock, nursery):
    async def crowd():
        while True:
            site.line.up.fill(2.5)
            await trio.sleep(0.1)

    site = site(5, BLOATED)
    nursery.start_soon(crowd)
    stored = await site.put(content := noise(300_000))
    assert await site.get(stored) == content
    assert (site.served(Operation.PUT_SHARD), site.served(Operation.GET_SHARD)) == (6, 4)


@pytest.mark.parametrize("fault", ["withholds", "trickles"])
async def test_two_relays_that_never_finish_delay_a_read_by_seconds_and_fail_a_write_in_a_minute(
    site, autojump_clock, fault
):
    site = site(1, BLOATED)
    stored = await site.put(content := noise(200_000))
    first, second = site.holders(stored)[:2]
    first.fault = fault
    with trio.fail_after(20):
        await site.put(content)
    second.fault = fault
    with trio.fail_after(8):
        assert await site.get(stored) == content
    with trio.fail_after(70), pytest.raises(UnavailableError, match="4 of the 5"):
        await site.put(content)


async def test_an_upload_that_is_tried_again_sends_only_the_missing_shards(site, autojump_clock):
    site = site(FAST, BLOATED)
    sealed = await site.seal(content := noise(20_000))
    site.members[0].fault = site.members[1].fault = "refuses"
    for _ in range(2):
        with pytest.raises(UnavailableError):
            await site.store.store(sealed)
    site.members[0].fault = site.members[1].fault = None
    stored = await site.store.store(sealed)
    assert site.served(Operation.PUT_SHARD) == 6
    assert [list(relay.shards) for relay in site.holders(stored)] == [[(stored.object_id, n)] for n in range(6)]
    assert await site.store.fetch(stored) == content


async def test_a_read_that_is_tried_again_fetches_only_the_missing_shards(site, autojump_clock):
    site = site(FAST, BLOATED)
    stored = await site.put(content := noise(20_000))
    for relay in site.members[:3]:
        relay.fault = "refuses"
    with pytest.raises(UnavailableError):
        await site.get(stored)
    site.members[0].fault = None
    await trio.sleep(1)
    assert await site.get(stored) == content
    assert site.served(Operation.GET_SHARD) == 4


async def test_an_object_whose_descriptor_lies_in_itself_is_an_error_and_no_hang(site, autojump_clock, nursery):
    site = site(FAST, BLOATED)
    stored = await site.put(b"catalog")
    site.reader = ObjectReader(nursery, site.store, lambda _: site.get(stored), None)
    with trio.fail_after(100), pytest.raises(IntegrityError, match="without reading it"):
        await site.get(stored)
