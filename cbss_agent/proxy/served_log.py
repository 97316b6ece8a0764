"""Records what a proxy has served: a day's release ids, to refuse replays, and the receipts not yet sent."""

from itertools import islice, takewhile
from pathlib import Path

from cbfs.chain.secrets.committees import CeremonyId
from cbfs.chain.signed import Signed
from cbfs.clock import DAY_MS
from cbfs.codec import U64
from cbfs.database import Database, Table, ordinal
from cbfs.ids import Digest
from cbfs.immutable import immutable


@immutable
class UnsentReceipt:
    """The data for a receipt. It is signed only when it is sent, so that signing does not delay the response."""

    request: Signed
    ceremony_id: CeremonyId
    served_at: U64


_SERVED = Table[int]("served", U64)
_BY_HEIGHT = Table[bool]("served-at", bool)
_UNSENT = Table[UnsentReceipt]("receipt", UnsentReceipt)
_REMEMBERED_BLOCKS = DAY_MS // 1000
_SWEPT_AT_ONCE = 8


class ServedLog:
    """An exact set, where a Bloom filter would now and then refuse an honest request. It ages by the ledger's
    height, as freshness does, so no jump of this machine's clock reopens a request.
    """

    def __init__(self, data_directory: Path) -> None:
        self._database = Database(data_directory / "served")

    def close(self) -> None:
        self._database.close()

    def has_served(self, release_id: Digest) -> bool:
        with self._database.reading() as state:
            return _SERVED.get(state, release_id) is not None

    def record(self, release_id: Digest, receipt: UnsentReceipt) -> bool:
        """Records a release durably, before it is answered. Returns False if it has been served before."""
        height = receipt.served_at
        with self._database.writing() as state:
            if _SERVED.get(state, release_id) is not None:
                return False
            _SERVED.put(state, release_id, height)
            _BY_HEIGHT.put(state, ordinal(height) + release_id, True)
            _UNSENT.put(state, release_id, receipt)
            oldest = ordinal(max(0, height - _REMEMBERED_BLOCKS))
            expired = takewhile(lambda item: item[0] < oldest, _BY_HEIGHT.scan(state))
            for key, _ in list(islice(expired, _SWEPT_AT_ONCE)):
                _BY_HEIGHT.delete(state, key)
                _SERVED.delete(state, key[8:])
        return True

    def unsent(self) -> dict[Digest, UnsentReceipt]:
        with self._database.reading() as state:
            return {Digest(key): receipt for key, receipt in _UNSENT.scan(state)}

    def count_unsent(self) -> int:
        with self._database.reading() as state:
            return sum(1 for _ in _UNSENT.keys(state))

    def mark_sent(self, release_id: Digest) -> None:
        with self._database.writing() as state:
            _UNSENT.delete(state, release_id)
