"""Recovering a home's volumes. That needs a ledger that knows its account, so a lost ledger is created again first."""

import time

from appliance.cluster.embedded.plan import Plan
from appliance.mounts import registry
from appliance.processes import startup
from appliance.processes.startup import Say
from cbfs.chain.allowances import usual_reserve
from cbfs.errors import ConflictError, NotFoundError
from cbfs.home.layout import Home, read_document
from cbfs.text import printable
from cbfs.volume.client import Client
from cbfs.volume.recovery import Recovered, recover
from ledger.node import GENESIS_FILE


def prepare(home: Home, say: Say) -> None:
    plan = Plan(home)
    if read_document(home.setup_file) is None:
        raise NotFoundError(f"there is no account in {printable(home.path)}; restore its keys from your backup")
    if mounted := [record for record in registry.records(home) if record.is_live()]:
        raise ConflictError(f"unmount {printable(mounted[0].path)} first; its unsent changes are kept")
    if home.has_embedded_cluster and not (plan.ledger_directory / GENESIS_FILE).exists():
        with startup.command_lock(home):
            for daemon in ("agent", "cluster"):
                startup.stop(home, daemon)
            if plan.ledger_directory.exists():
                plan.ledger_directory.rename(plan.directory / f"ledger.lost-{int(time.time())}")
            for entry in plan.proxies:
                entry.pop("proxy_id", None)
            plan.etcd = None
            plan.save()
            home.connection_file.unlink(missing_ok=True)
        say("The ledger is gone, so a new one is being made.")
    startup.ensure_up(home, say)
    if home.has_embedded_cluster:
        home.embedded_cluster.call("admit", account=home.key_agent.call("status")["account"])


async def recover_volumes(client: Client) -> list[Recovered]:
    """A reserve is lost with its ledger, and a volume without one would be deleted for its rent."""
    outcomes = await recover(client)
    names = {each.name.partition("@")[0] for each in outcomes if each.outcome == "recovered"}
    for volume in await client.volumes():
        lacks_reserve = volume.volume_name in names and not volume.balance_reserved
        if lacks_reserve and (amount := await usual_reserve(client.ledger, volume.effective_size_bytes)):
            await client.top_up(volume.volume_name, amount)
    return outcomes
