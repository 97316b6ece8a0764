from dataclasses import replace

import pytest

from cbfs.chain.instructions import RegisterRelay, RelayHeartbeat, possession_claim
from cbfs.chain.records import Region
from cbfs.crypto.signing import SigningKey
from cbfs.errors import AuthError, InvalidError, NotFoundError
from cbfs.ids import NodeId
from cbfs.relays.protocol import node_id_of
from cbfs.transport.endpoint import Endpoint, Fingerprint
from tests.support.ledger import NETWORK

KEY = SigningKey(b"r" * 32)
BEAT = RelayHeartbeat(node_id_of(KEY.public_key), 100, 10, 1)


def registration(identity, port=1, stake=10_000):
    possession = KEY.sign(possession_claim(NETWORK.chain_id, identity.address))
    return RegisterRelay(
        KEY.public_key, possession, Endpoint("127.0.0.1", port, Fingerprint(bytes(32))), 100, stake, Region(b"here")
    )


async def test_a_relay_bonds_its_stake_once_and_can_move(bench):
    for port in (1, 2):
        await bench.owner.submit(registration(bench.identities[0], port))
    [relay] = await bench.owner.relays()
    assert (relay.profile.endpoint.port, relay.profile.stake_amount) == (2, 10_000)
    assert (await bench.owner.me()).account.balance == 90_000


async def test_health_decays_a_point_a_block_until_a_heartbeat(bench):
    async def state():
        [relay] = await bench.owner.relays()
        return relay.health, relay.assignable

    await bench.owner.submit(registration(bench.identities[0]))
    for seconds, expected in ((50, (50, True)), (51, (49, False)), (500, (0, False))):
        bench.seconds = seconds
        assert await state() == expected
    await bench.owner.submit(BEAT)
    assert await state() == (100, True)


async def test_a_relay_needs_its_stake_its_key_and_its_own_operator(bench):
    owner, other, _ = bench.identities
    with pytest.raises(InvalidError, match="stake"):
        await bench.owner.submit(registration(owner, stake=9999))
    with pytest.raises(AuthError, match="identity key"):
        await bench.other.submit(registration(owner))
    await bench.owner.submit(registration(owner))
    for instruction in (registration(other), BEAT):
        with pytest.raises(AuthError, match="another account"):
            await bench.other.submit(instruction)
    with pytest.raises(NotFoundError):
        await bench.owner.submit(replace(BEAT, node_id=NodeId.random()))
