"""Changes to the embedded cluster that need it stopped for a moment."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from appliance.cluster.embedded.plan import Plan
from appliance.cluster.embedded.server_tasks import on_port_if_free
from appliance.cluster.servers import ledger
from appliance.cluster.settings import values
from appliance.cluster.settings.values import Origin
from appliance.processes import startup
from appliance.processes.startup import Say
from cbfs.errors import CbfsError, InvalidError
from cbfs.home.layout import Home
from cbfs.transport.server import bind
from ledger.http import server
from ledger.log.etcd import EtcdSettings


@contextmanager
def _restarting(home: Home, say: Say) -> Iterator[Plan]:
    """Mounts treat the restart as a short outage."""
    if not home.has_embedded_cluster:
        raise InvalidError("this home has joined a cluster that runs elsewhere, and has no embedded one")
    try:
        with startup.command_lock(home):
            startup.stop(home, "cluster")
            plan = Plan(home)
            home.cluster.mkdir(mode=0o700, exist_ok=True)
            yield plan
            plan.save()
    except CbfsError:
        # Mounts may be waiting for it.
        with suppress(CbfsError):
            startup.ensure_up(home, say)
        raise
    startup.ensure_up(home, say)


def listen_on(home: Home, address: str, advertised: str | None, say: Say) -> None:
    """`address` is a host, with the ledger's port if that is to change."""
    origin, has_port = Origin("--listen", Path(), is_typed=False), "]:" in address or address.count(":") == 1
    host, port = values.address(address, origin) if has_port else (values.host(address, origin), 0)
    if advertised is None and values.is_wildcard(host):
        raise InvalidError(f"others cannot reach a cluster at {host}; add --advertise HOST")
    advertised = values.reachable_host(advertised or host, replace(origin, where="--advertise"))
    bind(host, 0).close()
    with (
        _restarting(home, say) as plan,
        server.listen(host, port) if port else on_port_if_free(server.listen, plan.ledger_port, host) as listener,
    ):
        plan.host, plan.advertised_host, plan.ledger_port = host, advertised, listener.getsockname()[1]


def move_log(home: Home, etcd: EtcdSettings, say: Say) -> None:
    # An existing ledger is not started first, since it cannot be if its etcd was lost or it is a backup.
    if not home.connection_file.exists():
        startup.ensure_up(home, say)
    with _restarting(home, say) as plan:
        ledger.move_to_etcd(plan.ledger_directory, etcd)
        plan.etcd = {"urls": etcd.urls, "tls": [path and str(path) for path in (etcd.ca, etcd.cert, etcd.key)]}
