"""Every place where the ledger keeps tokens. Their sum never changes."""

from ledger.actors.accounts import ACCOUNTS, BURNED
from ledger.actors.custody.membership import STANDINGS
from ledger.actors.jobs.records import JOBS
from ledger.actors.jobs.runner_registry import RUNNERS
from ledger.actors.relay_registry import RELAYS
from ledger.actors.secrets.ceremonies import CEREMONIES
from ledger.actors.secrets.liveness import PENDING
from ledger.actors.secrets.proxies import PROXIES
from ledger.actors.volumes import VOLUMES

PLACES = {
    "balances": (ACCOUNTS, lambda account: account.balance),
    "reserves": (VOLUMES, lambda volume: volume.balance_reserved),
    "relay stakes": (RELAYS, lambda profile: profile.stake_amount),
    "claimable": (STANDINGS, lambda standing: standing.claimable),
    "runner stakes": (RUNNERS, lambda runner: runner.stake),
    "escrow": (JOBS, lambda job: job.escrow),
    "proxy stakes": (PROXIES, lambda proxy: proxy.stake),
    "ceremony bonds": (CEREMONIES, lambda ceremony: ceremony.bond),
    "challenge bonds": (PENDING, lambda challenge: challenge.bond),
    "burned": (BURNED, lambda total: total),
}


def holdings(node):
    with node._state.reading() as state:
        return {name: sum(amount(row) for _, row in table.scan(state)) for name, (table, amount) in PLACES.items()}


def supply(node):
    return sum(holdings(node).values())


def assert_conserved(node):
    assert supply(node) == sum(node.genesis.balances.values()), holdings(node)
