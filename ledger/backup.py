"""Makes a self-contained copy of a running ledger: its state, and an empty local log that continues from there."""

import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from cbfs.database import Database
from cbfs.durable import make_directory, replace_file
from cbfs.errors import ConflictError, NotFoundError
from cbfs.text import printable
from ledger import checkpoints, replication
from ledger.log.local import LocalLog
from ledger.position import position
from ledger.rules import servers


def back_up(directory: Path, destination: Path, extra_files: Iterable[Path] = ()) -> int:
    """Returns the copy's last log index. The genesis file is written last, so a partial copy cannot be served."""
    if not (directory / "state").exists():
        raise NotFoundError("no ledger is kept here; run this where one of its servers is")
    if destination.exists() and any(destination.iterdir()):
        raise ConflictError(f"{printable(destination)} is not empty; name a new directory")
    make_directory(destination)
    with tempfile.TemporaryFile(dir=destination) as file:
        with closing(Database(directory / "state")) as source, source.reading() as state:
            index = position(state).index
            checkpoints.write(state, file)
        file.seek(0)
        with closing(Database(destination / "state")) as copy, closing(LocalLog(destination / "log")) as log:
            checkpoints.restore(copy, file)
            with copy.writing() as state:
                # Otherwise the copy would send its clients to the servers of the ledger that it replaces.
                servers.forget_all(state)
            log.begin_at(index)
    for path in (*filter(Path.exists, extra_files), *(directory / name for name in replication.FILE_NAMES)):
        replace_file(destination / path.name, path.read_bytes())
    return index
