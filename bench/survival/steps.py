"""What is done to the cluster. After each step, full redundancy must return unaided.

A write counts at five shards of six, so while the mounts are writing, a step takes the shards of one relay at most.
"""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bench.survival.trial import Trial

Step = Callable[[Trial], None]
_IDENTITY = ("keys", "tls.pem", "connection.json")


def write_with_no_fault(trial: Trial) -> None:
    trial.see_commits()


def kill_and_restart_a_relay(trial: Trial) -> None:
    relay = trial.victim()
    relay.kill()
    trial.see_commits()
    relay.start()


def wipe_the_shards_of_a_running_relay(trial: Trial) -> None:
    for volume in (trial.victim().directory / "shards").iterdir():
        # The relay may be adding one as this goes.
        shutil.rmtree(volume, ignore_errors=True)
    trial.see_commits()


def wipe_a_relay_down_to_its_keys(trial: Trial) -> None:
    relay = trial.victim()
    relay.kill()
    for path in relay.directory.iterdir():
        if path.name not in _IDENTITY:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    relay.start()
    trial.see_commits()


def cut_off_a_relay_until_it_is_replaced(trial: Trial) -> None:
    relay = trial.victim()
    relay.cut_off()
    trial.see_commits()
    trial.see_full_redundancy()
    relay.reconnect()


def kill_the_etcd_leader_a_ledger_server_and_a_relay(trial: Trial) -> None:
    """The ledger server is the one that every client asks first. The relay is replaced while all three are down."""
    servers = [trial.cluster.etcd_leader(), trial.cluster.ledgers[0], trial.victim()]
    for server in servers:
        server.kill()
    trial.see_commits()
    trial.see_full_redundancy()
    for server in servers:
        server.start()


def cut_off_the_etcd_leader_and_the_other_ledger_server(trial: Trial) -> None:
    servers = [trial.cluster.etcd_leader(), trial.cluster.ledgers[1]]
    for server in servers:
        server.cut_off()
    trial.see_commits()
    for server in servers:
        server.reconnect()


def dismiss_the_writers(trial: Trial) -> None:
    trial.dismiss_writers()


def kill_two_relays_at_once(trial: Trial) -> None:
    relays = []
    for _ in range(2):
        relays.append(trial.victim())
        relays[-1].kill()
    trial.see_full_redundancy()
    for relay in relays:
        relay.start()


def replace_a_relay(trial: Trial) -> None:
    """One of the first eight is destroyed with no drain, and a new one joins from a new host."""
    cluster = trial.cluster
    trial.victim(cluster.relays[: cluster.FIRST_RELAYS]).destroy()
    cluster.add_relay()
    trial.see_commits()


def destroy_three_relays_at_once(trial: Trial) -> None:
    """This is more than 4+2 can bear."""
    for _ in range(3):
        trial.victim().destroy()
    trial.read_back()


def read_back(trial: Trial) -> None:
    trial.read_back()


def compare_the_ledger_servers(trial: Trial) -> None:
    trial.wait_for("one state hash on both ledger servers", trial.cluster.ledgers_agree)


CHECKS = (read_back, compare_the_ledger_servers, dismiss_the_writers)
"""These take no shard away, so there is nothing to wait for after them."""


@dataclass(frozen=True)
class Form:
    steps: Sequence[Step]
    commits_per_fault: int
    limit: int
    """Seconds, after which the run is ended and has failed."""


FORMS = {
    "full": Form(
        [
            write_with_no_fault,
            kill_and_restart_a_relay,
            wipe_the_shards_of_a_running_relay,
            wipe_a_relay_down_to_its_keys,
            cut_off_a_relay_until_it_is_replaced,
            kill_the_etcd_leader_a_ledger_server_and_a_relay,
            cut_off_the_etcd_leader_and_the_other_ledger_server,
            read_back,
            *[replace_a_relay] * 3,
            dismiss_the_writers,
            *[replace_a_relay] * 3,
            read_back,
            kill_two_relays_at_once,
            read_back,
            compare_the_ledger_servers,
        ],
        commits_per_fault=3,
        limit=2700,
    ),
    "short": Form(
        [
            write_with_no_fault,
            wipe_a_relay_down_to_its_keys,
            kill_the_etcd_leader_a_ledger_server_and_a_relay,
            cut_off_a_relay_until_it_is_replaced,
            dismiss_the_writers,
            replace_a_relay,
            read_back,
            compare_the_ledger_servers,
        ],
        commits_per_fault=1,
        limit=900,
    ),
    "fatal": Form(
        [write_with_no_fault, dismiss_the_writers, read_back, destroy_three_relays_at_once],
        commits_per_fault=5,
        limit=900,
    ),
}
