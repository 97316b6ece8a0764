"""Transactions in the chain's canonical encoding: minimal varints, and one valid form for each value."""

from dataclasses import replace

from cbfs.chain.instructions import BY_OPCODE, OPCODES, Instruction, Transfer
from cbfs.codec import Format, decode, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.wallet import SIGNATURE_SIZE, Wallet, signer_of
from cbfs.errors import AuthError, DecodeError
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable

_SYSTEM = 0
_ABSENT = b"\0"
_UNSIGNED = bytes(SIGNATURE_SIZE)
MAX_TRANSACTION_SIZE = 128 * 1024
BATCH = Format[tuple[bytes, ...]](tuple[bytes, ...])


@immutable
class Gas:
    cycles_limit: int = 0
    cells_limit: int = 0
    max_fee_per_cycle: int = 0
    max_fee_per_cell: int = 0
    max_priority_fee_per_cycle: int = 0
    max_priority_fee_per_cell: int = 0


@immutable
class Transaction:
    """The reserved access list and the three origin fields of deferred transactions are always absent."""

    chain_id: int
    nonce: int
    instruction: Instruction
    sender: Address
    gas: Gas = Gas()
    metadata: bytes = b""
    signature: bytes = _UNSIGNED
    additional_signers: tuple[tuple[Address, bytes], ...] = ()

    def encode(self) -> bytes:
        gas = (getattr(self.gas, name) for name in Gas.__match_args__)
        return b"".join(
            [
                _varint(self.chain_id),
                _varint(self.nonce),
                _instruction_bytes(self.instruction),
                *map(_varint, gas),
                self.sender,
                _ABSENT,
                _varint(len(self.metadata)) + self.metadata,
                _ABSENT * 3,
                self.signature,
                _varint(len(self.additional_signers)),
                *(address + signature for address, signature in self.additional_signers),
            ]
        )

    @classmethod
    def decode(cls, data: bytes) -> "Transaction":
        if len(data) > MAX_TRANSACTION_SIZE:
            raise DecodeError("a transaction is at most 128 KiB")
        cursor = _Cursor(data)
        chain_id, nonce, instruction = cursor.varint(), cursor.varint(), cursor.instruction()
        gas = Gas(*(cursor.varint() for _ in Gas.__match_args__))
        sender = Address(cursor.take(Address.SIZE))
        cursor.take(1)
        metadata = cursor.take(cursor.varint())
        cursor.take(3)
        signature = cursor.take(SIGNATURE_SIZE)
        count = cursor.varint()
        others = tuple((Address(cursor.take(Address.SIZE)), cursor.take(SIGNATURE_SIZE)) for _ in range(count))
        transaction = cls(chain_id, nonce, instruction, sender, gas, metadata, signature, others)
        # One comparison refuses padded varints, reserved fields in use and trailing bytes.
        if transaction.encode() != data:
            raise DecodeError("the transaction is not in its canonical encoding")
        return transaction

    def signing_hash(self) -> Digest:
        """Returns the hash that is signed, which is also the transaction's id."""
        others = tuple((address, _UNSIGNED) for address, _ in self.additional_signers)
        return keccak256(replace(self, signature=_UNSIGNED, additional_signers=others).encode())

    def signed_by(self, wallet: Wallet) -> "Transaction":
        return replace(self, signature=wallet.sign(self.signing_hash()))

    def verify(self, chain_id: int) -> None:
        if self.chain_id != chain_id:
            raise AuthError("the transaction is for another chain")
        addresses = [address for address, _ in self.additional_signers]
        if addresses != sorted(set(addresses)):
            raise AuthError("the transaction's additional signers are not in strictly ascending order")
        message = self.signing_hash()
        for address, signature in ((self.sender, self.signature), *self.additional_signers):
            if signer_of(message, signature) != address:
                raise AuthError(f"the transaction is not signed by {address}")


def _varint(number: int) -> bytes:
    groups = bytearray()
    while number > 0x7F:
        groups.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*groups, number])


def _instruction_bytes(instruction: Instruction) -> bytes:
    header = bytes([_SYSTEM, OPCODES[type(instruction)]])
    if isinstance(instruction, Transfer):
        return header + instruction.to + instruction.amount.to_bytes(8)
    body = encode(instruction)
    return header + _varint(len(body)) + body


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def take(self, count: int) -> bytes:
        if count > len(self._data) - self._at:
            raise DecodeError("the transaction is cut short")
        self._at += count
        return self._data[self._at - count : self._at]

    def varint(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            byte = self.take(1)[0]
            number |= (byte & 0x7F) << shift
            if byte < 0x80 and number < 2**64:
                return number
        raise DecodeError("a number in the transaction does not fit 64 bits")

    def instruction(self) -> Instruction:
        category, opcode = self.take(2)
        kind = BY_OPCODE.get(opcode) if category == _SYSTEM else None
        if kind is None:
            raise DecodeError(f"instruction {category}/{opcode} is not known")
        if kind is Transfer:
            return Transfer(Address(self.take(Address.SIZE)), int.from_bytes(self.take(8)))
        instruction: Instruction = decode(kind, self.take(self.varint()))
        return instruction
