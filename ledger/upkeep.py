"""A ledger server's background work: firing timers, announcing itself, catching up, and activating new rules."""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from cbfs.chain.https import Locator
from cbfs.errors import CbfsError
from cbfs.tasks import task_group
from cbfs.transport.endpoint import Endpoint
from ledger import rule_versions
from ledger.log.entries import Announcement, Tick
from ledger.node import LedgerNode, OutdatedError
from ledger.replication import compare_servers, fetch_checkpoint
from ledger.rules import servers

log = logging.getLogger(__name__)
_PAUSE = 1.0
_ACTIVATION_PAUSE = 60.0


async def run_upkeep(node: LedgerNode, directory: Path, endpoint: Endpoint, peers: Locator) -> None:
    """Raises OutdatedError if the ledger moves to rules that this release lacks."""
    async with task_group() as nursery:
        nursery.start_soon(_count_running_time, node)
        nursery.start_soon(_activate_newest_rules, node, directory, endpoint)
        await _advance(node, directory, endpoint, peers)


async def _count_running_time(node: LedgerNode) -> None:
    """Reads the height every second, since a longer gap counts as a pause. `_advance` cannot: it may block."""
    while True:
        _ = node.height
        await trio.sleep(_PAUSE)


async def _activate_newest_rules(node: LedgerNode, directory: Path, endpoint: Endpoint) -> None:
    """Waits until every announced server reports the newest rules, because an older one would stop."""
    newest, reported = rule_versions.NEWEST, None
    while node.position.rules < newest:
        with node.reading() as context:
            others = [each for each in servers.listing(context) if each != endpoint and node.is_shared]
        rows = await compare_servers(directory, others)
        if older := [row["address"] for row in rows if row.get("newest_rules", rule_versions.ORIGINAL) < newest]:
            if older != reported:
                log.warning("version %d of the rules waits for %s to be up and upgraded", newest, ", ".join(older))
            reported = older
        else:
            # `_advance` reports whatever keeps entries out of the log.
            with suppress(CbfsError):
                await trio.to_thread.run_sync(node.activate_rules, newest)
                log.info("version %d of the rules is active", newest)
                return
        await trio.sleep(_ACTIVATION_PAUSE)


async def _advance(node: LedgerNode, directory: Path, endpoint: Endpoint, peers: Locator) -> None:
    announce_at, problem = 0, ""
    # In the embedded cluster, the relays' disk work can take every thread of the default limiter.
    in_thread = partial(trio.to_thread.run_sync, limiter=trio.CapacityLimiter(1))
    while True:
        try:
            if node.is_behind:
                await fetch_checkpoint(node, directory, peers)
            if node.is_shared:
                await in_thread(node.refresh)
                if node.height >= announce_at:
                    await in_thread(node.submit, Announcement(endpoint))
                    announce_at = node.height + servers.ANNOUNCEMENT_INTERVAL
            while (left := node.blocks_until_tick()) is not None and left <= 0:
                await in_thread(node.submit, Tick())
        except OutdatedError:
            raise
        except (CbfsError, OSError) as error:
            if str(error) != problem:
                log.warning("the ledger cannot advance: %s", error)
            problem = str(error)
        else:
            if problem:
                log.info("the ledger is advancing again")
            problem = ""
        await trio.sleep(_PAUSE)
