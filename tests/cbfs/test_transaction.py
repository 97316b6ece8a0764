from dataclasses import replace

import pytest
from coincurve.utils import GROUP_ORDER_INT

from cbfs.chain.instructions import TopUpVolume, Transfer
from cbfs.chain.transaction import Gas, Transaction
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, DecodeError
from cbfs.ids import Address, VolumeId

WALLET = Wallet(b"\x11" * 32)
TRANSFER = Transaction(42, 0, Transfer(Address(b"\x22" * 20), 1), WALLET.address, Gas(50_000, 50_000, 1, 1, 0, 0))
SIGNED = TRANSFER.signed_by(WALLET)


def test_the_specifications_transfer_has_its_signing_hash():
    assert str(WALLET.address) == "0x19e7e376e7c213b7e7e7e46cc70a5dd086daff2a"
    assert TRANSFER.signing_hash().hex() == "203b9aa5435ad7de1164fa534c9d72de46e734a9d99703790756380c67b8304a"
    assert SIGNED.signing_hash() == TRANSFER.signing_hash()


@pytest.mark.parametrize("instruction", [TRANSFER.instruction, TopUpVolume(VolumeId(bytes(32)), 5)])
def test_a_signed_transaction_round_trips_and_verifies(instruction):
    signed = replace(TRANSFER, instruction=instruction, nonce=2**64 - 1, metadata=b"note").signed_by(WALLET)
    assert Transaction.decode(signed.encode()) == signed
    signed.verify(42)


def test_only_the_canonical_encoding_is_accepted():
    good = SIGNED.encode()
    access_list = good.index(WALLET.address) + 20
    for bad in (
        good + b"\0",
        b"\xaa\x00" + good[1:],
        good[:2] + b"\x07" + good[3:],
        good[:3] + b"\xfe" + good[4:],
        good[:access_list] + b"\x02" + good[access_list + 1 :],
        b"\xff" * 10 + good[1:],
        good[:-1] + b"\xff\xff\xff\xff\x0f",
        *(good[:length] for length in range(len(good))),
    ):
        with pytest.raises(DecodeError):
            Transaction.decode(bad)


def test_another_chain_another_signer_and_a_mirrored_signature_are_refused():
    r, s, v = SIGNED.signature[:32], int.from_bytes(SIGNED.signature[32:64]), SIGNED.signature[64]
    mirrored = r + (GROUP_ORDER_INT - s).to_bytes(32) + bytes([v ^ 1])
    for transaction, chain_id in [
        (SIGNED, 43),
        (TRANSFER, 42),
        (TRANSFER.signed_by(Wallet.random()), 42),
        (replace(SIGNED, nonce=1), 42),
        (replace(SIGNED, signature=mirrored), 42),
    ]:
        with pytest.raises(AuthError):
            transaction.verify(chain_id)


def test_additional_signers_must_ascend_and_all_sign():
    def cosigned(wallets):
        draft = replace(TRANSFER, additional_signers=tuple((wallet.address, bytes(65)) for wallet in wallets))
        signatures = tuple((wallet.address, wallet.sign(draft.signing_hash())) for wallet in wallets)
        return replace(draft.signed_by(WALLET), additional_signers=signatures)

    low, high = sorted((Wallet.random(), Wallet.random()), key=lambda wallet: wallet.address)
    Transaction.decode(cosigned([low, high]).encode()).verify(42)
    unsigned = replace(cosigned([low]), additional_signers=((low.address, bytes(65)),))
    for bad in (cosigned([high, low]), cosigned([low, low]), unsigned):
        with pytest.raises(AuthError):
            bad.verify(42)
