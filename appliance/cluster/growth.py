"""Changes to the embedded cluster that need it stopped for a moment."""

from collections.abc import Iterator
from contextlib import contextmanager

from appliance import startup
from appliance.cluster.plan import Plan
from appliance.home import Home
from appliance.servers import ledger
from appliance.startup import Say
from cbfs.errors import InvalidError
from cbfs.transport.server import bind
from ledger.log.etcd import EtcdSettings


@contextmanager
def _restarting(home: Home, say: Say) -> Iterator[Plan]:
    """Mounts ride it out as they would any short outage."""
    if not home.has_embedded_cluster:
        raise InvalidError("this home has joined a cluster that runs elsewhere, and has no embedded one")
    with startup.taking_turns(home):
        startup.stop(home, "cluster")
        plan = Plan(home)
        home.cluster.mkdir(mode=0o700, exist_ok=True)
        try:
            yield plan
            plan.save()
        except BaseException:
            say("Nothing was changed. The next command starts the embedded cluster again.")
            raise
    startup.ensure_up(home, say)


def listen_on(home: Home, host: str, advertised: str | None, say: Say) -> None:
    if advertised is None and host in ("0.0.0.0", "::"):
        raise InvalidError(f"others cannot reach a cluster at {host}; add --advertise HOST")
    bind(host, 0).close()
    with _restarting(home, say) as plan:
        plan.host, plan.advertised_host = host, advertised or host


def move_log(home: Home, etcd: EtcdSettings, say: Say) -> None:
    startup.ensure_up(home, say)
    with _restarting(home, say) as plan:
        ledger.move_to_etcd(plan.ledger_directory, etcd)
        plan.etcd = {"urls": etcd.urls, "tls": [path and str(path) for path in (etcd.ca, etcd.cert, etcd.key)]}
