"""What `cbfs status` shows. It starts nothing, and reports whatever does not answer."""

from contextlib import suppress

from appliance.cluster.embedded.plan import Plan
from appliance.mounts import registry
from appliance.mounts.registry import MountRecord
from cbfs.chain.names import split_head_name
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.local.messages import Message

_MOUNT_TIMEOUT = 5
_AGENT_TIMEOUT = 8
_CLUSTER_TIMEOUT = 1


def overview(home: Home) -> Message:
    live = [record for record in registry.records(home) if record.is_live()]
    unsent = [
        _names(volume) | {"path": path, "cache_dir": str(cache.path), "pending_bytes": cache.spool_bytes()}
        for volume, path, cache in registry.unsent_caches(home)
    ]
    return {
        "home": str(home.path),
        "mounts": [_mount(record) for record in live],
        "unsent": unsent,
        **_cluster(home),
    }


def _names(head: str) -> Message:
    volume, fork = split_head_name(head)
    return {"volume": volume, "fork": fork or None}


def _mount(record: MountRecord) -> Message:
    report: Message = {
        "path": record.path,
        **_names(record.volume),
        "cache_dir": record.cache_dir,
        "read_only": record.read_only,
        # A mount that cannot ask its worker leaves these out.
        **dict.fromkeys(("upload_left_bytes", "upload_rate", "download_rate", "seconds_left")),
    }
    try:
        return report | record.daemon.call("status", _MOUNT_TIMEOUT)
    except CbfsError as error:
        unknown = {"pids": [], "pending_changes": 0, "conflicts": [], "damage": [], "damaged_shards": 0}
        return report | unknown | {"pending_bytes": record.cache.spool_bytes(), "problem": str(error)}


def _cluster(home: Home) -> Message:
    plan = Plan(home)
    embedded = plan.relays if home.has_embedded_cluster else []
    directories = {relay.get("node_id"): str(plan.relay_directory(index)) for index, relay in enumerate(embedded)}
    is_stopped = bool(embedded) and not home.embedded_cluster.is_running()
    ledger: Message = {"height": 0, "status": "stopped" if is_stopped else "unreachable", "problem": None}
    relays = [
        {
            "node_id": relay.get("node_id", ""),
            "address": f"{plan.advertised_host}:{relay['port']}",
            "status": ledger["status"],
            "used_bytes": 0,
        }
        for relay in embedded
    ]
    warnings: list[str] = []
    agent: Message = {"running": home.key_agent.is_running()}
    if not home.connection_file.exists():
        ledger["status"] = "not configured"
    elif not is_stopped:
        try:
            seen = home.key_agent.call("overview", _AGENT_TIMEOUT)
        except CbfsError as error:
            ledger["problem"] = str(error)
        else:
            ledger |= {"height": seen["height"], "status": "up"}
            relays, agent["pid"] = seen["relays"], seen["pid"]
            warnings = seen.get("warnings", [])
    usage = {}
    with suppress(CbfsError):
        # The ledger learns of usage only at each heartbeat.
        own = home.embedded_cluster.call("status", _CLUSTER_TIMEOUT)
        usage, ledger["pid"] = own["used_bytes"], own["pid"]
    for relay in relays:
        relay["used_bytes"] = usage.get(relay["node_id"], relay["used_bytes"])
        if relay["node_id"] in directories:
            relay["data_dir"] = directories[relay["node_id"]]
    relays.sort(key=lambda relay: (len(relay.get("data_dir", "")), relay.get("data_dir", ""), relay["address"]))
    return {"relays": relays, "ledger": ledger, "agent": agent, "warnings": warnings}
