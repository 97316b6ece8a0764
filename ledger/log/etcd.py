"""The log of a ledger with several servers, kept in etcd under `/cbfs/<name>/`.

    entry/<index>               [version u8][token 16][count of parts u16][the entry, if it has no parts]
    length                      the last index, in decimal
    origin                      the token of the call that began the log
    part/<index>/<token>/<n>    a piece of an entry too large to lie in its own key

A token is drawn for each write, so that a writer whose answer was lost can tell its own work from another writer's.

Parts go in before their entry, and only while its index is the next one. The transaction that decides an index
deletes every other writer's parts for it, so what losers and crashes leave lasts only until the next append.

Only writes use transactions: a full etcd 3.4 refuses every one, and must still be read and trimmed.
"""

import os
import struct
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import suppress

from cbfs.errors import CapacityError, DecodeError, IntegrityError, InvalidError, NotFoundError, UnavailableError
from cbfs.immutable import immutable
from ledger.log.gateway import Answer, CompactedError, Gateway, Message
from ledger.log.gateway import EtcdSettings as EtcdSettings

# Together these hold a page to 4 MiB.
INLINE_SIZE = 64 << 10
PAGE_KEYS = 64
# Well under etcd's default limit of 1.5 MiB for a request.
PART_SIZE = 1 << 20

_VERSION = 1
_TOKEN_SIZE = 16
_HEADER = struct.Struct(f">B{_TOKEN_SIZE}sH")


@immutable
class _Record:
    token: bytes
    parts: int
    inline: bytes

    def dump(self) -> bytes:
        return _HEADER.pack(_VERSION, self.token, self.parts) + self.inline

    @classmethod
    def load(cls, value: bytes) -> "_Record":
        if len(value) < _HEADER.size or value[0] != _VERSION:
            raise DecodeError("etcd holds a log entry that this release cannot read; upgrade this server")
        _, token, parts = _HEADER.unpack_from(value)
        return cls(token, parts, value[_HEADER.size :])


class EtcdLog:
    def __init__(self, settings: EtcdSettings, name: str) -> None:
        if not name or "/" in name:
            raise InvalidError(f"{name!r} cannot name a log in etcd; choose a name that is not empty and has no slash")
        self._name = name
        self._prefix = f"/cbfs/{name}/"
        self._gateway = Gateway(settings)

    def begin_at(self, length: int) -> bool:
        """Creates an empty log whose next index is `length + 1`, unless there is a log of this name."""
        token = os.urandom(_TOKEN_SIZE)
        absent = {**self._span("length"), "target": "CREATE", "result": "EQUAL", "create_revision": "0"}
        writes = [self._put("length", b"%d" % length), self._put("origin", token)]
        answer = self._transact(absent, writes, otherwise=["origin"])
        return bool(answer.body.get("succeeded")) or self._found_instead(answer).get("origin") == token

    def length(self) -> int:
        return self._length_in(self._range("length"))

    def append(self, index: int, entry: bytes) -> bool:
        """After an `UnavailableError` the entry may be in the log, or may yet arrive there."""
        token = os.urandom(_TOKEN_SIZE)
        starts = range(0, len(entry) if len(entry) > INLINE_SIZE else 0, PART_SIZE)
        own = _parts_of(index, token)
        try:
            for number, start in enumerate(starts):
                put = self._put(f"{own}{number}", entry[start : start + PART_SIZE])
                answer = self._transact(self._is_next(index), [put], otherwise=["length"])
                if not answer.body.get("succeeded"):
                    self._length_in(self._found_instead(answer))
                    return False
            return self._decide(index, _Record(token, len(starts), b"" if starts else entry))
        except CapacityError:
            # etcd can apply the very write that it reports as having filled it.
            if self._token_in(self._range(_entry(index)), index) == token:
                return True
            raise

    def read_from(self, index: int) -> Iterator[tuple[int, bytes]]:
        """Skips whatever has been trimmed, even while it reads."""
        while True:
            # The length sorts right after the entries, so one request also shows that the log exists.
            found = self._range(_entry(max(index, 0)), "length\0", limit=PAGE_KEYS)
            last_page = len(found) < PAGE_KEYS or "length" in found
            if last_page:
                self._length_in(found)
                del found["length"]
            for key, value in found.items():
                at = int(key.removeprefix("entry/"))
                index = at + 1
                entry = self._whole(at, _Record.load(value))
                if entry is not None:
                    yield at, entry
            if last_page:
                return

    def trim(self, before: int) -> None:
        """Keeps the newest entry, by which a server that has fallen behind sees that it has."""
        before = max(0, min(before, self.length()))
        # Entries go first, so that one whose parts are missing is known to be damaged.
        self._gateway.call("kv/deleterange", self._span("entry/", _entry(before)))
        answer = self._gateway.call("kv/deleterange", self._span("part/", _parts_at(before)))
        # Another server may have compacted further already.
        with suppress(CompactedError):
            self._gateway.call("kv/compaction", {"revision": answer.body["header"]["revision"]})

    def close(self) -> None:
        self._gateway.close()

    def _decide(self, index: int, record: _Record) -> bool:
        everyone, own = _parts_at(index), _parts_of(index, record.token)
        writes = [
            self._put("length", b"%d" % index),
            self._put(_entry(index), record.dump()),
            {"request_delete_range": self._span(everyone, own)},
            {"request_delete_range": self._span(_after(own), _after(everyone))},
        ]
        answer = self._transact(self._is_next(index), writes, otherwise=["length", _entry(index)])
        if answer.body.get("succeeded"):
            return True
        found = self._found_instead(answer)
        self._length_in(found)
        winner = self._token_in(found, index)
        if winner is None and answer.repeated:
            raise UnavailableError(
                f"etcd's answer about entry {index} was lost, and the log does not show whether it was written; "
                "check the outcome before trying again"
            )
        return winner == record.token

    def _whole(self, index: int, record: _Record) -> bytes | None:
        """None if the entry was trimmed while its parts were being read."""
        pieces = [record.inline]
        for number in range(record.parts):
            key = f"{_parts_of(index, record.token)}{number}"
            piece = self._range(key).get(key)
            if piece is None:
                if self._token_in(self._range(_entry(index)), index) != record.token:
                    return None
                raise IntegrityError(f"entry {index} of the log in etcd lacks a part; restore etcd from a backup")
            pieces.append(piece)
        return b"".join(pieces)

    def _length_in(self, found: dict[str, bytes]) -> int:
        if "length" not in found:
            raise NotFoundError(
                f"etcd holds no log named {self._name}: it was wiped, or is the wrong cluster; "
                "check the URLs, or restore the log"
            )
        return int(found["length"])

    @staticmethod
    def _token_in(found: dict[str, bytes], index: int) -> bytes | None:
        value = found.get(_entry(index))
        return None if value is None else _Record.load(value).token

    def _range(self, start: str, end: str | None = None, *, limit: int = 0) -> dict[str, bytes]:
        return self._values(self._gateway.call("kv/range", {**self._span(start, end), "limit": str(limit)}).body)

    def _transact(self, condition: Message, writes: list[Message], *, otherwise: list[str]) -> Answer:
        reads = [{"request_range": self._span(key)} for key in otherwise]
        return self._gateway.call("kv/txn", {"compare": [condition], "success": writes, "failure": reads})

    def _found_instead(self, answer: Answer) -> dict[str, bytes]:
        """What a transaction read because its condition failed."""
        ranges = (self._values(response["response_range"]) for response in answer.body["responses"])
        return {key: value for found in ranges for key, value in found.items()}

    def _values(self, body: Message) -> dict[str, bytes]:
        return {
            b64decode(pair["key"]).decode().removeprefix(self._prefix): b64decode(pair.get("value", ""))
            for pair in body.get("kvs", ())
        }

    def _is_next(self, index: int) -> Message:
        return {**self._span("length"), "target": "VALUE", "result": "EQUAL", "value": _text(b"%d" % (index - 1))}

    def _put(self, key: str, value: bytes) -> Message:
        return {"request_put": {**self._span(key), "value": _text(value)}}

    def _span(self, start: str, end: str | None = None) -> Message:
        bounds = {"key": start} if end is None else {"key": start, "range_end": end}
        return {field: _text((self._prefix + key).encode()) for field, key in bounds.items()}


def _entry(index: int) -> str:
    return f"entry/{index:020}"


def _parts_at(index: int) -> str:
    return f"part/{index:020}/"


def _parts_of(index: int, token: bytes) -> str:
    return f"{_parts_at(index)}{token.hex()}/"


def _after(directory: str) -> str:
    """The first key past everything in the directory: "0" follows "/"."""
    return directory.removesuffix("/") + "0"


def _text(data: bytes) -> str:
    return b64encode(data).decode()
