"""What a running server does unasked: it fires timers, announces itself, and catches up when it is behind."""

import logging
from pathlib import Path

import trio

from cbfs.chain.https import Locator
from cbfs.errors import CbfsError
from cbfs.transport.endpoint import Endpoint
from ledger.actors.servers import ANNOUNCEMENT_INTERVAL
from ledger.log.entries import Announcement, Tick
from ledger.node import LedgerNode
from ledger.replication import fetch_checkpoint

log = logging.getLogger(__name__)
_PAUSE = 1.0


async def keep_up(node: LedgerNode, directory: Path, endpoint: Endpoint, peers: Locator) -> None:
    announce_at, problem = 0, ""
    while True:
        try:
            if node.is_behind:
                await fetch_checkpoint(node, directory, peers)
            if node.is_shared:
                await trio.to_thread.run_sync(node.refresh)
                if node.height >= announce_at:
                    await trio.to_thread.run_sync(node.submit, Announcement(endpoint))
                    announce_at = node.height + ANNOUNCEMENT_INTERVAL
            while (left := node.blocks_until_tick()) is not None and left <= 0:
                await trio.to_thread.run_sync(node.submit, Tick())
        except (CbfsError, OSError) as error:
            if str(error) != problem:
                log.warning("the ledger cannot advance: %s", error)
            problem = str(error)
        else:
            if problem:
                log.info("the ledger is advancing again")
            problem = ""
        await trio.sleep(_PAUSE)
