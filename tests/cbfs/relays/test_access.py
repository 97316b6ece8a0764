"""Tokens that must outlast the requests which carry them."""

from cbfs.auth.tokens import Grant, OwnerToken
from cbfs.clock import SECOND_MS, wall_clock
from cbfs.crypto.hashes import digest
from cbfs.errors import AuthError
from cbfs.ids import ObjectId, VolumeId
from cbfs.relays.access import VolumeAccess
from cbfs.relays.protocol import Operation


class DistantRelay:
    """A shard takes the time that all of an object's need at 0.25 Mbit/s."""

    def __init__(self):
        self.now = wall_clock()
        self.received = 0

    async def call(self, request, body):
        if request.op is Operation.PUT_SHARD:
            self.now += 210 * SECOND_MS
            self.received += 1
        if OwnerToken.decode(request.auth_token).claims.valid_until_ms < self.now:
            raise AuthError("the token has expired")


async def test_no_shard_is_sent_twice_because_its_token_expired_on_the_way(grid, monkeypatch):
    relay, credentials = DistantRelay(), grid.client.ledger.credentials
    monkeypatch.setattr(credentials, "_clock", lambda: relay.now)
    access = VolumeAccess(Grant(VolumeId.random(), "data"), credentials, lambda: relay.now)
    await access.delete_shard(relay, ObjectId.random(), 0)
    relay.now += 120 * SECOND_MS
    await access.put_shard(relay, ObjectId.random(), 0, b"shard", digest(b"shard"))
    assert relay.received == 1
