import pytest
from blake3 import blake3

from cbfs.crypto.signing import SigningKey, is_signed_by
from cbfs.ids import NodeId, Nonce
from cbfs.relays.protocol import Operation, Request
from relay.peer_protocol import TOKEN, sign


@pytest.mark.parametrize(
    ("operation", "tag"),
    [
        (Operation.PEER_RELAY_PUSH_SHARD, b"cbfs:peer_push_shard:v1"),
        (Operation.PEER_PLACEMENT_UPDATE, b"cbfs:peer_placement_update:v1"),
    ],
)
def test_a_push_and_an_update_are_signed_under_their_own_tags(operation, tag):
    key, recipient, request = SigningKey.random(), NodeId.random(), Request(Nonce.random(), operation, payload=b"body")
    token = TOKEN.load(sign(request, key, recipient, 5).auth_token)
    what = bytes([operation, 0]) + request.shard_id + blake3(b"body").digest()
    message = blake3(tag + token.sender + recipient + (5).to_bytes(8, "little") + what).digest()
    assert is_signed_by(key.public_key, message, token.signature)
