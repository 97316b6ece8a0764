from dataclasses import replace

import pytest

from cbfs.auth.delegation import DelegationCert
from cbfs.auth.tokens import AccessMode, Grant, OwnerToken
from cbfs.chain.records import VolumeStatus
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError
from cbfs.ids import Address
from cbfs.relays.protocol import Scope
from relay.token_rules import Need, TokenStatus, authentic_claims, check_claims, check_status
from tests.support.ledger import NETWORK, Bench


@pytest.fixture
async def bench(tmp_path):
    with Bench(tmp_path) as opened:
        opened.volume = (await opened.owner.volume(await opened.create())).volume
        yield opened


async def test_a_token_with_every_fault_is_refused_for_each_in_turn(bench):
    key, now = SigningKey.random(), bench.clock()
    good = (await bench.identities[0].mint_token(Grant(bench.volume_id, "data"))).claims
    faults = [
        ("not signed by its wallet", "signers", {"wallet": Wallet.random()}),
        ("not signed by its delegated key", "signers", {"key": SigningKey.random()}),
        ("delegation has expired", "terms", {"expires_at_ms": now}),
        ("another chain", "terms", {"chain_id": 8}),
        ("another network", "terms", {"network": "other"}),
        ("another audience", "terms", {"aud": "other"}),
        ("another scope", "terms", {"scope": "other"}),
        ("revoked", "status", {"revoked": True}),
        ("DELETED", "status", {"volume": replace(bench.volume, status=VolumeStatus.DELETED)}),
        ("token has expired", "claims", {"valid_from_ms": now - 70_000, "valid_until_ms": now - 60_001}),
        ("does not allow", "claims", {"access_mode": AccessMode.WRITE_ONLY}),
        ("outside the token's prefix", "claims", {"path_prefix": "/a"}),
        ("not the wallet", "claims", {"owner_address": Address.random()}),
    ]

    def check(left):
        def changes(part):
            return {name: value for _, where, each in left if where == part for name, value in each.items()}

        signers = {"wallet": bench.wallets[0], "key": key} | changes("signers")
        terms = replace(good.delegation_cert.terms, cbfs_public_key=key.public_key, **changes("terms"))
        cert = DelegationCert(terms, signers["wallet"].sign(terms.signing_hash()))
        token = OwnerToken.sign(replace(good, delegation_cert=cert, **changes("claims")), signers["key"])
        status = replace(TokenStatus(NETWORK, bench.volume, False, 60_000), **changes("status"))
        check_claims(authentic_claims(token.encode()), Scope(bench.volume_id, "/"), Need.READ, status, now)

    for index, (reason, *_) in enumerate(faults):
        with pytest.raises(AuthError, match=reason):
            check(faults[index:])
    check([])


async def test_an_unpaid_volume_is_served_and_takes_no_shards(bench):
    unpaid = replace(bench.volume, status=VolumeStatus.GRACE_PERIOD)
    assert check_status(unpaid, Need.READ) == unpaid
    for need in (Need.WRITE, Need.DELETE):
        with pytest.raises(AuthError, match="GRACE_PERIOD"):
            check_status(unpaid, need)
