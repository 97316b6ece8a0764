import random
from dataclasses import replace
from itertools import combinations

import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from cbfs.crypto.signing import SigningKey
from cbfs.crypto.volume_key import VolumeKey, unwrap, wrap
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, IntegrityError, InvalidError
from cbfs.ids import Nonce, VolumeId
from cbfs.objects.descriptor import ObjectName, object_capacity, open_object, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.proof import object_root, shard_root
from tests.support.trees import noise

VOLUME = VolumeId(b"v" * 32)
KEY = VolumeKey(b"k" * 32)
NAME = ObjectName(VOLUME, "data", Nonce(b"w" * 16))


@pytest.mark.parametrize("k", range(2, 17))
def test_any_k_shards_rebuild_the_data_in_every_scheme(k):
    chance = random.Random(k)
    for m in range(1, 9):
        for size in (1, k, k + 1, 1000):
            erasure, data = Erasure(k, m), noise(size, m)
            shards = erasure.split(data)
            assert {len(shard) for shard in shards} == {-(-size // k)}
            for kept in (range(m, k + m), chance.sample(range(k + m), k)):
                assert erasure.join({index: shards[index] for index in kept}, size) == data


@pytest.mark.parametrize("text", ["1+1", "17+1", "4+0", "4+9", "4", "a+b", "4+2+1"])
def test_a_scheme_outside_the_range_is_refused(text):
    with pytest.raises(InvalidError):
        Erasure.parse(text)


def test_an_object_opens_from_any_four_shards_and_not_from_three():
    descriptor, shards = seal_object(NAME, b"plain text" * 100, KEY, Erasure())
    assert not any(b"plain text" in bytes(shard) for shard in shards)
    assert descriptor.object_id == blake3(VOLUME + b"data" + b"w" * 16).digest()
    for kept in combinations(range(6), 4):
        assert open_object(VOLUME, descriptor, {i: shards[i] for i in kept}, KEY) == b"plain text" * 100
    with pytest.raises(IntegrityError):
        open_object(VOLUME, descriptor, dict(enumerate(shards[:3])), KEY)


def test_sealing_twice_never_reuses_a_nonce():
    first, second = (seal_object(NAME, b"same", KEY, Erasure())[0] for _ in range(2))
    assert first.encryption_nonce != second.encryption_nonce
    assert first.content_hash == second.content_hash


def test_an_object_is_bound_to_its_volume_name_key_and_hashes():
    descriptor, shards = seal_object(NAME, b"content", KEY, Erasure())
    sound = dict(enumerate(shards))
    for volume, changed, given, key in [
        (VolumeId(b"x" * 32), descriptor, sound, KEY),
        (VOLUME, replace(descriptor, object_path="manifest"), sound, KEY),
        (VOLUME, replace(descriptor, write_id=Nonce(bytes(16))), sound, KEY),
        (VOLUME, replace(descriptor, content_hash=descriptor.ciphertext_hash), sound, KEY),
        (VOLUME, descriptor, sound | {0: bytes(len(shards[0]))}, KEY),
        (VOLUME, descriptor, sound, VolumeKey(bytes(32))),
    ]:
        with pytest.raises(IntegrityError):
            open_object(volume, changed, given, key)


def test_a_public_object_is_not_encrypted():
    descriptor, shards = seal_object(NAME, b"abcdefgh", None, Erasure())
    assert b"".join(shards[:4]) == b"abcdefgh"
    assert descriptor.content_hash == descriptor.ciphertext_hash


def test_the_largest_object_has_shards_of_exactly_one_mebibyte():
    erasure = Erasure(2, 1)
    _, shards = seal_object(NAME, bytes(object_capacity(erasure)), KEY, erasure)
    assert {len(shard) for shard in shards} == {2**20}
    with pytest.raises(InvalidError):
        seal_object(NAME, bytes(object_capacity(erasure) + 1), KEY, erasure)


def test_proof_roots_follow_the_documented_tree():
    def leaf(block):
        return blake3(block).digest()

    def branch(left, right):
        return blake3(left + right, key=blake3(b"cbfs:proof-branch:v1").digest()).digest()

    a, b, c = noise(16384, 1), noise(16384, 2), b"tail"
    assert shard_root(a + b + c) == branch(branch(leaf(a), leaf(b)), leaf(c))
    assert object_root([a, b]) == branch(leaf(a), leaf(b))


def test_a_volume_key_is_wrapped_under_the_specified_derivation():
    wallet = Wallet.random()
    wrapped = wrap(KEY, wallet, VOLUME)
    wrapping_key = HKDF(SHA256(), 32, None, b"cbfs-volume-" + VOLUME).derive(wallet)
    sealed = wrapped.wrapped_dek[9:]
    assert AESGCM(wrapping_key).decrypt(sealed[:12], sealed[12:], VOLUME) == KEY == unwrap(wrapped, wallet, VOLUME)
    with pytest.raises(AuthError, match="another wallet"):
        unwrap(wrapped, Wallet.random(), VOLUME)


@pytest.mark.parametrize("kind", [VolumeKey, Wallet, SigningKey])
def test_keys_do_not_print(kind):
    key = kind(b"A" * 32)
    assert f"{key} {key!r} {[key]}" == f"<{kind.__name__}> <{kind.__name__}> [<{kind.__name__}>]"
